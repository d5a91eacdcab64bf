import contextlib

import pytest
import torch
from rigs import blobs, network
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from minimax_torch import Perturbation, evaluate
from minimax_torch._evaluation import autoattack

DUAL_ORDERS = {"linf": 1, "l2": 2, "l1": torch.inf}


def linear_task(classes, norm, eps, count=200):
    """Return a linear model, inputs away from the bounds, labels, and who is provably robust."""
    model, inputs = nn.Linear(16, classes).requires_grad_(False), 0.3 + 0.4 * torch.rand(count, 16)
    model.bias.copy_(-0.5 * model.weight.sum(1))
    logits = model(inputs)
    labels = logits.argmax(1)
    reach = (model.weight[labels][:, None] - model.weight).norm(DUAL_ORDERS[norm], dim=2)
    return model, inputs, labels, (logits.amax(1, keepdim=True) - logits >= eps * reach).all(1)


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize(("norm", "eps"), [("linf", 0.02), ("l2", 0.06), ("l1", 0.12)])
def test_matches_a_linear_models_exact_robustness(classes, norm, eps):
    model, inputs, labels, robust = linear_task(classes, norm, eps)
    result = evaluate(model, (inputs, labels), Perturbation(norm, eps, bounds=(0, 1)), restarts=3)
    assert 0.1 < result.robust_accuracy < 0.9
    assert result.clean_accuracy == 1
    assert torch.equal(result.robust, robust)


@pytest.mark.parametrize(("classes", "count"), [(2, 12), (3, 1), (5, 12)])
def test_autoattack_matches_it_too(classes, count):
    pytest.importorskip("pyautoattack")
    model, inputs, labels, robust = linear_task(classes, "linf", 0.015, count)
    outcome = autoattack.run(model, inputs, labels, "linf", 0.015, complete=False)
    assert torch.equal(outcome.robust, robust)
    assert outcome.name == ("APGD-CE + APGD-T" if classes > 3 else "APGD-CE + FAB-T")


@pytest.mark.parametrize("norm", ["linf", "l2", "l1"])
@pytest.mark.parametrize("size", [(1, 3), (12, 12), (32, 48), (7, 5)])
def test_autoattack_runs_on_any_size_and_is_named_only_when_whole(norm, size, monkeypatch):
    package = pytest.importorskip("pyautoattack")
    run, ran = package.AutoAttack.run_standard_evaluation, []

    def briefly(suite, *data, **settings):
        ran.extend(suite.attacks_to_run)
        assert suite.apgd.use_largereps == (norm == "l1")
        if suite.attacks_to_run != ["square"]:
            return data
        suite.square.n_queries = 3
        return run(suite, *data, **settings)

    monkeypatch.setattr(package.AutoAttack, "run_standard_evaluation", briefly)
    model, inputs = (
        nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Flatten()),
        torch.rand(2, 4, *size) / 4,
    )
    inputs[:, 0] += 0.7
    outcome = autoattack.run(model, inputs, torch.zeros(2).long(), norm, 0.01, complete=True)
    assert outcome.robust.all()
    assert ran == [name.lower() for name in outcome.attacks]
    assert (outcome.name == "AutoAttack") == (len(ran) == 4) == (norm == "linf" or size != (1, 3))


@pytest.mark.parametrize("mode", [contextlib.nullcontext, torch.no_grad, torch.inference_mode])
def test_grad_modes_data_forms_and_dict_outputs_agree(mode):
    class AsDict(nn.Sequential):
        def forward(self, inputs):
            return {"logits": super().forward(inputs), "other": None}

    model, inputs, labels, robust = linear_task(2, "linf", 0.02)
    wrapped, attack = AsDict(nn.Dropout(), model.requires_grad_()), Perturbation("linf", 0.02)
    with mode():
        dataset = TensorDataset(inputs.clone(), labels.clone())
        for data in (dataset, DataLoader(dataset, 199)):  # the last batch holds one example
            assert torch.equal(evaluate(wrapped, data, attack, steps=5).robust, robust)
    assert wrapped[0].training
    assert model.weight.requires_grad
    assert model.weight.grad is None


def test_misleading_models_draw_warnings():
    class Rounding(nn.Module):
        def forward(self, inputs):
            return (inputs * 4).round()

    model, inputs, labels, _ = linear_task(3, "linf", 0.01)
    constant = nn.Linear(16, 3)
    constant.bias.data[0] = 99
    for misleading, message in (
        (nn.Sequential(model, nn.Softmax(1)), "probabilities"),
        (nn.Sequential(Rounding(), model), "gradient is zero"),
        (constant, "collapsed"),
    ):
        with pytest.warns(RuntimeWarning, match=message):
            evaluate(misleading, (inputs, labels), Perturbation("linf", 0.01), steps=2)


def test_bad_data_is_named():
    (inputs, labels), attack = blobs(), Perturbation("linf", 0.1, bounds=(0, 1))
    for data, message in (
        ((inputs * 255, labels), "bounds"),
        ((inputs, labels + 1), "label"),
        ([], "no examples"),
    ):
        with pytest.raises(ValueError, match=message):
            evaluate(network(), data, attack)
