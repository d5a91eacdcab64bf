"""torchvision's and timm's models, and their published weights."""

import pytest
import timm
import torch
import torchvision
from commands import QUICK, refused, train

from minimax_torch import load_model
from minimax_torch._app.config import loading
from minimax_torch._app.data import splits
from minimax_torch._app.models import initialization, vision, weights

pytestmark = pytest.mark.usefixtures("no_picture")


def initial(*keys):
    config = loading.build(loading.overrides(["optimizer.lr=1e-4", *keys]))
    return initialization.build(config, splits.load(config.data))[0]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_timm_model_by_name():
    train("model.name=test_resnet", "data.size=16", "out=run", "epochs=1", *QUICK)
    assert load_model("run")(torch.rand(2, 1, 16, 16)).shape == (2, 10)


def test_named_weights_bring_their_normalization_and_name_their_size(monkeypatch):
    state = torchvision.models.squeezenet1_1(num_classes=10).state_dict()
    monkeypatch.setattr(torchvision.models.WeightsEnum, "get_state_dict", lambda *_, **__: state)
    with pytest.warns(UserWarning, match="224x224 pixels, and get 32x32.*data.size=224"):
        model = initial("model.name=squeezenet1_1", "model.weights=default", "data.size=32")
    assert torch.equal(model.network.features[0].weight, state["features.0.weight"])
    assert model.mean.flatten().tolist() == pytest.approx([0.485, 0.456, 0.406])
    assert model.std.flatten().tolist() == pytest.approx([0.229, 0.224, 0.225])


def test_a_timm_tag_describes_a_local_file_too():
    torch.save(timm.create_model("test_resnet", num_classes=10).state_dict(), "own.pt")
    with pytest.warns(UserWarning, match="160x160"):
        model = initial("model.name=timm/test_resnet.r160_in1k", "model.weights=own.pt")
    assert model.mean.flatten().tolist() == model.std.flatten().tolist() == [0.5] * 3
    assert not initial("model.name=timm/test_resnet", "model.weights=own.pt").mean.any()
    with pytest.warns(UserWarning, match="from scratch.*DEFAULT"):
        initial("model.name=timm/test_resnet.r160_in1k")


def test_timm_converts_its_older_checkpoints():
    source, target = (timm.create_model("test_vit") for _ in range(2))
    state, kernel = source.state_dict(), source.patch_embed.proj.weight
    state["patch_embed.proj.weight"] = kernel.flatten(1)  # from when it was a linear layer
    weights.load(target, state, "old.pt", False, vision.timm_conversion)
    assert torch.equal(target.patch_embed.proj.weight, kernel)


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ("model.name=resnet81", "Did you mean resnet18?"),
        ("model.name=timm/test_resnett", "Did you mean test_resnet?"),
        ("model.name=test_resnet.r160_in1kk", "no tag r160_in1kk. Did you mean r160_in1k?"),
        ("model.name=test_resnet model.weights=r160_in1k", "tag into model.name"),
        ("model.name=test_resnet model.weights=DEFAULT", "Cannot fetch the weights of test_resnet"),
        ("model.name=squeezenet1_1 model.weights=DEFAULT", "Cannot fetch the weights DEFAULT"),
        ("model.name=squeezenet1_1 model.weights=V3", "nor one of IMAGENET1K_V1"),
        ("model.name=mlp model.weights=absent.pt", "absent.pt is not a file"),
    ],
)
def test_a_wrong_name_or_a_failed_download_is_one_line(keys, said, capsys, monkeypatch):
    def fail(*_, **__):
        raise Exception("the connection was reset\nafter 5 tries")

    monkeypatch.setattr(timm.models._builder, "load_pretrained", fail)
    monkeypatch.setattr(torchvision.models.WeightsEnum, "get_state_dict", fail)
    assert said in refused(capsys, "train", "data.size=32", *keys.split())
