"""Minimizes a player's violation alone: the evidence for calling its constraints infeasible."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from ..kkt import Duals, Point
from ..problem import Problem, random_direction
from .lbfgs import LBFGS
from .line_search import Iterate, LineSearch
from .scales import View
from .tuning import RESTORATION

REACHES = (1.0, 3.0, 10.0)  # of further starts, in multiples of the point's size


def feasible_point(
    problem: Problem,
    stalled: Point,
    start: Point,
    of_x: bool,
    gradient_norms: Tensor,
    generator: torch.Generator,
) -> Tensor | None:
    """Return the player's variables at a feasible point, or None if no start leads to one."""
    for vector in _starts(problem, stalled, start, of_x, generator):
        found = _descend(problem, stalled, vector, of_x, gradient_norms)
        if found is not None:
            return found
    return None


def _starts(
    problem: Problem, stalled: Point, start: Point, of_x: bool, generator: torch.Generator
) -> Iterator[Tensor]:
    here, first = (View.of(point, of_x).vector for point in (stalled, start))
    yield from (here, first)
    reach, term = max(1.0, float(here.norm())), problem.p if of_x else problem.q
    for multiple in REACHES:
        direction = multiple * reach * random_direction(here, generator)
        yield from (term.moved(here, direction, sign, 0.0) for sign in (1.0, -1.0))


def _descend(
    problem: Problem, stalled: Point, vector: Tensor, of_x: bool, gradient_norms: Tensor
) -> Tensor | None:
    term, floor = (problem.p, problem.floors[0]) if of_x else (problem.q, problem.floors[1])
    term, wanted = term.domain(), getattr(problem.tolerance, f"feasibility_{'x' if of_x else 'y'}")
    duals = [Duals(torch.zeros_like(f), torch.zeros_like(f), f) for f in problem.floors]
    own = duals[not of_x] = Duals(
        torch.zeros_like(floor), gradient_norms.square().reciprocal(), floor
    )

    def evaluate(vector: Tensor, *_: object) -> Iterate:
        pair = (vector, stalled.y) if of_x else (stalled.x, vector)
        point = problem.evaluate(*pair, duals[0], duals[1], objective=False)
        view = View.of(point, of_x)
        gradient = view.gradient if of_x else -view.gradient
        value = own.term(view.values, own.estimate(view.values))
        return Iterate(point, vector, value, gradient, term.distance(vector, gradient))

    search = LineSearch(LBFGS(term, vector, 1.0), evaluate(vector), magnitude=0.0)
    for _ in range(RESTORATION.max_steps if search.current.point.is_finite() else 0):
        at = search.current
        if View.of(at.point, of_x).values.clamp(min=floor).norm() <= wanted:
            return at.vector
        if (
            search.stagnant_steps >= RESTORATION.patience
            or search.step(evaluate, RESTORATION.trials) is None
        ):
            break
    return None
