"""`solve` on networks and grids: conditioning, units and verdicts. CVXPY gives the answers."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from problems import Dispatch, Interdiction, ladder, vector, zeros

from minimax_torch import FALOptimizer, prox
from minimax_torch._solving.adaptive import preconditioner, tuning


def least_cost(grid):
    output, angles = cp.Variable(3, nonneg=True), cp.Variable(len(grid.angles))
    flows = grid.by_angle.numpy() @ angles
    balance = grid.sites.numpy() @ output - grid.load == grid.leaving.numpy() @ flows
    cost = grid.price.numpy() @ output + cp.sum_squares(output)
    limits = [balance, cp.abs(flows) <= grid.limit, output <= 2]
    return cp.Problem(cp.Minimize(cost), limits).solve(cp.CLARABEL)


@pytest.mark.parametrize(("power", "money"), [(1, 1), (1e4, 1), (1e-2, 1e3)])
def test_power_flow_in_angles_converges_in_any_units(power, money):
    grid = Dispatch(40, power, money)
    result = grid.optimizer.solve(grid.closure, max_evaluations=300)
    assert result.converged
    assert result.value / money == pytest.approx(least_cost(grid), rel=1e-5)
    assert grid.optimizer.certificate(grid.closure) == pytest.approx(result.kkt, abs=1e-8)


def test_a_grid_that_cannot_meet_its_load_is_infeasible():
    grid = Dispatch(12, power=100, demand=2.1)
    assert least_cost(grid) == np.inf
    with pytest.warns(RuntimeWarning, match="infeasible"):
        assert grid.optimizer.solve(grid.closure, max_evaluations=3000).status == "infeasible"


def test_a_slow_search_for_a_feasible_point_is_no_evidence():
    # A ball rules the preconditioner out, and second differences have a condition number of 4,000.
    x = zeros(100)
    optimizer = FALOptimizer([{"params": [x], "prox": prox.L2Ball(1e3)}])
    optimizer.add_constraint(
        lambda: torch.nn.functional.pad(x, (1, 1)).diff(n=2) + 1e-2, equality=True
    )
    with pytest.warns(RuntimeWarning, match="budget"):
        assert optimizer.solve(lambda: x @ x, max_evaluations=1500).status == "budget_spent"


def test_path_interdiction_reaches_the_linear_programs_optimum():
    leaving, supply = ladder(60), vector(1, *[0] * 58, -1)
    length = 1 + 9 * torch.rand(leaving.shape[1], dtype=torch.float64)
    x, y = zeros(len(length)), zeros(len(length))
    optimizer = FALOptimizer(*([{"params": [v], "prox": prox.Box(0, np.inf)}] for v in (x, y)))
    optimizer.add_constraint(lambda: x.sum() - 15)
    optimizer.add_adversary_constraint(lambda: leaving @ y - supply, equality=True)
    result = optimizer.solve(lambda: -(length + x) @ y, max_evaluations=2000)
    potential, delay = cp.Variable(60), cp.Variable(len(x), nonneg=True)
    limits = [leaving.numpy().T @ potential <= length.numpy() + delay, cp.sum(delay) <= 15]
    longest = cp.Problem(cp.Maximize(supply.numpy() @ potential), limits).solve(cp.CLARABEL)
    assert result.converged
    assert -result.value == pytest.approx(longest, rel=1e-5)


def congested(units=(1.0,) * 6):
    return Interdiction(6, budget=0.1, demand=2.0, units=units)


def path_of(problem, steps=6):
    """Return the first accepted points, in common units."""
    (ux, uy, *_), points = problem.units, []

    def callback(row):
        points.append(torch.cat((problem.x / ux, problem.y / uy)).detach())
        return len(points) == steps

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.optimizer.solve(problem.closure, tol=1e-20, callback=callback)
    assert any(point[: len(problem.x)].any() for point in points)
    return torch.stack(points)


@settings(max_examples=8, phases=[Phase.generate])
@given(powers=st.tuples(*[st.integers(-4, 4)] * 6))
def test_the_iterates_do_not_depend_on_any_unit(powers):
    found = path_of(congested([10.0**power for power in powers]))
    torch.testing.assert_close(found, path_of(congested()), atol=1e-6, rtol=0)


def test_each_unit_leaves_the_answer_and_about_the_cost():
    plain = congested()
    expected = plain.optimizer.solve(plain.closure)
    for units in 1 + 999 * np.eye(6):  # `tol` is absolute, so these ask for three more digits
        problem = congested(units.tolist())
        result = problem.optimizer.solve(problem.closure, max_evaluations=2 * expected.evaluations)
        assert result.converged
        assert result.value / units[2] == pytest.approx(expected.value, rel=1e-6)


def test_a_product_of_x_and_y_is_not_taken_for_affine():
    x, y = vector(1.0).requires_grad_(), zeros(2)
    optimizer = FALOptimizer([{"params": [x], "prox": prox.Box(0.5, 4)}], [y])
    optimizer.add_adversary_constraint(lambda: torch.cat((x * y, y.sum()[None])) - vector(1, 1, 9))
    # y = 1 / x, so the max-function is x + 8 / x - 2 / x^2.
    result = optimizer.solve(lambda: x.sum() + (4 - y) @ y)
    best = scipy.optimize.brentq(lambda v: 1 - 8 / v**2 + 4 / v**3, 1, 4)
    assert result.converged
    assert x.item() == pytest.approx(best, abs=1e-5)


@settings(max_examples=15)
@given(seed=st.integers(0, 10**6))
def test_the_preconditioned_step_minimizes_its_model(seed):
    rng = np.random.default_rng(seed)
    root, jacobian, gradient, margin = (rng.normal(size=s) for s in ((5, 5), (4, 5), 5, 4))
    hessian, penalty, high = root @ root.T + np.eye(5), rng.uniform(1, 50, 4), rng.uniform(0, 1, 5)
    s = cp.Variable(5)
    rows = jacobian @ s
    terms = cp.square(cp.pos(margin + cp.multiply(penalty, rows))) @ (0.5 / penalty)
    model = gradient @ s + cp.quad_form(s, hessian) / 2 + terms - margin.clip(0) @ rows
    cp.Problem(cp.Minimize(model), [s >= 0, s <= high]).solve(cp.CLARABEL)
    with np.errstate(all="ignore"):
        found = preconditioner._minimize_model(
            gradient, hessian, jacobian, penalty, margin, 0 * high, high
        )
    assert found == pytest.approx(s.value, abs=1e-3)


def test_tuning_constants_are_checked():
    with pytest.raises(ValueError, match="progress must lie between"):
        tuning.Penalty(progress=2.0)
