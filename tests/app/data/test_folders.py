"""Image folders and other files on disk: their splits, streaming, and changes to them."""

import io
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
import torch
import torchvision
from commands import evaluate, metrics, refused, train
from PIL import Image
from rigs import assert_same

from minimax_torch._app.cli import main
from minimax_torch._app.config.schema import Data
from minimax_torch._app.data import images, named, own, sources
from minimax_torch._app.data.raw import Stream
from minimax_torch._app.runs.trainer import Trainer

pytestmark = pytest.mark.usefixtures("no_picture")
PIXELS = np.random.default_rng(0).integers(0, 256, (40, 8, 8, 3), np.uint8)
BRIEF = ("device=cpu", "evaluation.steps=1", "batch_size=8")


def fill(root, rows=range(40)):
    for row in rows:
        path = Path(root, ("cat", "dog")[row % 2], f"{row}.png")
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(PIXELS[row]).save(path)
    return f"data.name={root}"


def read(name):
    return sources.Reader(Data(name=name)).raw


@pytest.mark.parametrize("names", [("Training", "Testing"), ("seg_train", "seg_test")])
def test_usual_names_of_splits_are_known_and_other_folders_are_named(names):
    fill(f"pets/{names[0]}", range(30))
    fill(f"pets/{names[1]}", range(30, 40))
    fill("pets/spare", range(2))
    with pytest.warns(Warning, match="spare is left out"):
        raw = read("pets")
    assert {split: len(part.labels) for split, part in raw.items()} == {"train": 30, "test": 10}
    assert set(raw["train"].labels) == {"cat", "dog"}


@pytest.mark.filterwarnings("ignore:data.label is not set")
def test_npy_pairs_and_a_list_of_files_hold_what_was_saved():
    np.save("x_train.npy", PIXELS)
    np.save("y_train.npy", np.arange(40) % 2)
    Path("flat/images").mkdir(parents=True)
    for row, pixels in enumerate(PIXELS):
        Image.fromarray(pixels).save(f"flat/images/{row}.png")
    lines = (f"{row}.png,{row % 2}" for row in range(40))
    Path("flat/labels.csv").write_text("\n".join(["file,label", *lines]))
    for name in ("x_train.npy", "flat/labels.csv"):
        raw = read(name)["train"]
        assert np.array_equal(raw.inputs[np.arange(40)], PIXELS.transpose(0, 3, 1, 2))
        assert raw.labels.astype(int).tolist() == [0, 1] * 20


@pytest.mark.parametrize("source", ["folder", "function"])
def test_streaming_learns_what_memory_does_and_resumes_exactly(source, monkeypatch):
    job = fill("pets"), "data.flip=true", "epochs=3", *BRIEF
    if source == "function":
        Path("streamed_pets.py").write_text(
            "import torchvision as tv\n"
            "def load(): return tv.datasets.ImageFolder('pets', tv.transforms.ToTensor())"
        )
        job = "data.name=streamed_pets:load", *job[1:]
    train(*job, "out=memory")
    for module in (images, own):
        monkeypatch.setattr(module, "MOST_BYTES_IN_MEMORY", 0)
    assert isinstance(read(job[0].partition("=")[2])["train"].inputs, Stream)
    with monkeypatch.context() as patch:
        patch.setattr(Trainer, "_step", stop_after(6))
        assert main(["train", *job, "data.workers=0", "out=stream"]) == 130
    train("out=stream", "resume=true", "data.workers=2")
    assert_same(*(torch.load(f"{out}/last.pt")["model"] for out in ("memory", "stream")))


def stop_after(steps):
    step, count = Trainer._step, iter(range(steps))

    def stopping(*arguments):
        if next(count, None) is None:
            raise KeyboardInterrupt
        return step(*arguments)

    return stopping


def test_a_run_moves_with_its_project_and_notices_changed_data(capsys):
    train(fill("project/pets"), "out=project/run", "epochs=1", *BRIEF)
    assert "cat" in capsys.readouterr().out
    before = metrics("project/run")["clean_accuracy"]
    shutil.move("project", "moved")
    evaluate("moved/run")
    assert metrics("moved/run")["clean_accuracy"] == before
    shutil.move("moved/pets/cat/0.png", "moved/pets/cat/99.png")
    assert "has changed" in refused(capsys, "evaluate", "moved/run")
    assert "has changed" in refused(capsys, "train", "out=moved/run", "resume=true", "epochs=2")


def test_a_broken_download_of_cifar10_is_fetched_again(monkeypatch):
    with tarfile.open("good.tar.gz", "w:gz") as archive:
        for name in named.CIFAR_BATCHES:
            entry = tarfile.TarInfo(f"cifar-10-batches-bin/{name}.bin")
            entry.size = named.CIFAR_RECORD
            archive.addfile(entry, io.BytesIO(bytes(entry.size)))
    monkeypatch.setattr(named, "CIFAR_MD5", torchvision.datasets.utils.calculate_md5("good.tar.gz"))
    whole = Path("good.tar.gz").read_bytes()
    response = type("Response", (io.BytesIO,), {"url": None, "length": len(whole)})
    monkeypatch.setattr("urllib.request.urlopen", lambda request: response(whole))
    Path("data").mkdir()
    Path("data", Path(named.CIFAR_URL).name).write_bytes(whole[:40])
    assert len(read("cifar10")["train"].labels) == 5
