import gzip
from pathlib import Path

import numpy as np
import pytest
import torch
import torchvision
from PIL import Image

from minimax_torch._app.config.schema import Data
from minimax_torch._app.data import augment, splits
from minimax_torch._app.errors import UsageError
from minimax_torch._app.models import architectures

PIXELS = np.random.default_rng(0).integers(0, 256, (20, 3, 6, 8), np.uint8)
LABELS = np.arange(20) % 2


def contents(name, **settings):
    data = splits.load(Data(name=str(name), **settings))
    return [tensor for part in (data.train, data.validation, data.test) for tensor in part[:]]


def assert_same_data(first, second):
    assert all(torch.equal(a, b) for a, b in zip(first, second, strict=True))


def npz(**arrays):
    np.savez("data.npz", **arrays)
    return "data.npz"


@pytest.mark.parametrize(
    "arrays",
    [
        {"x": PIXELS / 255, "y": LABELS + 1},
        {"X": PIXELS.transpose(0, 2, 3, 1), "Y": np.array(["cat", "dog"])[LABELS]},
        {"images": np.asfortranarray(PIXELS), "labels": np.eye(2)[LABELS]},
        {"x_train": (PIXELS / 255).astype(">f4"), "y_train": np.array([b"9", b"10"])[LABELS, None]},
    ],
)
def test_arrays_as_people_save_them(arrays):
    assert_same_data(contents(npz(x=PIXELS, y=LABELS)), contents(npz(**arrays)))


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"x": PIXELS * 1.0, "y": LABELS}, "data.scale"),
        ({"x": PIXELS / 255 - 0.5, "y": LABELS}, "before normalization"),
        ({"x": PIXELS * np.nan, "y": LABELS}, "NaN"),
        ({"x": PIXELS[..., :3], "y": LABELS}, "data.layout"),
        ({"x": PIXELS, "y": LABELS.astype(object)}, "never unpickled"),
        ({"x": PIXELS, "y": LABELS[1:]}, "20 inputs but 19 labels"),
        ({"x": PIXELS, "y": LABELS / 2}, "whole number"),
        ({"x": PIXELS, "y": 0 * LABELS}, "1 class"),
        ({"a": PIXELS}, "must hold x and y"),
        ({"x": PIXELS, "y": LABELS, "x_test": PIXELS, "y_test": LABELS + 1}, "occurs in test"),
    ],
)
def test_bad_arrays_name_the_file_and_the_cause(arrays, message):
    with pytest.raises(UsageError, match=f"data.npz.*{message}"):
        contents(npz(**arrays))


def test_splits_are_disjoint_and_hold_every_class():
    data = splits.load(Data(name=npz(x=np.arange(100)[:, None] / 100, y=np.arange(100) // 25)))
    parts = data.train, data.validation, data.test
    assert [len(part) for part in parts] == [72, 8, 20]
    assert len(torch.cat([part.stored for part in parts]).unique()) == 100
    assert all(len(part.labels.unique()) == 4 for part in parts)


def rotated(image, path):
    exif = Image.Exif()
    exif[0x0112] = 6
    image.transpose(Image.Transpose.ROTATE_90).save(path.with_suffix(".png"), exif=exif)


SAVERS = {
    "plain": lambda image, path: image.save(path.with_suffix(".png")),
    "rgb": lambda image, path: image.convert("RGB").save(path.with_suffix(".BMP")),
    "palette": lambda image, path: image.convert("P").save(path.with_suffix(".PNG")),
    "alpha": lambda image, path: image.convert("RGBA").save(path.with_suffix(".png")),
    "cmyk": lambda image, path: image.convert("CMYK").save(path.with_suffix(".tiff")),
    "deep": lambda image, path: Image.fromarray(np.asarray(image).astype(np.uint16) * 257).save(
        path.with_suffix(".png")
    ),
    "larger": lambda image, path: image.resize((16, 12), Image.Resampling.NEAREST).save(
        path.with_suffix(".png")
    ),
    "rotated": rotated,
}


def image_folder(root, kinds):
    for number, (pixels, label) in enumerate(zip(PIXELS, LABELS, strict=True)):
        folder = Path(root, "ab"[label])
        folder.mkdir(parents=True, exist_ok=True)
        SAVERS[kinds[number % len(kinds)]](Image.fromarray(pixels[0]), folder / str(number))
    return Path(root)


def test_images_as_people_save_them():
    messy = image_folder("messy", list(SAVERS))
    for junk in (
        ".DS_Store",
        "a/._0.png",
        "a/Thumbs.db",
        ".cache/x.png",
        "__MACOSX/a/x.png",
        "README.txt",
    ):
        (messy / junk).parent.mkdir(parents=True, exist_ok=True)
        (messy / junk).write_text("junk")
    assert_same_data(contents(messy), contents(image_folder("clean", ["plain"])))
    assert contents(messy, size=4)[0].shape[1:] == (1, 4, 4)


def test_a_corrupt_image_is_named():
    broken = image_folder("images", ["plain"]) / "b" / "3.png"
    broken.write_bytes(broken.read_bytes()[:60])
    with pytest.raises(UsageError, match="3.png is not a readable image"):
        contents("images")


def test_idx_files_and_what_to_do_without_them(monkeypatch):
    def offline(*arguments, **keywords):
        raise RuntimeError("no route")

    monkeypatch.setattr(torchvision.datasets, "FashionMNIST", offline)
    with pytest.raises(UsageError, match="download failed.*data.root"):
        contents("fashion_mnist", root=".")
    for split in ("train", "t10k"):
        for kind, array in (
            ("images-idx3", PIXELS[:, 0]),
            ("labels-idx1", LABELS.astype(np.uint8)),
        ):
            raw = (
                bytes((0, 0, 8, array.ndim))
                + np.array(array.shape, ">u4").tobytes()
                + array.tobytes()
            )
            Path(f"{split}-{kind}-ubyte.gz").write_bytes(gzip.compress(raw))
    assert torch.equal(contents("fashion_mnist", root=".")[4], torch.tensor(PIXELS[:, :1]) / 255)
    Path("t10k-labels-idx1-ubyte.gz").write_bytes(gzip.compress(raw[:-1]))
    with pytest.raises(UsageError, match="t10k-labels-idx1-ubyte.gz is not a whole"):
        contents("fashion_mnist", root=".")


def own_dataset():
    return torch.utils.data.TensorDataset(torch.tensor(PIXELS) / 255, torch.tensor(LABELS))


def split_at_random():
    return torch.utils.data.random_split(own_dataset(), [14, 6])


def split_in_three():
    return torch.utils.data.random_split(own_dataset(), [12, 3, 5])


def test_the_list_from_random_split_gives_the_same_splits_every_time():
    first = contents(f"{__name__}:split_at_random")
    torch.manual_seed(1)
    assert_same_data(first, contents(f"{__name__}:split_at_random"))
    assert [len(part) for part in first[::2]] == [13, 1, 6]
    assert [len(part) for part in contents(f"{__name__}:split_in_three")[::2]] == [12, 3, 5]


def test_twelve_bit_images_follow_data_scale():
    for number, pixels in enumerate(PIXELS):
        Path("deep", "ab"[number % 2]).mkdir(parents=True, exist_ok=True)
        deep = np.round(pixels[0] / 255 * 4095).astype(np.uint16)
        Image.fromarray(deep).save(f"deep/{'ab'[number % 2]}/{number}.png")
    assert_same_data(contents("deep", scale=4095), contents(image_folder("clean", ["plain"])))
    with pytest.warns(UserWarning, match="data.scale=4095"):
        contents("deep")


def own_model(num_classes):
    return torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(144, num_classes))


def test_own_code_and_torchvision_models():
    assert_same_data(contents(f"{__name__}:own_dataset"), contents(npz(x=PIXELS, y=LABELS)))
    assert architectures.build(f"{__name__}:own_model", "relu", (3, 6, 8), 5)(
        torch.rand(2, 3, 6, 8)
    ).shape == (2, 5)
    assert architectures.build("squeezenet1_1", "relu", (1, 32, 32), 5)(
        torch.rand(2, 1, 32, 32)
    ).shape == (2, 5)
    for name, message in (
        ("resnet19", "torchvision classifier"),
        ("nowhere:f", "nowhere"),
        ("squeezenet1_1", "data.size"),
    ):
        with pytest.raises(UsageError, match=message):
            architectures.build(name, "relu", (1, 4, 4), 5)


def test_augmentation_is_a_shift_and_flip_that_carries_the_perturbation():
    images, delta = torch.rand(2, 40, 2, 5, 6).unbind()
    move = augment.draw(images, 1, True)
    torch.testing.assert_close(move(images + delta), move(images) + move(delta))
    padded, kinds = torch.nn.functional.pad(images, (1, 1, 1, 1)), set()
    for before, after in zip(padded, move(images), strict=True):
        crops = [before[:, i : i + 5, j : j + 6] for i in range(3) for j in range(3)]
        kinds.add([torch.equal(after, c) for c in crops + [c.flip(2) for c in crops]].index(True))
    assert len(kinds) > 10
