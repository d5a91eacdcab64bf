"""Several adversaries in one optimizer, and which calls of an attack share a batch."""

import warnings
from unittest import mock

import pytest
import torch
from rigs import MIXES, Mix, assert_same
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from minimax_torch import FALOptimizer, Perturbation, TensorBoardMonitor, prox

INDEX = torch.arange(4)


def against(*adversaries, **settings):
    weight = torch.zeros((), dtype=torch.float64, requires_grad=True)
    return FALOptimizer([weight], adversaries, lr=0.0, **settings), weight


def zeros(features):
    return torch.zeros(4, features, dtype=torch.float64)


def test_two_balls_and_a_tensor_each_reach_their_own_maximum():
    a, b, slopes = zeros(3), zeros(5), torch.randn(4, 5, dtype=torch.float64)
    box, ball = Perturbation("linf", 0.1), Perturbation("l1", 2)
    shift = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    optimizer, weight = against(box, {"params": [shift], "prox": prox.Box(-1, 3)}, ball)
    for _ in range(30):
        loss = optimizer.step(
            lambda: weight + box(a, INDEX).sum() + (slopes * ball(b, INDEX)).sum() + shift.sum()
        )
    assert loss.item() == pytest.approx(1.2 + 2 * slopes.abs().amax(1).sum().item() + 6, rel=1e-3)


@pytest.mark.parametrize("features", [3, 5])
def test_two_inputs_with_one_index_keep_a_perturbation_each(features):
    a, b, attack = zeros(3), zeros(features) + 1, Perturbation("linf", 0.1)
    optimizer, weight = against(attack)
    starts = []

    def closure():
        pair = attack(a, INDEX), attack(b, INDEX)
        starts.extend([pair] * attack.ascending)
        return weight + pair[0].sum() - pair[1].sum()

    for _ in range(8):
        optimizer.step(closure)
    assert_same(starts[-1], (a + 0.1, b - 0.1), tol=1e-9)


@pytest.mark.parametrize("index", [INDEX, None])
def test_equal_copies_mean_the_same_batch_however_tensors_compare(index):
    inputs, attack, seen = zeros(3), Perturbation("linf", 0.1), []
    optimizer, weight = against(attack)

    def loss():
        seen.append(attack(inputs.clone(), None if index is None else index.clone()))
        return weight + seen[-1].sum()

    optimizer.add_constraint(loss)
    with mock.patch.object(torch, "equal", side_effect=AssertionError):
        optimizer.step(loss)
    assert_same(*seen[-2:])


def test_a_forgotten_perturbation_and_an_unused_one_each_draw_one_warning():
    given, forgotten, unused = (Perturbation("linf", 0.1) for _ in range(3))
    optimizer, weight = against(given, unused)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(3):
            optimizer.step(lambda: weight + (given(zeros(2)) + forgotten(zeros(2))).sum())
    first, second = (str(warning.message) for warning in caught)
    assert "was not given" in first
    assert "does not depend" in second


def test_a_constraint_on_the_tensor_alone_leaves_the_perturbation_its_one_pass():
    inputs, attack = zeros(3), Perturbation("linf", 0.1)
    shift = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    optimizer, weight = against(attack, shift)
    optimizer.add_adversary_constraint(lambda: shift - 1, name="cap")
    for _ in range(500):
        optimizer.step(lambda: weight + attack(inputs, INDEX).sum() - (shift - 3).square().sum())
    assert (shift.item(), optimizer.multipliers["cap"].item()) == pytest.approx((1, 4), abs=0.02)
    assert optimizer.metrics["inner_steps"] <= 1 + 3 + 4
    optimizer.add_adversary_constraint(lambda: shift.detach() + 1, name="cut")
    with pytest.raises(ValueError, match="'cut' has no gradient"):
        optimizer.step(lambda: weight + attack(inputs, INDEX).sum() + shift.sum())


@pytest.mark.parametrize("name", MIXES)
def test_each_mix_obeys_its_constraints_resumes_scales_and_logs(name):
    mix, resumed = Mix(name, dtype=torch.float32), Mix(name, dtype=torch.float32)
    scaled = Mix(name, dtype=torch.float32, grad_scaler=torch.amp.GradScaler("cpu"))
    with TensorBoardMonitor(mix.optimizer, "log"):
        for _ in range(5):
            mix.step(), scaled.step()
    assert_same(scaled.model.state_dict(), mix.model.state_dict(), tol=1e-5)
    assert len(EventAccumulator("log").Reload().Scalars("multiplier/sum")) == 5
    moved = (mix.perturbed - mix.inputs).detach()
    assert 0.03 < moved.sum(1).max() < 0.052

    torch.save([mix.model.state_dict(), mix.optimizer.state_dict()], "saved.pt")
    for owner, state in zip(
        (resumed.model, resumed.optimizer), torch.load("saved.pt"), strict=True
    ):
        owner.load_state_dict(state)
    for _ in range(3):
        assert mix.step() == resumed.step()
    assert_same(resumed.optimizer.state_dict(), mix.optimizer.state_dict())


def test_solve_takes_a_mix():
    x, y = (torch.ones(1, dtype=torch.float64, requires_grad=True) for _ in range(2))
    first, second = Perturbation("l1", 9, concavity=1), Perturbation("l2", 9, concavity=2)
    inputs = zeros(1)
    result = FALOptimizer([x], [first, second, y]).solve(
        lambda: (x * (first(inputs) + second(inputs) + y) - y**2 / 2 - 5 * x).mean()
    )
    # The replies are x, x / 2 and x, so the max-function is 1.25 x^2 - 5 x.
    assert result.converged
    assert (x.item(), result.value) == pytest.approx((2, -5), abs=1e-4)


def test_a_listed_twice_adversary_is_refused():
    attack = Perturbation("linf", 0.1)
    with pytest.raises(ValueError, match="twice"):
        against(attack, attack)


def test_equal_parts_of_one_tensor_get_a_perturbation_each():
    (first, second), attack = torch.zeros(2, 4, 1), Perturbation("linf", 1.0)
    weight, index = torch.ones((), requires_grad=True), torch.arange(4)
    optimizer = FALOptimizer([weight], attack, lr=0.0, inner_steps=5)
    loss = optimizer.step(lambda: weight * (attack(first, index) - attack(second, index)).mean())
    assert loss.item() == pytest.approx(2)
