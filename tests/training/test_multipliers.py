"""The scheduled multiplier update."""

import math

import pytest
import torch
import torch.nn.functional as F
from problems import vector

from minimax_torch import FALOptimizer

pytestmark = pytest.mark.filterwarnings("ignore:.*looks infeasible")


@pytest.mark.parametrize("examples", [None, 2, 50])
def test_the_update_is_the_printed_one(examples):
    x, total, values = vector(0.0).requires_grad_(), 120, (0.2 + torch.randn(120)).tolist()
    optimizer = FALOptimizer([x], lr=0.0, total_steps=total)
    optimizer.add_constraint(lambda: (x + c, vector(examples)) if examples else x + c, name="c")
    multiplier = penalty = square = reported = 0.0
    mean = values[0]
    for t, c in enumerate(values, 1):
        optimizer.step(x.sum)
        mean, scale = mean + (c - mean) * min(1, (examples or 1) / 8), square**0.5
        estimate = max(0, multiplier + penalty * max(-scale, min(scale, mean)))
        reported += (estimate - reported) * min(1, 10 / t)
        assert x.grad.item() == pytest.approx(1 + estimate, abs=1e-9)
        assert optimizer.multipliers["c"].item() == pytest.approx(reported, abs=1e-9)
        eta = 54 * t * (total - t) / total**3
        multiplier = max(0, multiplier + eta * penalty * (c + scale / t**0.5))
        square += (c * c - square) / min(t, total / 8)
        first = 0.6 / total**0.5 * min(1, 8 * t / total)
        penalty = (multiplier + first / square**0.5) / square**0.5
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


def test_a_multiplier_grows_as_far_in_any_run_and_for_a_rare_group_and_starts_slowly():
    runs = (150, 150), (600, 600), (600, 600, 0.25), (150, 600)
    *whole, early = (math.log(multiplier_after(*run).multipliers["c"]) for run in runs)
    starts = [math.log(0.6 / total**0.5) for _, total, *_ in runs[:3]]
    assert whole == pytest.approx([9 + start for start in starts], abs=1)
    assert early < starts[1] + 2.5


def test_a_noisy_bound_that_never_holds_is_reported_as_infeasible():
    assert "looks infeasible" in multiplier_after(200, 200).constraint_report()


def test_the_run_goes_on_past_its_planned_length():
    assert multiplier_after(100, 50).multipliers["c"] > multiplier_after(50, 50).multipliers["c"]


@pytest.mark.parametrize("wrong", [0, -3, 2.5, "many"])
def test_a_wrong_length_is_refused(wrong):
    with pytest.raises(ValueError, match="total_steps"):
        FALOptimizer([torch.zeros(1, requires_grad=True)], total_steps=wrong)


def test_the_bounds_of_classes_that_compete_all_hold_after_a_short_run():
    """Equal losses of 0.69 need a shift of zero, while the objective pulls it to the side."""
    ends = []
    for seed in range(4):
        torch.manual_seed(seed)
        shift = vector(0.0).requires_grad_()
        optimizer = FALOptimizer([shift], lr=0.1, total_steps=200)
        optimizer.add_constraint(
            lambda: (F.softplus(vector(3, -3) * shift + 0.1 * torch.randn(2)) - 0.8, vector(30, 30))
        )
        for _ in range(200):
            optimizer.step(lambda: (shift - 1 + 0.3 * torch.randn(())).square().sum())
            if optimizer.steps > 150:
                ends.append(F.softplus(3 * shift.abs()).item())
    assert sum(ends) / len(ends) < 0.85
