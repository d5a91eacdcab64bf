"""`certify` and `audit(certified=True)` on models and data as users bring them."""

import copy
import itertools
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from bounded_networks import SHAPE, Residual, labelled, mlp
from rigs import assert_same
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from minimax_torch import Perturbation, audit, certify, evaluate, formulations
from minimax_torch._certification.margins import margin_bounds


class Function(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def test_a_loader_gives_the_figure_of_its_tensors_and_the_model_is_left_alone():
    model, attack = Residual(), Perturbation("linf", 0.03, bounds=(0, 1))
    inputs, labels = labelled(model, torch.rand(9, *SHAPE))
    labels[0] = (labels[0] + 1) % 3
    before = copy.deepcopy(model.train().state_dict())
    result = certify(model, DataLoader(TensorDataset(inputs, labels), 4), attack)
    assert model.training and all(p.requires_grad and p.grad is None for p in model.parameters())
    assert_same(model.state_dict(), before)
    assert torch.equal(result.certified, certify(model, (inputs, labels), attack).certified)
    assert result.clean_accuracy == pytest.approx(8 / 9) and result.certified_accuracy > 0
    assert not (result.certified & ~evaluate(model, (inputs, labels), attack).robust).any()


@pytest.mark.parametrize(
    ("layer", "named"),
    [
        (nn.GELU(), "`gelu` in `1`"),
        (Function(lambda x: x * x), "`mul`.* both depend"),
        (Function(lambda x: x + 0.1 * torch.randn(4)), "`randn`.*random"),
        (Function(lambda x: x if x.sum() > -100 else -x), "cannot capture"),
        (nn.BatchNorm1d(4, track_running_stats=False), "others in its batch"),
    ],
)
def test_an_operation_without_bounds_is_refused_by_name(layer, named):
    model = nn.Sequential(nn.Linear(4, 4), layer, nn.Linear(4, 2))
    with pytest.raises(ValueError, match=named):
        certify(model, (torch.rand(6, 4), torch.arange(6) % 2), Perturbation("linf", 0.1))


def test_a_sigmoid_output_and_further_inputs_of_each_kind():
    class Shifted(nn.Module):
        def forward(self, x, own, shared):
            return (x[:, 0] + own - shared).sigmoid()

    x, own = torch.tensor([[0.05], [0.05], [-0.3]]), torch.tensor([0.0, 0.2, 0.0])
    batches = [(x, torch.tensor([1, 1, 0]), own, torch.tensor(shift)) for shift in (0.0, -0.25)]
    result = certify(Shifted(), batches, Perturbation("linf", 0.1))
    assert result.certified.tolist() == [False, True, True, True, True, False]


def test_the_time_limit_leaves_the_rest_unproved():
    data = torch.tensor([[2.0, 0.0]] * 2), torch.zeros(2)
    with mock.patch("minimax_torch._certification.batches.time") as clock:
        clock.monotonic.side_effect = itertools.chain([0.0] * 2, itertools.repeat(torch.inf))
        result = certify(nn.Identity(), [data] * 2, Perturbation("linf", 0.1), max_seconds=600)
    assert result.timed_out and result.certified.tolist() == [True, True, False, False]


def test_work_that_a_time_limit_puts_off_is_done_and_larger_balls_prove_less():
    model = mlp(6, 24, 24, 3)
    for weight in model.parameters():
        nn.init.normal_(weight)
    data, attack = labelled(model, torch.rand(60, 6)), Perturbation("linf", 0.1)
    bounds = margin_bounds(model, data, attack, scales=(1, 0, 0.5), max_seconds=600)
    whole, none, half = (bounds.lower > 0).all(2)
    assert none.all() and not bounds.timed_out
    assert torch.equal(whole, certify(model, data, attack).certified)
    assert certify(model, data, attack, optimize=False).certified.sum() < whole.sum() < half.sum()


def test_a_certified_audit_of_a_linear_model_finds_the_exact_worst_case():
    inputs, labels = torch.randn(300, 3), torch.arange(300) % 3
    inputs += 1.5 * F.one_hot(labels)
    bounds = {
        "recall": formulations.recall_bound(0.1, positive=2),
        "alarms": formulations.false_positive_bound(0.9, positive=2),
        "loss": formulations.class_loss_bound(5.0),
    }
    result = audit(
        nn.Identity(), (inputs, labels), Perturbation("linf", 0.2), bounds, certified=True
    )
    worst = inputs + 0.2 - 0.4 * F.one_hot(labels)
    unproved = worst[:, 2] >= worst.gather(1, labels[:, None])[:, 0]
    losses = F.cross_entropy(worst, labels, reduction="none")
    assert result["recall"].level == pytest.approx(
        (worst.argmax(1) == 2)[2::3].double().mean().item()
    )
    assert result["alarms"].level == pytest.approx(unproved[labels != 2].double().mean().item())
    assert result["loss"].level == pytest.approx(losses.view(-1, 3).mean(0).max().item(), rel=1e-4)
