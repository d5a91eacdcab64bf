"""`solve` on problems that tempt it to a wrong verdict. Answers are closed forms."""

import math
import warnings

import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import KNOWN, vector

from minimax_torch import Constants, FALOptimizer, prox

POSITIVE = prox.Box(0, math.inf)


def variable(*values):
    return vector(*values).requires_grad_()


@pytest.mark.parametrize("start", [100.0, -1e4])
@pytest.mark.parametrize("bound", [lambda x: x**4 - 1, lambda x: (x * x - 1) * (1 + x * x) ** 3])
def test_a_far_start_is_not_called_infeasible(start, bound):
    x = variable(start)
    optimizer = FALOptimizer([x])
    optimizer.add_constraint(lambda: bound(x))
    assert optimizer.solve(lambda: (x - 3).square().sum()).converged
    assert x.item() == pytest.approx(1, abs=1e-5)


def test_a_local_minimum_of_the_violation_is_no_evidence():
    x = variable(1.0)
    optimizer = FALOptimizer([x])
    optimizer.add_constraint(lambda: x**3 - 3 * x + 2.5, equality=True)  # its one root is below -2
    assert optimizer.solve(lambda: (x - 1).square().sum()).converged
    assert x.item() == pytest.approx(scipy.optimize.brentq(lambda v: v**3 - 3 * v + 2.5, -3, 0))


@settings(max_examples=40)
@given(
    name=st.sampled_from(
        ["coupled", "nonlinear_coupled", "hs6", "hs35", "hs71", "linear_on_a_disc"]
    ),
    powers=st.tuples(
        st.integers(-12, 12), st.integers(-9, 9), st.integers(-3, 6), st.integers(-16, 0)
    ),
    dtype=st.sampled_from([torch.float64, torch.float32]),
)
def test_any_scale_start_and_tolerance_ends_in_a_true_verdict(name, powers, dtype):
    f_scale, c_scale, reach, tol = (10.0**power for power in powers)
    optimizer, closure, x, _ = KNOWN[name].build(dtype, f_scale, c_scale)
    x.data += reach * torch.randn_like(x)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = optimizer.solve(closure, tol=tol, max_evaluations=300)
    largest = [max(row[key] for key in result.kkt) for row in result.history]
    assert result.status != "infeasible"
    assert largest[-1] <= (tol if result.converged else min(largest))
    assert result.value == pytest.approx(closure().item(), rel=1e-5)


@pytest.mark.parametrize("start", [0.2, 5.0, 300.0])
@pytest.mark.parametrize("money", [1.0, 0.05])
def test_the_price_does_not_fall_to_where_demand_is_infinite(start, money):
    price, amount = variable(start), variable(1.0)
    optimizer = FALOptimizer(*([{"params": [v], "prox": POSITIVE}] for v in (price, amount)))
    optimizer.add_adversary_constraint(lambda: price * amount - money)
    assert optimizer.solve(lambda: (price + money * amount.log()).sum()).converged
    assert price.item() == pytest.approx(money, abs=1e-4)


@pytest.mark.parametrize("radius", [0.1, 2.0, 9.0])
@pytest.mark.parametrize("start", ["uniform", "corner"])
@pytest.mark.parametrize(("count", "highest"), [(10, 1), (10, 3), (30, 3), (60, 1)])
def test_a_kl_ball_gives_its_tilted_distribution(radius, start, count, highest):
    losses, x = torch.linspace(0, highest, count, dtype=torch.float64), variable(1.0)
    y = (losses * 0 + (1 / count if start == "uniform" else losses == 0)).requires_grad_()
    optimizer = FALOptimizer([x], [{"params": [y], "prox": prox.Simplex()}])
    optimizer.add_adversary_constraint(lambda: torch.xlogy(y, count * y).sum() - radius)
    result = optimizer.solve(lambda: x @ x + y @ losses, max_evaluations=3000)
    dual = scipy.optimize.minimize_scalar(
        lambda t: float(t * (radius + (losses / t).logsumexp(0) - math.log(count))),
        bounds=(1e-9, 50),
        options={"xatol": 1e-10},
    )
    assert result.converged
    assert result.value == pytest.approx(dual.fun, abs=1e-5)


def test_an_entropy_on_x_gives_the_softmax():
    costs, x = torch.linspace(0, 20, 8, dtype=torch.float64), variable(*[1 / 8] * 8)
    optimizer = FALOptimizer([{"params": [x], "prox": prox.Simplex()}])
    assert optimizer.solve(lambda: x @ (costs + x.log())).converged
    torch.testing.assert_close(x.log(), (-costs).log_softmax(0), atol=1e-5, rtol=0)


def test_an_equality_on_the_adversary_may_take_a_negative_multiplier():
    x, y = variable(0.0), variable(0.0, 0.0)
    optimizer = FALOptimizer([x], [y])
    optimizer.add_adversary_constraint(lambda: y.sum() - 2, name="sum", equality=True)
    result = optimizer.solve(lambda: (x - 1).square().sum() - y @ y / 2)
    assert result.converged
    assert [*y.tolist(), result.multipliers["sum"].item()] == pytest.approx([1, 1, -1], abs=1e-5)


def test_rtol_serves_an_objective_of_any_size():
    optimizer, closure, x, _ = KNOWN["hs35"].build(f_scale=1e14)
    assert optimizer.solve(closure, rtol=1e-8).converged
    assert x.tolist() == pytest.approx(KNOWN["hs35"].x, abs=1e-5)


def test_a_callback_sees_each_point_and_it_or_the_clock_can_stop():
    optimizer, closure, *_ = KNOWN["rosenbrock"].build()
    seen = []

    def callback(row):
        seen.append((row["value"], closure().item()))
        return len(seen) == 5

    with pytest.warns(RuntimeWarning, match="callback"):
        assert optimizer.solve(closure, callback=callback).status == "stopped"
    assert len(seen) == 5 and all(told == found for told, found in seen)
    with pytest.warns(RuntimeWarning, match="max_seconds"):
        assert optimizer.solve(closure, max_seconds=1e-9).evaluations == 1


def test_the_printed_method_estimates_the_constraint_constants_that_are_left_out():
    x = variable(0.0)
    optimizer = FALOptimizer([{"params": [x], "prox": prox.Box(-2, 2)}])
    optimizer.add_constraint(lambda: 3 * (x - 1))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        constants = Constants(smoothness=2.0, epsilon=0.5)
        optimizer.solve(
            lambda: (x - 2).square().sum(), method="paper", constants=constants, tol=0.5
        )
    assert x.item() == pytest.approx(1, abs=0.1)
