"""Each export, fed from raw data by the code in docs/export.md, against `load_model`."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import timm
import torch
import torch.nn.functional as F
import transformers
from commands import QUICK, metrics, refused, train
from PIL import Image
from rigs import ROOT
from tiny_models import SIZES, save_text_model

from minimax_torch import load_model
from minimax_torch._app.cli import main
from minimax_torch._app.exports import onnx_file

pytestmark = [pytest.mark.usefixtures("no_picture"), pytest.mark.filterwarnings("ignore")]
STILL = (*QUICK, "epochs=1", "optimizer.lr=1e-9", "out=run")
SENTENCE = "the film was very good"


def documented(heading, namespace):
    """Run the code under a heading of the page."""
    page = (ROOT / "docs" / "export.md").read_text()
    section = page.split(f"# {heading}\n")[1].split("\n##")[0]
    blocks = re.findall(r"^```py\n(.*?)^```", section, re.S | re.M)
    assert blocks and "minimax" not in "".join(blocks)
    exec("\n".join(blocks), namespace)
    return namespace


def assert_files_give(heading, wanted):
    for suffix in ("onnx", "pt2"):
        assert main(["export", "run", f"model.{suffix}"]) == 0
        names = documented("ONNX and torch.export", {})
        names["predict"], names["files"] = names[f"from_{suffix}"](f"model.{suffix}")
        found = documented(heading, names)["logits"]
        np.testing.assert_allclose(found, wanted.detach(), atol=1e-4)
        assert json.loads(names["files"]["classes.json"]) == ["no", "yes"]


def assert_pipeline_gives(heading, wanted, tolerance=1e-4):
    assert main(["export", "run", "exported"]) == 0
    for answer in documented(heading, {})["answers"]:
        probability = wanted.softmax(1)[0, ["no", "yes"].index(answer["label"])].item()
        assert answer["score"] == pytest.approx(probability, abs=tolerance)


def calibrate(shift):
    best = torch.load("run/best.pt")
    best["model"]["logit_shift"] = torch.tensor([0.0, shift])
    torch.save(best, "run/best.pt")


def pictures(channels=3):
    """Save a folder of smooth pictures and one more. Return that one, as the model takes it."""
    smooth = F.interpolate(torch.rand(21, channels, 3, 3), (16, 16), mode="bilinear")
    pixels = (255 * smooth).byte()
    paths = [Path("pictures", ("no", "yes")[n % 2], f"{n}.png") for n in range(20)]
    for path, own in zip([*paths, Path("picture.png")], pixels, strict=True):
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(own.permute(1, 2, 0).squeeze().numpy()).save(path)
    return pixels[-1:] / 255


def text_run(kind, *keys):
    save_text_model("saved", kind, id2label={0: "no", 1: "yes"})
    rows = [("not good,no", "a fine film,yes")[n % 2] for n in range(30)]
    Path("reviews.csv").write_text("\n".join(["review,label", *rows]))
    train("data.name=reviews.csv", "data.text=review", "model.name=hf:saved", *STILL, *keys)
    calibrate(0.7)
    model = load_model("run")
    return model(model.tokenize([SENTENCE]))


@pytest.mark.xfail(torch.__version__ < "2.7", reason="its ONNX converter fails on BatchNorm")
def test_a_picture(capsys, monkeypatch):
    inputs = pictures()
    train("data.name=pictures", "model.name=cnn_bn", *STILL)
    Image.open("picture.png").resize((32, 32), Image.Resampling.NEAREST).save("picture.png")
    assert_files_give("A picture", load_model("run")(inputs))
    predict, _ = documented("ONNX and torch.export", {})["from_onnx"]("model.onnx")
    batch = torch.rand(9, 3, 16, 16)
    np.testing.assert_allclose(predict(batch.numpy()), load_model("run")(batch).detach(), atol=1e-4)
    assert str(ROOT).encode() not in Path("model.onnx").read_bytes()

    assert "suffix .tflite is unknown" in refused(capsys, "export", "run", "model.tflite")
    assert "for a Hugging Face model" in refused(capsys, "export", "run", "folder")
    monkeypatch.setattr(onnx_file, "_converted", lambda *_: Path("model.onnx").read_bytes())
    calibrate(0.1)  # which that earlier file lacks
    assert "differ from the model's by 0.1" in refused(capsys, "export", "run", "other.onnx")
    monkeypatch.setattr(onnx_file, "PACKAGES", ("not_installed",))
    assert "`onnx` extra" in refused(capsys, "export", "run", "other.onnx")
    assert not any(Path(name).exists() for name in ("model.tflite", "folder", "other.onnx"))


def test_a_row():
    columns = {"age": range(20, 80), "hours": [37.5] * 50 + [*range(10)]}
    columns |= {"job": ["clerk", "cook", "nurse"] * 20, "label": ["no", "yes"] * 30}
    pd.DataFrame(columns).to_csv("rows.csv", index=False)
    train("data.name=rows.csv", "data.numeric=age,hours", "model.name=linear", *STILL)
    calibrate(0.7)
    assert_files_give("A row of a table", load_model("run")(torch.tensor([[41, 37.5, 1, 0, 0]])))


def test_a_sentence(capsys):
    wanted = text_run("bert", "attack.norm=l2", "attack.eps=0.25", "constraints.clean_error=0.9")
    assert_files_give("A sentence", wanted)
    assert_pipeline_gives("A sentence in a pipeline", wanted)
    card, found = Path("exported/README.md").read_text(), metrics("run")
    assert "L2, eps 0.25" in card and f"robust accuracy  {found['robust_accuracy']:.1%}" in card
    assert found["bounds"]["clean_error"]["statement"] in card and str(Path.cwd()) not in card

    assert "no earlier export" in refused(capsys, "export", "run", "saved")
    Path("run/metrics.json").unlink()
    assert main(["export", "run", "exported"]) == 0
    assert "has not been evaluated" in Path("exported/README.md").read_text()


def test_a_threshold_that_a_folder_cannot_hold_is_refused(capsys):
    text_run("gpt2", "attack.eps=0")
    assert "has no bias" in refused(capsys, "export", "run", "exported")
    assert not Path("exported").exists()


@pytest.mark.parametrize(
    ("processor", "channels", "keys", "tolerance"),
    [
        ("ViT", 3, ("data.size=16", "model.normalize=true"), 1e-4),
        ("ViT", 1, ("data.size=16",), 1e-4),
        ("MobileViT", 3, (), 0.01),  # resizes, crops, and takes BGR
    ],
)
def test_a_picture_in_a_pipeline(processor, channels, keys, tolerance):
    inputs = pictures(channels)
    sizes = SIZES | {"image_size": 16, "patch_size": 8, "intermediate_size": 16}
    config = transformers.ViTConfig(**sizes | {"num_channels": channels, "initializer_range": 0.3})
    transformers.ViTForImageClassification(config).save_pretrained("saved")
    settings = {"size": {"height": 16, "width": 16}, "image_mean": 0.3, "image_std": 0.2}
    if processor == "MobileViT":
        settings = {"size": {"shortest_edge": 24}, "crop_size": settings["size"]}
    getattr(transformers, f"{processor}ImageProcessor")(**settings).save_pretrained("saved")
    train("data.name=pictures", "model.name=hf:saved", "attack.eps=0", *STILL, *keys)
    calibrate(0.3)
    assert_pipeline_gives("A picture in a pipeline", load_model("run")(inputs), tolerance)


def test_a_timm_model_in_a_pipeline():
    inputs, published = pictures(), timm.get_pretrained_cfg("test_resnet").to_dict()
    config = transformers.TimmWrapperConfig.from_dict(
        {
            "architecture": "test_resnet",
            "pretrained_cfg": published,
            "label_names": list("abc"),
            "num_classes": 3,
        }
    )
    transformers.TimmWrapperForImageClassification(config).save_pretrained("saved")
    keys = ("attack.eps=0", "data.size=16", "model.normalize=true")
    train("data.name=pictures", "model.name=hf:saved", *STILL, *keys)
    assert_pipeline_gives("A picture in a pipeline", load_model("run")(inputs))
