"""Fine-tuning, evaluating and exporting the weights that users bring."""

import argparse
import json
import re
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
import torchvision
from commands import QUICK, evaluate, metrics, refused, train
from rigs import assert_same
from torch import nn

import minimax_torch
from minimax_torch import load_model
from minimax_torch._app.cli import main
from minimax_torch._app.errors import UsageError
from minimax_torch._app.models import architectures, weights

pytestmark = pytest.mark.usefixtures("no_picture")
STILL = ("epochs=1", "optimizer.lr=1e-12", *QUICK)


def network(classes=10):
    return architectures.build("mlp", "relu", (1, 8, 8), classes).network


def under(prefix, state):
    return {prefix + key: value for key, value in state.items()}


def loaded(content, target, new_head=False):
    torch.save(content, "saved.pt")
    return weights.load(target, weights.read(Path("saved.pt")).state, "saved.pt", new_head)


SAVERS = {
    "plain.pt": torch.save,
    "flat.safetensors": safetensors.torch.save_file,
    "parallel.pth": lambda state, path: torch.save({"model": under("module.", state)}, path),
    "compiled.pt": lambda state, path: torch.save(under("_orig_mod.", state), path),
    "lightning.ckpt": lambda state, path: torch.save(
        {"state_dict": under("net.", state), "hyper_parameters": argparse.Namespace(lr=1)}, path
    ),
}


@pytest.mark.parametrize("name", SAVERS)
def test_weights_as_people_save_them(name):
    source, target = network(), network()
    SAVERS[name](source.state_dict(), name)
    weights.load(target, weights.read(Path(name)).state, name, new_head=False)
    assert_same(dict(target.state_dict()), dict(source.state_dict()))


class Trap:
    def __reduce__(self):
        return Path("sprung").touch, ()


def test_nothing_in_a_weights_file_is_run():
    for content in (Trap(), network()):
        torch.save(content, "weights.pt")
        with pytest.raises(UsageError, match=r"state_dict\(\)"):
            weights.read(Path("weights.pt"))
    assert not Path("sprung").exists()


def test_only_a_head_of_another_size_is_replaced(capsys):
    state = network(classes=4).state_dict()
    torch.save(state, "four.pt")
    train("model.weights=four.pt", "out=run", *STILL)
    assert "4 outputs, not 10" in capsys.readouterr().err
    tuned, first = load_model("run"), next(iter(state))
    torch.testing.assert_close(tuned.network.state_dict()[first], state[first])
    inputs = torch.rand(2, 1, 8, 8)
    assert torch.equal(tuned(inputs), tuned.network(inputs))  # no normalization is slipped in

    torch.save(state | {first: state[first][:, :5]}, "narrow.pt")
    assert f"has {first} of shape" in refused(capsys, "train", "model.weights=narrow.pt")


def averaged(model, updates=1):
    average = torch.optim.swa_utils.AveragedModel(network())
    for _ in range(updates):
        average.update_parameters(model)
    return average.state_dict()


AVERAGES = {
    "swa": lambda wanted, other: averaged(wanted),
    "torchvision": lambda wanted, other: {"model": other, "model_ema": averaged(wanted)},
    "timm": lambda wanted, other: {"state_dict": other, "state_dict_ema": wanted.state_dict()},
    "one_dict": lambda wanted, other: (
        under("model.", other) | under("ema_model.", wanted.state_dict())
    ),
    "never_updated": lambda wanted, other: {
        "model": wanted.state_dict(),
        "swa_model": averaged(wanted, updates=0),
    },
    "incomplete": lambda wanted, other: {
        "model": wanted.state_dict(),
        "ema": {"decay": 0.99, "shadow_params": list(other.values())},
    },
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", AVERAGES)
def test_a_usable_moving_average_is_preferred(name):
    source, target = network(), network()
    assert loaded(AVERAGES[name](source, network().state_dict()), target) == []
    assert_same(dict(target.state_dict()), dict(source.state_dict()))


class Versioned(nn.Linear):
    """Its first version stored the weight negated."""

    _version = 2

    def _load_from_state_dict(self, state, prefix, metadata, *rest):
        if metadata.get("version", 1) < 2:
            state[prefix + "weight"] = -state[prefix + "weight"]
        super()._load_from_state_dict(state, prefix, metadata, *rest)


@pytest.mark.parametrize("wrap", [lambda model: model, nn.DataParallel])
def test_modules_get_their_version_numbers(wrap):
    source, target = (nn.Sequential(Versioned(3, 3), Versioned(3, 2)) for _ in range(2))
    loaded({"model": wrap(source).state_dict()}, target)
    assert_same(dict(target.state_dict()), dict(source.state_dict()))


def test_a_module_that_needs_a_version_loads_from_a_file_without_any():
    source, target = (torchvision.models.MNASNet(0.1, num_classes=2) for _ in range(2))
    loaded(dict(source.state_dict()), target)
    assert_same(dict(target.state_dict()), dict(source.state_dict()))


def test_old_key_names():
    source = nn.Sequential(nn.Linear(3, 2))
    with pytest.warns(FutureWarning):
        nn.utils.weight_norm(source[0])
    target = nn.Sequential(nn.utils.parametrizations.weight_norm(nn.Linear(3, 2)))
    loaded(source.state_dict(), target)
    torch.testing.assert_close(target[0].weight, source[0].weight)

    source, target = (torchvision.models.DenseNet(2, (1, 1), 4) for _ in range(2))
    old = {re.sub(r"(layer\d\.[a-z]+)(\d)", r"\1.\2", k): v for k, v in source.state_dict().items()}
    assert old.keys() != source.state_dict().keys()
    loaded(old, target)
    assert_same(dict(target.state_dict()), dict(source.state_dict()))


def test_tied_weights_that_are_stored_once():
    source, target = (nn.Sequential(nn.Linear(3, 3), nn.Linear(3, 3)) for _ in range(2))
    source[1].weight, target[1].weight = source[0].weight, target[0].weight
    safetensors.torch.save_model(source, "tied.safetensors")
    weights.load(target, weights.read(Path("tied.safetensors")).state, "tied", new_head=False)
    assert_same(dict(target.state_dict()), dict(source.state_dict()))


@pytest.mark.parametrize("head", [nn.Identity(), nn.Sequential(nn.Dropout(), nn.Linear(4, 7))])
def test_a_backbone_gets_a_new_head_in_training_only(head):
    source = nn.ModuleDict({"body": nn.Linear(3, 4), "fc": head})
    target = nn.ModuleDict({"body": nn.Linear(3, 4), "fc": nn.Linear(4, 2)})
    with pytest.warns(UserWarning, match="no head"):
        assert loaded(source.state_dict(), target, new_head=True) == ["fc.weight", "fc.bias"]
    assert torch.equal(target.body.weight, source.body.weight)
    with pytest.raises(UsageError, match="no head.*`train`"):
        loaded(source.state_dict(), target)


@pytest.mark.parametrize("lost", ["1.weight", "5.bias"])
def test_any_other_missing_tensor_is_an_error(lost):
    state = network().state_dict()
    del state[lost]
    with pytest.raises(UsageError, match=f"lacks {lost}"):
        loaded(state, network(), new_head=True)


def test_own_model_is_evaluated_without_a_run_as_the_closed_form_says():
    inputs, linear = torch.rand(200, 4), architectures.build("linear", "relu", (4,), 2).network
    with torch.no_grad():
        (weight, bias), wanted = linear.parameters(), torch.tensor([1.0, -1, 2, -2])
        weight.copy_(torch.stack((0 * wanted, wanted)))
        bias.zero_()
    np.savez("data.npz", x=inputs, y=(inputs @ wanted > 0).long())
    torch.save(linear.state_dict(), "linear.pt")
    evaluate(
        "model.name=linear",
        "model.weights=linear.pt",
        "data.name=data.npz",
        "out=seen",
        "model.std=0.5",
        "evaluation.save=true",
    )
    side = (inputs @ wanted).sign()[:, None]
    worst = (inputs - 0.1 * side * wanted.sign()).clamp(0, 1)
    assert metrics("seen")["clean_accuracy"] == 1
    exact = ((worst * side) @ wanted > 0).float().mean().item()
    assert metrics("seen")["robust_accuracy"] == pytest.approx(exact)
    saved = np.load("seen/adversarial.npz")
    assert ((saved["x"] @ wanted.numpy() > 0) == (saved["y"] == "1")).mean() == pytest.approx(exact)


def test_export_takes_any_batch_size_and_holds_the_class_names():
    train("model.name=cnn_bn", "out=run", *STILL)
    assert main(["export", "run"]) == 0
    files = {"classes.json": ""}
    exported = torch.export.load("run/model.pt2", extra_files=files).module()
    assert json.loads(files["classes.json"]) == list("0123456789")
    for inputs in (torch.rand(count, 1, 8, 8) for count in (1, 7)):
        torch.testing.assert_close(exported(inputs), load_model("run")(inputs))
    data, attack = (inputs, exported(inputs).argmax(1)), minimax_torch.Perturbation("linf", 0.01)
    own, theirs = (minimax_torch.evaluate(m, data, attack) for m in (load_model("run"), exported))
    assert torch.equal(own.robust, theirs.robust)
    with pytest.raises(UsageError, match="is an exported program"):
        weights.read(Path("run/model.pt2").rename("renamed.pt"))
