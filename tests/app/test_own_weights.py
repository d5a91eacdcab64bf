"""Fine-tuning, evaluating and exporting the weights that users bring."""

import argparse
import json
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
import torchvision
from commands import QUICK, evaluate, metrics, refused, train
from rigs import assert_same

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
    weights.load(target, weights.read(name, "mlp")[0], name, new_head=False)
    assert_same(dict(target.state_dict()), dict(source.state_dict()))


class Trap:
    def __reduce__(self):
        return Path("sprung").touch, ()


def test_nothing_in_a_weights_file_is_run():
    for content in (Trap(), network()):
        torch.save(content, "weights.pt")
        with pytest.raises(UsageError, match=r"state_dict\(\)"):
            weights.read("weights.pt", "mlp")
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


def test_named_weights_bring_their_normalization(monkeypatch):
    state = torchvision.models.squeezenet1_1().state_dict()
    monkeypatch.setattr(torchvision.models.WeightsEnum, "get_state_dict", lambda *_, **__: state)
    found, (mean, std) = weights.read("default", "squeezenet1_1")
    assert found.keys() == state.keys()
    assert (mean, std) == ([0.485, 0.456, 0.406], [0.229, 0.224, 0.225])


@pytest.mark.filterwarnings("ignore:The model has collapsed")
def test_a_timm_model_by_name():
    train("model.name=test_resnet", "data.size=16", "out=run", *STILL)
    assert load_model("run")(torch.rand(2, 1, 16, 16)).shape == (2, 10)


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
