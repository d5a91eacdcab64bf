"""Each loop of `step` on a problem that cannot be solved without it."""

import pytest
import torch
from problems import KNOWN, vector

from minimax_torch import FALOptimizer, prox
from minimax_torch._training.inner import fista

SGD = torch.optim.SGD


def run(optimizer, closure, steps):
    for _ in range(steps):
        optimizer.step(closure)


@pytest.mark.parametrize(
    ("name", "steps", "settings"),
    [
        ("coupled", 600, {"lr": 0.02}),
        ("coupled", 400, {"lr": 0.05, "base": SGD}),
        ("nonlinear_coupled", 900, {"lr": 0.03}),
        ("hs43", 800, {"lr": 0.02}),
        ("hs71", 900, {"lr": 0.02}),
    ],
)
def test_steps_reach_the_known_point_and_multipliers(name, steps, settings):
    known = KNOWN[name]
    optimizer, closure, x, y = known.build(**settings)
    run(optimizer, closure, steps)
    assert x.tolist() == pytest.approx(known.x, abs=2e-3)
    assert y.tolist() == pytest.approx(known.y, abs=2e-3)
    for key, expected in known.multipliers.items():
        assert optimizer.multipliers[key].tolist() == pytest.approx(expected, abs=1e-2)
    assert max(optimizer.certificate(closure).values()) < 0.05


def test_inner_loop_beats_the_best_plain_ascent():
    curvatures = torch.logspace(0, 3, 30, dtype=torch.float64)
    block = fista.Block(torch.ones(30, dtype=torch.float64), None, None)
    found = fista.ascend([block], lambda y: [-curvatures * y[0]], 200, None).y[0]
    plain = (1 - 2 / 1001 * curvatures) ** 200
    assert found.norm() < 0.1 * plain.norm()


def test_middle_loop_damps_a_game_that_otherwise_circles():
    def distance(weight):
        x, y = (vector(1.0).requires_grad_() for _ in range(2))
        optimizer = FALOptimizer(
            [x],
            [{"params": [y], "lr": 0.1}],
            lr=0.1,
            base=SGD,
            inner_steps=1,
            proximal_weight=weight,
        )
        run(optimizer, lambda: (x * y).sum(), 400)
        return max(abs(x.item()), abs(y.item()))

    assert distance(0.0) > 0.9
    assert distance(0.004) < 0.8
    assert distance(0.1) < 0.01


def test_middle_loop_follows_its_plain_twin():
    x = vector(3.0).requires_grad_()
    optimizer = FALOptimizer(
        [{"params": [x], "prox": prox.L1(0.2)}], lr=0.1, base=SGD, proximal_weight=0.05
    )
    optimizer.add_constraint(lambda: x - 100)
    twin = 3.0
    for step in range(45):
        anchor = twin if step % 20 == 0 else anchor  # noqa: F821
        twin = 0.95 * (twin - 0.1 * (0.1 * twin + 0.2)) + 0.05 * anchor
        optimizer.step(lambda: 0.05 * x.square().sum())
    assert x.item() == pytest.approx(twin, abs=1e-12)


@pytest.mark.parametrize("operator", [prox.L1(0.5), prox.Simplex(), prox.L2Ball(1.0)], ids=repr)
def test_adam_settles_where_the_prox_says(operator):
    target, x = vector(2.0, 0.3, -0.1, 1.5), torch.zeros(4, dtype=torch.float64, requires_grad=True)
    optimizer = FALOptimizer([{"params": [x], "prox": operator}], lr=0.03)
    run(optimizer, lambda: (x - target).square().sum() / 2, 400)
    expected = operator(target, 1.0)
    assert x.tolist() == pytest.approx(expected.tolist(), abs=1e-4)
    assert torch.equal(x == 0, expected == 0)


def test_multiplier_does_not_wind_up_on_the_way_to_a_distant_bound():
    x = vector(4.0).requires_grad_()
    optimizer = FALOptimizer([x], lr=0.01)
    optimizer.add_constraint(lambda: x, name="c")
    path = []
    for _ in range(1500):
        optimizer.step(lambda: -0.01 * x.sum())
        path.append(x.item())
    assert min(path) > -0.3
    assert abs(path[-1]) < 0.05


def test_a_noisy_active_bound_ends_tight():
    x = vector(2.0).requires_grad_()
    optimizer = FALOptimizer([x], lr=0.02, base=SGD)
    optimizer.add_constraint(lambda: x - 1 + 0.3 * torch.randn(()), name="c")
    run(optimizer, lambda: (x - 2).square().sum() / 2, 1500)
    assert x.item() == pytest.approx(1.0, abs=0.08)
    assert optimizer.multipliers["c"].item() == pytest.approx(1.0, abs=0.4)
    assert "violated" not in optimizer.constraint_report()


def test_inequality_multipliers_never_go_negative():
    x = vector(0.0).requires_grad_()
    optimizer = FALOptimizer([x])
    optimizer.add_constraint(lambda: x + 3 * torch.randn(50) - 0.1, name="c")
    for _ in range(200):
        optimizer.step(x.sum)
        assert optimizer.multipliers["c"].min() >= 0
    assert optimizer.multipliers["c"].max() > 0


@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_a_constraints_units_do_not_matter(noise):
    def outcome(unit):
        torch.manual_seed(0)
        x = vector(2.0).requires_grad_()
        optimizer = FALOptimizer([x], lr=0.02)
        optimizer.add_constraint(lambda: unit * (x - 1 + noise * torch.randn(())), name="c")
        run(optimizer, lambda: (x - 2).square().sum(), 150)
        return x.item(), unit * optimizer.multipliers["c"].item()

    for unit in (2.0**-14, 2.0**14):
        assert outcome(unit) == pytest.approx(outcome(1.0), rel=1e-9)


def test_an_entry_that_stands_still_among_noisy_ones_is_not_trusted():
    def multiplier(noise):
        x = vector(0.0).requires_grad_()
        optimizer = FALOptimizer([x], lr=0.0)
        values = lambda: x + 0.5 + noise * torch.randn(5) * (torch.arange(5) > 0)
        optimizer.add_constraint(values, name="c")
        run(optimizer, x.sum, 100)
        return optimizer.multipliers["c"][0]

    assert multiplier(0.15) < 0.2 * multiplier(0.0)
