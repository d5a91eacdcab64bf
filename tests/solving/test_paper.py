import dataclasses
import math

import pytest
import torch
from problems import COUPLED, matrix_game, vector

from minimax_torch import Constants, FALOptimizer, prox
from minimax_torch._solving.paper import accelerated, proximal_point
from minimax_torch._solving.term import Term

pytestmark = pytest.mark.filterwarnings("ignore:solve.. did not converge")


def box(size, radius):
    return Term([torch.Size([size])], [prox.Box(-radius, radius)])


@pytest.mark.parametrize("radius", [10.0, 0.1])
def test_algorithm_3_finds_the_closed_form_saddle_point(radius):
    # Separable, with h = x^2 + x y - y^2 / 2 + a x in each coordinate. Then y = x, and x = -a / 3.
    a = vector(1.5, -0.24)
    x, y = accelerated.find_saddle_point(
        lambda x, y: (2 * x + y + a, x - y),
        box(2, radius),
        box(2, radius),
        0 * a,
        0 * a,
        sigma_x=2.0,
        sigma_y=1.0,
        smoothness=2.31,
        tol=1e-8,
    )
    expected = (-a / 3).clamp(-radius, radius).tolist()
    assert x.tolist() == pytest.approx(expected, abs=1e-8)
    assert y.tolist() == pytest.approx(expected, abs=1e-8)


def test_algorithm_1_keeps_the_bounds_of_theorem_1():
    # h = -x^2 / 2 + x y / 2 - y^2 / 2 on [-1, 1]^2 has the max-function -3 x^2 / 8.
    smooth, sigma, tol, first, calls = 1.5, 1.0, 0.05, 0.025, []
    start, lowest, h_low, diameter = -3 / 8 * 0.3**2, -3 / 8, -1.5, 2.0

    def gradient(x, y):
        calls.append(1)
        return y / 2 - x, x / 2 - y

    path = list(
        proximal_point.iterates(
            gradient,
            box(1, 1),
            box(1, 1),
            vector(0.3),
            vector(0.0),
            smoothness=smooth,
            concavity=sigma,
            diameter_y=diameter,
            tol=tol,
            first_inner_tol=first,
        )
    )
    alpha = min(1, math.sqrt(8 * sigma / smooth))
    delta = (2 + 1 / alpha) * smooth * diameter**2 + max(
        2 * sigma, alpha * smooth / 4
    ) * diameter**2
    rounds = math.ceil(
        (16 * (start - lowest) * smooth + 32 * first**2 * (1 + (smooth / sigma) ** 2)) / tol**2 - 1
    )
    inside = 4 * max(1 / (2 * smooth), min(1 / (2 * sigma), 4 / (alpha * smooth)))
    inside *= delta + 2 / alpha * (lowest - h_low + smooth * diameter**2)
    inside *= (9 * smooth**2 / min(smooth, sigma) + 3 * smooth) ** 2 / first**2
    work = 3397 * 2 * ((rounds + 1) * (math.log(inside) + 1) + 2 * rounds * math.log(rounds + 1))
    x, y = path[-1]
    assert len(path) <= rounds + 1
    assert len(calls) <= work
    assert -3 / 8 * x.item() ** 2 <= start + 2 * first**2 * (1 / smooth + smooth / sigma**2)
    assert x.item() == 1
    assert abs(x / 2 - y) <= tol
    # Sharper than the theorem: the first subproblem's exact answer is 2 L x0 / (2 L - 3 / 4).
    assert path[0][0].item() == pytest.approx(0.4, abs=first)


def boxed_coupled():
    return dataclasses.replace(COUPLED, p=prox.Box(-1, 1), q=prox.Box(-1, 1)).build()


CONSTANTS = Constants(smoothness=2.31, concavity=1.0, c_lipschitz=1.0, d_lipschitz=2**0.5)


def test_algorithm_2_approaches_the_known_kkt_point():
    # Both constraints are active at x = y = 0, where stationarity gives the multipliers.
    known = dataclasses.replace(
        COUPLED,
        p=prox.Box(-1, 1),
        q=prox.Box(-1, 1),
        x0=(0.2,),
        c=lambda x: x,
        d=lambda x, y: x / 4 + y,
        f=lambda x, y: (x * x - y * y + 2 * y - x).sum(),
    )
    optimizer, closure, x, y = known.build()
    constants = Constants(
        smoothness=2.0, concavity=2.0, c_lipschitz=1.0, d_lipschitz=1.04, tau=0.125
    )
    result = optimizer.solve(closure, method="paper", tol=0.125, constants=constants)
    assert (x.item(), y.item()) == pytest.approx((0, 0), abs=0.15)
    assert result.multipliers["c"].item() == pytest.approx(1.5, abs=0.3)
    assert result.multipliers["d"].item() == pytest.approx(2.0, abs=0.3)
    assert result.converged == (max(result.kkt.values()) <= 0.125)


def test_a_binding_safeguard_leaves_a_violation_that_is_not_called_converged():
    x = vector(0.0).requires_grad_()
    optimizer = FALOptimizer([{"params": [x], "prox": prox.Box(-3, 3)}])
    optimizer.add_constraint(lambda: x, name="c")
    constants = Constants(smoothness=0.1, c_lipschitz=1.0, safeguard=1.0)
    result = optimizer.solve(lambda: -3 * x.sum(), method="paper", tol=0.5, constants=constants)
    assert result.status == "schedule_ended"
    last, returned = result.history[-2:]
    assert last["feasibility_x"] == pytest.approx((3 - 1) / 2, abs=0.2)  # (3 - safeguard) / rho
    unprojected = last["complementarity_x"] / last["feasibility_x"]
    assert unprojected == pytest.approx(3, abs=0.4)
    assert x.item() == returned["feasibility_x"]
    assert max(result.kkt.values()) < last["complementarity_x"]  # an earlier point was better


def test_restart_point_is_found_or_checked():
    optimizer, closure, x, _ = boxed_coupled()
    wrong = dataclasses.replace(CONSTANTS, feasible_point=[vector(1.0)])
    with pytest.raises(ValueError, match="feasible_point violates"):
        optimizer.solve(closure, method="paper", tol=0.01, constants=wrong)
    optimizer.add_constraint(lambda: 2 - x)
    constants = dataclasses.replace(CONSTANTS, c_lipschitz=2**0.5)
    assert (
        optimizer.solve(closure, method="paper", tol=0.01, constants=constants).status
        == "infeasible"
    )


def test_a_merely_concave_adversary_with_estimated_constants():
    optimizer, closure, x, y, payoffs = matrix_game(2, 2, seed=0)
    result = optimizer.solve(closure, method="paper", tol=0.1)
    assert result.converged
    assert (x @ payoffs).max() - (payoffs @ y).min() < 0.2


def test_estimated_constants_are_safe_and_close():
    optimizer, closure, x, _ = boxed_coupled()
    found = optimizer.estimate_constants(closure)
    for name in ("smoothness", "c_lipschitz", "d_lipschitz"):
        assert 1 <= getattr(found, name) / getattr(CONSTANTS, name) <= 1.3
    assert 0.75 <= found.concavity <= 1
    assert found.c_smoothness < 1e-6
    assert x.item() == 0
