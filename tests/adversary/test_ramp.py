"""The ramp of eps in training."""

import pytest
import torch

from minimax_torch import FALOptimizer, Perturbation, evaluate


def radii(attack, steps, total_steps, state=None):
    weight = torch.ones((), requires_grad=True)
    optimizer = FALOptimizer([weight], attack, lr=0.0, inner_steps=5, total_steps=total_steps)
    if state is not None:
        optimizer.load_state_dict(state)
    inputs = torch.zeros(1, 1)
    losses = [optimizer.step(lambda: weight * attack(inputs, [0]).sum()) for _ in range(steps)]
    return [loss.item() for loss in losses], optimizer


def test_eps_rises_between_the_shares_also_across_a_resume():
    first, optimizer = radii(Perturbation("linf", 2.0, ramp=(0.25, 0.75)), 4, 8)
    second, _ = radii(Perturbation("linf", 2.0, ramp=(0.25, 0.75)), 5, 8, optimizer.state_dict())
    assert first + second == pytest.approx([0, 0, 0, 0.5, 1, 1.5, 2, 2, 2])


def test_no_inner_pass_is_made_before_the_start_and_evaluate_uses_the_full_eps():
    attack = Perturbation("linf", 0.3, ramp=(0.5, 0.5))
    _, optimizer = radii(attack, 1, 8)
    assert optimizer.metrics["inner_steps"] == 0 and attack.eps == 0.3
    data = torch.tensor([[0.5, 0.0], [0.7, 0.0]]), torch.tensor([0, 0])
    assert evaluate(torch.nn.Identity(), data, attack).robust.tolist() == [False, True]


def test_a_ramp_needs_shares_and_the_length_of_the_run():
    with pytest.raises(ValueError, match="total_steps"):
        radii(Perturbation("linf", 1.0, ramp=(0, 0.5)), 1, None)
    for ramp in (0.5, (0.8, 0.2), (100, 500), (0, 0.5, 1)):
        with pytest.raises(ValueError, match="0 <= start <= end <= 1"):
            Perturbation("linf", 1.0, ramp=ramp)


@pytest.mark.parametrize(("steps", "wanted"), [(1, [1.0]), (4, [0.0, 0.0, 1 / 3, 1.0])])
def test_the_last_step_has_the_full_eps_however_short_the_run(steps, wanted):
    found, _ = radii(Perturbation("linf", 1.0, ramp=(0.25, 1)), steps, steps)
    assert found == pytest.approx(wanted)
