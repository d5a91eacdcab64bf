"""How many model calls the attack makes one after another, and how large they are."""

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from minimax_torch import Perturbation, audit, evaluate, formulations, robustness_curve


def network():
    """Return one that sees blocks of pixels, so that the block search keeps up and goes on."""
    layers = nn.AvgPool2d(4), nn.Tanh(), nn.Flatten(), nn.Linear(16, 10, bias=False)
    return nn.Sequential(*layers).double()


def labelled(model, count):
    inputs = torch.randn(count, 1, 16, 16).double()
    return inputs, model(inputs).argmax(1)


def sizes_of_calls(model):
    sizes = []
    model.register_forward_pre_hook(lambda _, given: sizes.append(len(given[0])))
    return sizes


@pytest.mark.parametrize(("norm", "eps"), [("linf", 0.02), ("l2", 0.3), ("l1", 2.0)])
def test_two_hundred_examples_take_at_most_three_hundred_calls(norm, eps):
    model = network()
    data, sizes = labelled(model, 200), sizes_of_calls(model)
    result = evaluate(model, data, Perturbation(norm, eps))
    assert 0.1 < result.robust_accuracy < 0.9  # so that close calls get every run
    assert len(sizes) <= 300
    assert max(sizes) == 200


class Rounded(nn.Module):
    """Its masked gradients bring on the Square Attack."""

    def __init__(self):
        super().__init__()
        self.linear = nn.Linear(4, 3, bias=False).double()

    def forward(self, inputs):
        return self.linear((inputs * 20).round() / 20)


@pytest.mark.filterwarnings("ignore:.*gradient masking")
@pytest.mark.parametrize("loader", [False, True])
@pytest.mark.parametrize("integer", [False, True])
def test_batch_size_bounds_every_call_and_changes_no_result(loader, integer):
    model, inputs = Rounded(), torch.randn(7, 4).double().mul(5).round()
    data, attack = (inputs, model(inputs).argmax(1)), Perturbation("linf", 1.0, integer=integer)
    sizes = sizes_of_calls(model)
    whole, calls = evaluate(model, data, attack, batch_size=1000), len(sizes)
    assert max(sizes) > 7
    sizes.clear()
    cut = evaluate(
        model, DataLoader(TensorDataset(*data), 7) if loader else data, attack, batch_size=5
    )
    assert max(sizes) == 5
    assert len(sizes) > calls
    assert torch.equal(cut.robust, whole.robust)


def test_the_curve_and_the_audit_take_a_batch_size():
    model, attack = network(), Perturbation("linf", 0.03)
    data, sizes = labelled(model, 6), sizes_of_calls(model)
    robustness_curve(model, data, attack, batch_size=4)
    audit(model, data, attack, {"error": formulations.class_loss_bound(1.0)}, batch_size=4)
    assert max(sizes) == 4
    with pytest.raises(ValueError, match="batch_size"):
        evaluate(model, data, attack, batch_size=0)


def test_a_model_that_needs_its_whole_batch_gets_the_same_points():
    model, attack = network(), Perturbation("linf", 0.03)
    data = labelled(model, 6)
    free = evaluate(model, data, attack, keep=True)
    model.insert(0, nn.Unflatten(0, (6, 1))).insert(1, nn.Flatten(0, 1))
    torch.testing.assert_close(
        evaluate(model, data, attack, keep=True).adversarial, free.adversarial
    )


def test_the_autotuner_is_off_meanwhile(monkeypatch):
    monkeypatch.setattr(torch.backends.cudnn, "benchmark", True)
    model, seen = network(), set()
    data = labelled(model, 4)
    model.register_forward_pre_hook(lambda *_: seen.add(torch.backends.cudnn.benchmark))
    evaluate(model, data, Perturbation("linf", 0.03), quick=True)
    assert seen == {False}
    assert torch.backends.cudnn.benchmark
