"""Minimizes a player's violation alone: the evidence for calling its constraints infeasible."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from ..point import Duals, Point
from ..problem import Problem, random_direction
from .curvature import Curvature
from .scales import View
from .search import Iterate, Search

MEMORY, MOST_STEPS, PATIENCE = 20, 500, 15
REACHES = (1.0, 3.0, 10.0)  # of further starts, in multiples of the point's size


def feasible_point(
    problem: Problem,
    stuck: Point,
    start: Point,
    of_x: bool,
    slopes: Tensor,
    generator: torch.Generator,
) -> Tensor | None:
    """Return the player's variables at a feasible point, or None if no start leads to one."""
    for vector in _starts(problem, stuck, start, of_x, generator):
        found = _descend(problem, stuck, vector, of_x, slopes)
        if found is not None:
            return found
    return None


def _starts(
    problem: Problem, stuck: Point, start: Point, of_x: bool, generator: torch.Generator
) -> Iterator[Tensor]:
    here, first = (View.of(point, of_x).vector for point in (stuck, start))
    yield from (here, first)
    reach, term = max(1.0, float(here.norm())), problem.p if of_x else problem.q
    for multiple in REACHES:
        direction = multiple * reach * random_direction(here, generator)
        yield from (term.moved(here, direction, sign, 0.0) for sign in (1.0, -1.0))


def _descend(
    problem: Problem, stuck: Point, vector: Tensor, of_x: bool, slopes: Tensor
) -> Tensor | None:
    term, floor = (problem.p, problem.floors[0]) if of_x else (problem.q, problem.floors[1])
    term, wanted = term.domain(), getattr(problem.tolerance, f"feasibility_{'x' if of_x else 'y'}")
    duals = [Duals(torch.zeros_like(f), torch.zeros_like(f), f) for f in problem.floors]
    own = duals[not of_x] = Duals(torch.zeros_like(floor), slopes.square().reciprocal(), floor)

    def evaluate(vector: Tensor, *_: object) -> Iterate:
        pair = (vector, stuck.y) if of_x else (stuck.x, vector)
        point = problem.evaluate(*pair, duals[0], duals[1], objective=False)
        view = View.of(point, of_x)
        gradient = view.gradient if of_x else -view.gradient
        value = own.term(view.values, own.weight(view.values))
        return Iterate(point, vector, value, gradient, term.distance(vector, gradient))

    search = Search(Curvature(term, vector, 1.0, MEMORY), evaluate(vector), magnitude=0.0)
    for _ in range(MOST_STEPS if search.current.point.is_finite() else 0):
        at = search.current
        if View.of(at.point, of_x).values.clamp(min=floor).norm() <= wanted:
            return at.vector
        if search.idle >= PATIENCE or search.step(evaluate, trials=20) is None:
            break
    return None
