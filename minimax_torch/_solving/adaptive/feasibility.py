"""Feasibility restoration: minimizes a player's violation alone."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from ..kkt import Duals, Point
from ..problem import Problem, Steps, random_direction
from ..status import Status, Stop
from .lbfgs import Iterate
from .line_search import LineSearch
from .preconditioner import quasi_newton
from .scales import Scales
from .tuning import RESTORATION


def feasible_point(
    problem: Problem,
    stalled: Point,
    start: Point,
    of_x: bool,
    scales: Scales,
    generator: torch.Generator,
) -> Steps[Tensor | None]:
    """Return the player's variables at a feasible point, or None if the search shows nothing.

    The verdict `infeasible` needs evidence: a stationary point of the violation, at which it is
    not zero, and no start that leads to a feasible point. For convex constraints that is a proof.
    """
    evidence = False
    for vector in _starts(problem, stalled, start, of_x, generator):
        end, stationary = yield from _descend(problem, stalled, vector, of_x, scales)
        if problem.is_feasible(end, of_x):
            return end.side(of_x).vector
        evidence |= stationary
    if evidence:
        raise Stop(Status.INFEASIBLE)
    return None


def _starts(
    problem: Problem, stalled: Point, start: Point, of_x: bool, generator: torch.Generator
) -> Iterator[Tensor]:
    here, term = stalled.side(of_x).vector, problem.term(of_x)
    yield from (here, start.side(of_x).vector)
    for k in range(RESTORATION.directions):
        reach = RESTORATION.reach_growth**k * problem.size(stalled, of_x)
        direction = reach * random_direction(here, generator)
        yield from (term.moved(here, direction, sign, 0.0) for sign in (1.0, -1.0))


def _descend(
    problem: Problem, stalled: Point, vector: Tensor, of_x: bool, scales: Scales
) -> Steps[tuple[Point, bool]]:
    """Return where the descent ends, and whether that is a stationary point of the violation."""
    term, floor = problem.term(of_x).domain(), problem.floor(of_x)
    duals = list(problem.fixed_duals(torch.zeros_like(stalled.c), torch.zeros_like(stalled.d)))
    # With these penalties the value is half the squared distance to the linearized bounds.
    own = Duals(torch.zeros_like(floor), scales.gradient_norms**-2, floor)
    duals[0 if of_x else 1] = own

    def evaluate(vector: Tensor, *_: object) -> Steps[Iterate]:
        x, y = stalled.replacing(of_x, vector)
        point = yield from problem.query(x, y, duals[0], duals[1], objective=False)
        side = point.side(of_x)
        value = own.term(side.values, side.multiplier)
        return Iterate(point, vector, value, side.gradient, term.distance(vector, side.gradient))

    first = yield from evaluate(vector)
    if not first.point.is_finite():
        return first.point, False
    model = quasi_newton(term, vector, 1.0, scales.jacobian, of_x)
    search, rounding = LineSearch(model, first, own, magnitude=0.0), torch.finfo(vector.dtype).eps
    # There is no cap on the steps: a slow descent is no evidence, and the budget bounds it.
    while not problem.is_feasible(search.current.point, of_x):
        stagnant = search.stagnant_steps >= RESTORATION.patience
        if stagnant or (yield from search.step(evaluate, RESTORATION.trials)) is None:
            break
    at = search.current
    distance = at.value**0.5
    stationary = search.best.residual <= RESTORATION.stationary * rounding**0.5 * distance
    return at.point, stationary and distance > problem.resolution(at.point, of_x)
