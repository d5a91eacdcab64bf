import math

import cvxpy
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from minimax_torch import prox

# Each operator with its term, and its constraints, in CVXPY.
CASES = {
    "box": (prox.Box(-0.5, 1.0), lambda z: (0, [z >= -0.5, z <= 1])),
    "l2_ball": (prox.L2Ball(1.5), lambda z: (0, [cvxpy.norm(z, "fro") <= 1.5])),
    "l2_ball_rows": (prox.L2Ball(1.0, dim=1), lambda z: (0, [cvxpy.norm(z, 2, axis=1) <= 1])),
    "l1_ball": (prox.L1Ball(2.0), lambda z: (0, [cvxpy.sum(cvxpy.abs(z)) <= 2])),
    "simplex": (prox.Simplex(), lambda z: (0, [z >= 0, cvxpy.sum(z) == 1])),
    "simplex_columns": (
        prox.Simplex(2.0, dim=0),
        lambda z: (0, [z >= 0, cvxpy.sum(z, axis=0) == 2]),
    ),
    "l1": (prox.L1(0.7), lambda z: (0.7 * cvxpy.sum(cvxpy.abs(z)), [])),
    "group_lasso": (
        prox.GroupLasso(2.0, dim=1),
        lambda z: (2 * cvxpy.sum(cvxpy.norm(z, 2, axis=1)), []),
    ),
    "squared_l2": (prox.SquaredL2(3.0), lambda z: (1.5 * cvxpy.sum_squares(z), [])),
    "projection": (prox.Projection(torch.relu_), lambda z: (0, [z >= 0])),
}
matrices = st.lists(st.integers(-300, 300), min_size=6, max_size=6).map(
    lambda values: torch.tensor(values, dtype=torch.float64).view(2, 3) / 100
)
each_operator = pytest.mark.parametrize("operator", [c[0] for c in CASES.values()], ids=CASES)


@pytest.mark.parametrize("name", CASES)
def test_matches_cvxpy(name):
    operator, describe = CASES[name]
    point, z = 2 * torch.randn(2, 3, dtype=torch.float64), cvxpy.Variable((2, 3))
    term, limits = describe(z)
    best = cvxpy.Problem(
        cvxpy.Minimize(term + cvxpy.sum_squares(z - point.numpy())), limits
    ).solve()
    found = operator(point, 0.5)
    torch.testing.assert_close(found, torch.tensor(z.value), atol=1e-3, rtol=0)
    assert float(operator.value(found) + (found - point).square().sum()) == pytest.approx(
        best, abs=1e-4
    )


@each_operator
@given(first=matrices, second=matrices)
def test_is_firmly_nonexpansive_and_leaves_its_argument(operator, first, second):
    kept = first.clone()
    change = operator(first, 0.5) - operator(second, 0.5)
    assert change.square().sum() <= (change * (first - second)).sum() + 1e-12
    assert torch.equal(first, kept)


@each_operator
@given(start=matrices, gradient=matrices)
def test_distance_against_the_gradient_mappings_limit(operator, start, gradient):
    point = operator(start, 0.5)
    limit = float((point - operator(point - 1e-8 * gradient, 1e-8)).norm()) / 1e-8
    assert float(prox.Operator.distance(operator, point, gradient)) >= limit - 1e-3
    if type(operator).distance is not prox.Operator.distance:
        assert float(operator.distance(point, gradient)) == pytest.approx(limit, abs=1e-3)


@each_operator
@given(start=matrices)
def test_the_generic_bound_vanishes_at_a_stationary_point(operator, start):
    point = operator(start, 0.5)
    assert prox.Operator.distance(operator, point, (point - start) / 0.5) < 1e-7


@pytest.mark.parametrize(
    "make",
    [
        lambda: prox.Box(1, 0),
        lambda: prox.Box(math.nan, 0),
        lambda: prox.L2Ball(-1),
        lambda: prox.L1("1"),
        lambda: prox.Simplex(0),
    ],
)
def test_bad_settings_are_refused(make):
    with pytest.raises(ValueError, match="must be|needs"):
        make()


def test_a_box_follows_limits_that_are_assigned_or_changed_in_place():
    box, point = prox.Box(0, 1), torch.tensor([5.0], dtype=torch.float64)
    assert box(point) == 1
    box.high = torch.tensor(2.0)
    assert box(point) == 2
    box.high += 1
    assert box(point) == 3
