"""The test of whether a model is robust already, and the ramp in place of the warm-up."""

import pytest
import torch
from torch import nn

from minimax_torch import FALOptimizer, Perturbation, choose_ramp
from minimax_torch._evaluation.finetuning import is_constant


@pytest.mark.parametrize(("eps", "ramp"), [(0.02, None), (0.5, (0.25, 0.75))])
def test_the_pull_on_a_linear_model_has_its_closed_form(eps, ramp):
    model, inputs = nn.Linear(6, 3).train(), torch.randn(64, 6)
    model.bias.data += torch.tensor([100.0, 0, 0])  # a new head may well predict one class
    weight = (model.weight - model.weight.mean(0)).detach()
    way = (inputs.mean(0) - inputs) @ weight.T
    wanted = eps * (way @ weight).abs().sum() / way.square().sum()
    choice = choose_ramp(model, (inputs, torch.zeros(64).long()), Perturbation("linf", eps))
    assert choice.pull == pytest.approx(wanted.item(), rel=0.02)
    assert choice.ramp == ramp and model.training


def test_one_example_cannot_show_a_model_robust():
    data = torch.rand(1, 6), torch.tensor([0])
    choice = choose_ramp(nn.Linear(6, 3), data, Perturbation("linf", 1e-6))
    assert choice.ramp == (0.25, 0.75) and "could not be measured" in str(choice)


def test_a_constant_is_told_by_the_recalls_and_not_by_accuracy():
    labels = (torch.arange(100) < 10).long()
    assert is_constant(labels == 0, labels)  # 90% right
    assert not is_constant(torch.arange(100) < 80, labels)  # 80% right, with every rare example


def test_a_ramp_takes_the_place_of_the_warm_up():
    def first_loss(ramp):
        weight, attack = torch.ones((), requires_grad=True), Perturbation("linf", 1.0, ramp=ramp)
        optimizer = FALOptimizer([weight], attack, total_steps=1000)
        return optimizer.step(lambda: weight * attack(torch.zeros(2000, 1)).mean()).item()

    # The mean of min(1, u + step) for u uniform in [-1, 1], at steps of 1.25 and 1.25 / 100.
    assert first_loss((0, 0)) == pytest.approx(1 - 0.75**2 / 4, abs=0.03)
    assert first_loss(None) == pytest.approx(0.0125, abs=0.05)
