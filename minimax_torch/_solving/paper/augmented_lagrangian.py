"""Algorithm 2: the first-order augmented Lagrangian method."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._tensors import flatten
from ..concavity import require_concave
from ..kkt import Duals, Point
from ..problem import Problem, finish
from ..status import Status, Stop
from . import proximal_point
from .constants import Constants, penalty_smoothness

MIN_EPSILON = 10  # in rounding errors of the gradient
FEASIBILITY_MARGIN = 1e-6  # lets a given point violate c by exactly sqrt(epsilon)
STATIONARY = 1e-5  # a projected gradient below this share of the violation cannot remove it


def solve(problem: Problem, duals_c: Duals, duals_d: Duals, constants: Constants) -> None:
    """Run to the end of the schedule. Without constraints, that is Algorithm 1 alone."""
    point, epsilon = problem.accepted, constants.epsilon or problem.tolerance.objective
    if len(point.y) and not constants.concavity and not math.isfinite(constants.diameter_y):
        raise ValueError("With a concavity of zero, the constants need a finite diameter_y.")
    if epsilon < MIN_EPSILON * torch.finfo(point.x.dtype).eps * float(point.gradient_x.norm()):
        raise Stop(Status.PRECISION_LIMIT)
    if len(point.c) or len(point.d):
        point = _run_schedule(problem, duals_c, duals_d, constants, epsilon)
    else:
        duals, smoothness = (duals_c, duals_d), constants.smoothness
        point = _subproblem(problem, point.x, point.y, duals, constants, smoothness, epsilon)
    if problem.tolerance.met_by(problem.residuals(point)):
        generator = torch.Generator("cpu").manual_seed(0)
        finish(require_concave(problem, point, constants.concavity, generator))


def _run_schedule(
    problem: Problem, duals_c: Duals, duals_d: Duals, constants: Constants, epsilon: float
) -> Point:
    point = problem.accepted
    x_feasible = _nearly_feasible(problem, duals_c, duals_d, constants, math.sqrt(epsilon))
    lambda_x, lambda_y = _safeguarded(duals_c.multiplier, constants.safeguard), duals_d.multiplier
    for k in itertools.count():
        epsilon_k = constants.tau**k
        rho = 1 / epsilon_k
        duals = (
            replace(duals_c, multiplier=lambda_x, penalty=torch.full_like(lambda_x, rho)),
            replace(duals_d, multiplier=lambda_y, penalty=torch.full_like(lambda_y, rho)),
        )
        x = point.x
        if len(point.c):  # 2
            restart = problem.evaluate(x_feasible, point.y, *duals)
            if _lagrangian_x(problem, point, duals[0]) > _lagrangian_x(problem, restart, duals[0]):
                x = x_feasible
        smoothness = constants.lagrangian_smoothness(
            rho, float(lambda_x.norm()), float(lambda_y.norm())
        )
        point = _subproblem(problem, x, point.y, duals, constants, smoothness, epsilon_k)  # 3
        lambda_x, lambda_y = (
            _safeguarded(point.multiplier_c, constants.safeguard),
            point.multiplier_d,
        )  # 4
        if epsilon_k <= epsilon:  # 5
            break
    return point


def _subproblem(
    problem: Problem,
    x: Tensor,
    y: Tensor,
    duals: tuple[Duals, Duals],
    constants: Constants,
    smoothness: float,
    tol: float,
) -> Point:
    last = problem.accepted

    def gradient(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        nonlocal last
        last = problem.evaluate(x, y, *duals)
        return last.gradient_x, last.gradient_y

    for _ in proximal_point.iterates(
        gradient,
        problem.p,
        problem.q,
        x,
        y,
        smoothness=smoothness,
        concavity=constants.concavity if len(y) else smoothness,
        diameter_y=constants.diameter_y,
        tol=tol,
        first_inner_tol=tol / 2,
    ):
        problem.accept(last, *duals)  # with the multipliers before the safeguard
    return last


def _lagrangian_x(problem: Problem, point: Point, duals: Duals) -> float:
    """Return the paper's L_x, less q(y), which is the same on both sides of step 2."""
    return point.f + problem.p.value(point.x) + duals.term(point.c, duals.estimate(point.c))


def _safeguarded(multiplier: Tensor, radius: float) -> Tensor:
    return multiplier * min(1.0, radius / (float(multiplier.norm()) or 1.0))


def _nearly_feasible(
    problem: Problem, duals_c: Duals, duals_d: Duals, constants: Constants, slack: float
) -> Tensor:
    """Return the given restart point, or find one by projected gradient on |[c(x)]_+|^2 / 2."""
    x, y = problem.accepted.x, problem.accepted.y
    if not len(duals_c.multiplier):
        return x
    if constants.feasible_point is not None:
        given = flatten([part.detach() for part in constants.feasible_point])
        if given.shape != x.shape:
            raise ValueError(
                "feasible_point must list one tensor for each tensor of x, of its shape."
            )
        x = problem.p.prox(given.to(x), 0.0)
    zero_c, zero_d = (duals.fixed(0 * duals.multiplier) for duals in (duals_c, duals_d))
    unit_penalty = replace(zero_c, penalty=zero_c.penalty + 1)
    step = 1 / (penalty_smoothness(constants, "c", 1.0, 0.0) or 1.0)
    while True:
        point = problem.evaluate(x, y, unit_penalty, zero_d)
        if not point.is_finite():
            raise Stop(Status.NON_FINITE)
        violation = float(point.multiplier_c.norm())
        if violation <= slack * (1 + FEASIBILITY_MARGIN):
            return x
        if constants.feasible_point is not None:
            raise ValueError(
                f"feasible_point violates the constraints by {violation:.3g}, more than "
                f"sqrt(epsilon) = {slack:.3g}. Leave it out to have one found."
            )
        # The oracle differentiates f too, so the violation's gradient is a difference of two calls.
        gradient = point.gradient_x - problem.evaluate(x, y, zero_c, zero_d).gradient_x
        x, before = problem.p.prox(x - step * gradient, 0.0), x
        if (x - before).norm() <= STATIONARY * violation * math.sqrt(step):
            raise Stop(Status.INFEASIBLE)
