"""The paced multiplier update."""

import math

import pytest
import torch
from problems import vector

from minimax_torch import FALOptimizer

pytestmark = pytest.mark.filterwarnings("ignore:.*looks infeasible")


def test_the_update_is_the_printed_one():
    x, total, values = vector(0.0).requires_grad_(), 120, (0.2 + torch.randn(120)).tolist()
    optimizer = FALOptimizer([x], lr=0.0, total_steps=total)
    optimizer.add_constraint(lambda: x + c, name="c")
    multiplier = penalty = mean = square = 0.0
    for t, c in enumerate(values, 1):
        optimizer.step(x.sum)
        mean, scale = mean + (c - mean) / min(t, total / 30), square**0.5
        estimate = max(0, multiplier + penalty * max(-scale, min(scale, mean)))
        assert optimizer.multipliers["c"].item() == pytest.approx(estimate, abs=1e-9)
        multiplier = max(0, multiplier + 20 * t / total**2 * penalty * (c + scale / t**0.5))
        square += (c * c - square) / min(t, total / 10)
        penalty = (multiplier + 0.05 * min(1, 10 * t / total) / square**0.5) / square**0.5
    assert multiplier > 0.05


def multiplier_after(steps, total_steps, share=1.0):
    """Run against a lasting violation that is present in this share of the batches."""
    x = vector(0.0).requires_grad_()
    optimizer = FALOptimizer([x], lr=0.0, total_steps=total_steps)
    optimizer.add_constraint(
        lambda: (x + 1 + 0.1 * torch.randn(())) * (t % round(1 / share) == 0), name="c"
    )
    for t in range(steps):  # noqa: B007
        optimizer.step(lambda: x.sum() + 0.1 * torch.randn(()))
    return optimizer


def test_a_multiplier_grows_as_far_in_any_run_and_for_a_rare_group_and_does_so_late():
    runs = (150, 150), (600, 600), (600, 600, 0.25), (300, 600)
    *whole, half = (math.log(multiplier_after(*run).multipliers["c"]) for run in runs)
    assert whole == pytest.approx([10 + math.log(0.1)] * 3, abs=1)
    assert half < whole[1] - 5


def test_a_noisy_bound_that_never_holds_is_reported_as_infeasible():
    assert "looks infeasible" in multiplier_after(200, 200).constraint_report()


def test_the_run_goes_on_past_its_planned_length():
    assert multiplier_after(100, 50).multipliers["c"] > multiplier_after(50, 50).multipliers["c"]


@pytest.mark.parametrize("wrong", [0, -3, 2.5, "many"])
def test_a_wrong_length_is_refused(wrong):
    with pytest.raises(ValueError, match="total_steps"):
        FALOptimizer([torch.zeros(1, requires_grad=True)], total_steps=wrong)


@pytest.mark.parametrize(("examples", "reversals"), [(50, 2.0), (1, 0.16)])
def test_a_value_that_overshoots_lowers_the_penalty_if_many_examples_say_so(examples, reversals):
    x = vector(0.0).requires_grad_()
    optimizer = FALOptimizer([x], lr=0.0, total_steps=150)
    level = lambda: -0.4 if optimizer.steps // 30 % 2 else 1.0  # changes its sign four times
    noisy = lambda: x + level() + 0.01 * torch.randn(2)
    optimizer.add_constraint(lambda: (noisy(), torch.tensor([examples] * 2)), name="c")
    for _ in range(150):
        optimizer.step(lambda: x.sum() + torch.randn(()))
    dual = optimizer.state_dict()["fal"]["constraints"]["c"]["dual"]
    undamped = (dual["multiplier"] + 0.05 / dual["scale"]) / dual["scale"]
    assert (undamped / dual["penalty"]).tolist() == pytest.approx([1 + reversals] * 2)
