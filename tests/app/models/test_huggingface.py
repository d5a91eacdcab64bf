"""model.name=hf:NAME for images, against what transformers itself computes."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
import torch.nn.functional as F
import transformers
from commands import QUICK, refused, train
from tiny_models import SIZES, save_text_model

from minimax_torch import load_model
from minimax_torch._app.config import loading
from minimax_torch._app.data import splits
from minimax_torch._app.models import architectures, huggingface, initialization

pytestmark = pytest.mark.usefixtures("no_picture")
COLOURS = {"image_mean": [0.3, 0.4, 0.6], "image_std": [0.2, 0.25, 0.5]}
PROCESSORS = {
    "ViT": {"size": {"height": 16, "width": 16}, **COLOURS},
    "ConvNext": {"size": {"shortest_edge": 16}, "crop_pct": 0.75, **COLOURS},
    "Bit": {"size": {"shortest_edge": 20}, "crop_size": {"height": 16, "width": 16}},
    "MobileViT": {"size": {"shortest_edge": 20}, "crop_size": {"height": 16, "width": 16}},
    "EfficientNet": {"size": {"height": 16, "width": 16}, "resample": 2, "rescale_offset": True},
}


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)


@pytest.fixture
def images():
    smooth = F.interpolate(torch.rand(30, 3, 3, 3), (24, 32), mode="bilinear")
    pixels = (255 * smooth).byte()
    np.savez("data.npz", x=pixels, y=np.array(["cat", "dog"] * 15))
    return pixels


def save_vit(folder="saved/vit", kind="ViT", auto="AutoModelForImageClassification", **settings):
    sizes = SIZES | {"image_size": 16, "patch_size": 8, "intermediate_size": 16}
    model = getattr(transformers, auto).from_config(transformers.ViTConfig(**sizes, **settings))
    processor = getattr(transformers, f"{kind}ImageProcessor")(**PROCESSORS[kind])
    model.save_pretrained(folder)
    processor.save_pretrained(folder)
    return model.eval(), processor


def initial(*keys):
    usual = ["data.name=data.npz", "model.name=hf:saved/vit", "optimizer.lr=1e-4"]
    config = loading.build(loading.overrides([*usual, *keys]))
    return initialization.build(config, splits.load(config.data))[0].eval()


@pytest.mark.filterwarnings("ignore:The classes are matched")
@pytest.mark.parametrize("kind", PROCESSORS)
def test_the_network_gets_what_its_image_processor_would_give(kind, images):
    _, processor = save_vit(kind=kind)
    model, given = initial(), []
    model.network.register_forward_pre_hook(lambda _, inputs: given.append(inputs[0]))
    model(images / 255)
    wanted = processor(list(images), return_tensors="pt")["pixel_values"]
    assert (given[0] - wanted).abs().max() < 0.01 * (wanted.max() - wanted.min())


def test_a_head_that_names_the_classes_is_put_in_their_order(images):
    source, _ = save_vit(id2label={0: "Dog", 1: "bird", 2: "CAT"})
    model, pixels = initial(), torch.randn(2, 3, 16, 16)
    torch.testing.assert_close(model.network(pixels).logits, source(pixels).logits[:, [2, 0]])


@pytest.mark.parametrize("keys", [[], ["model.weights=saved/vit/model.safetensors"]])
def test_a_backbone_gets_a_new_head(keys, images):
    source, _ = save_vit(auto="AutoModel")
    with pytest.warns(UserWarning, match="no head"):
        model = initial(*keys)
    pixels = torch.randn(2, 3, 16, 16)
    torch.testing.assert_close(model.network.vit(pixels)[0], source(pixels)[0])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_run_needs_its_source_no_more(images):
    source, processor = save_vit()
    keys = ("data.name=data.npz", "model.name=hf:saved/vit", "optimizer.lr=1e-12", "out=run")
    train(*keys, "epochs=1", *QUICK)
    shutil.rmtree("saved")
    train("out=run", "resume=true", "epochs=2")
    wanted = source(**processor(list(images), return_tensors="pt")).logits
    torch.testing.assert_close(load_model("run")(images / 255), wanted, atol=2e-3, rtol=0)


def test_wrong_folders_are_one_line(images, capsys):
    def said(name):
        return refused(capsys, "train", "data.name=data.npz", f"model.name=hf:{name}")

    save_text_model("saved/bert")
    assert "set data.text" in said("saved/bert")
    assert "not a folder with a config.json" in said("./saved/vti")
    save_vit()
    file = Path("saved/vit/model.safetensors")
    state = safetensors.torch.load_file(file)
    safetensors.torch.save_file({k: v for k, v in state.items() if "cls_token" not in k}, file)
    assert "lacks vit.embeddings.cls_token" in said("saved/vit")
    file.write_bytes(file.read_bytes()[:100])
    assert "cannot load hf:saved/vit" in said("saved/vit")


def test_a_failed_download_is_one_line(images, capsys):
    line = refused(capsys, "train", "data.name=data.npz", "model.name=hf:some/model")
    assert "Cannot fetch hf:some/model" in line and "hf:FOLDER" in line


def test_a_module_of_the_users_may_be_called_hf(monkeypatch):
    assert huggingface.is_named("hf:build")
    Path("hf.py").write_text("import torch\ndef build():\n    return torch.nn.Linear(4, 2)\n")
    monkeypatch.setattr(sys, "path", list(sys.path))
    try:
        assert isinstance(architectures.build("hf:build", "relu", [4], 2).network, torch.nn.Linear)
    finally:
        sys.modules.pop("hf", None)
