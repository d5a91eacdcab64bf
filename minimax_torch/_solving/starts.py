"""Runs a method from one start or several, and chooses the further starts."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .adaptive.outer import OuterLoop
from .adaptive.tuning import STARTS
from .kkt import Duals, Point
from .problem import Problem, Steps, random_direction
from .status import Status, Stop

# Takes the problem from its accepted point to a KKT point, or raises `Stop`. The flag asks it to
# stay near that start.
Method = Callable[[Problem, Duals, Duals, bool], Steps[None]]


class Start(NamedTuple):
    """The starting point of a further solve."""

    x: Tensor
    y: Tensor
    multiplier_d: Tensor
    c: Tensor
    value: float  # a rough one of the max-function


class Ending(NamedTuple):
    """The status and last point of one start."""

    status: Status
    point: Point


class Multistart:
    """Solves from the given start, and then from those of many candidates that promise most."""

    def __init__(self, problem: Problem, method: Method, count: int) -> None:
        self.problem, self.method, self.count = problem, method, count
        self.endings: list[Ending] = []
        self.given = problem.accepted  # in the user's units
        self.solving = True  # a start is under way, which has no ending yet
        self._generator = torch.Generator("cpu").manual_seed(0)

    def run(self, duals_c: Duals, duals_d: Duals) -> Steps[None]:
        """Add an ending for each start."""
        yield from self._solve(duals_c, duals_d, local=False)
        first = self.endings[0]
        if self.count > 1 and first.status not in (Status.NOT_DETERMINISTIC, Status.BUDGET_SPENT):
            yield from self._further_starts(first)

    def _further_starts(self, first: Ending) -> Steps[None]:
        problem = self.problem
        # A start that converges very slowly must not use up the budget of those after it.
        allowance = max(STARTS.patience * problem.total_evaluations, STARTS.min_allowance)
        try:
            starts = yield from self._choose(problem.rescaled(self.given), first.point)
        except Stop:  # the functions fail all around the first start's point, which says why
            return
        for x, y, multiplier_d, *_ in starts:
            problem.abandon_at = math.inf
            duals = problem.fixed_duals(torch.zeros_like(self.given.c), multiplier_d)
            problem.reset((yield from problem.query(x, y, *duals)))
            self.solving = True
            problem.abandon_at = problem.total_evaluations + allowance
            yield from self._solve(*duals, local=True)

    def best(self, endings: list[Ending]) -> Ending:
        """Return the KKT point of least value, or failing that the point of least residuals."""
        problem = self.problem
        converged = [ending for ending in endings if ending.status is Status.CONVERGED]
        if converged:
            return min(converged, key=lambda ending: problem.value(ending.point))
        return min(endings, key=lambda o: problem.tolerance.excess(problem.residuals(o.point)))

    def _solve(self, duals_c: Duals, duals_d: Duals, local: bool) -> Steps[None]:
        problem = self.problem
        try:
            yield from self.method(problem, duals_c, duals_d, local)
            met = problem.tolerance.met_by(problem.residuals(problem.accepted))
            status = Status.CONVERGED if met else Status.SCHEDULE_ENDED
        except Stop as stop:
            status = stop.status
        point = problem.accepted if status is Status.CONVERGED else problem.best()
        self.endings.append(Ending(status, point))
        self.solving = False

    def _choose(self, given: Point, solved: Point) -> Steps[list[Start]]:
        """Return the candidates with the lowest max-function, each with y's rough response.

        Random points of a large domain are all alike: they spread a budget thinly. So most
        candidates move one coordinate as far as it goes. Where that leaves x's constraints slack,
        further moves are added to the one that gains most per unit, as in a greedy attack.
        """
        problem = self.problem
        loop = OuterLoop(problem, *problem.fixed_duals(solved.multiplier_c, solved.multiplier_d))
        yield from loop.prepare_estimates(solved)
        reach = STARTS.reach * max(problem.size(point, of_x=True) for point in (given, solved))
        origin = yield from self._origin(given, loop.dual_x.scales.gradient_norms)
        at = yield from self._candidate(loop, origin.x, solved.y)
        stages: list[list[Start]] = []
        while len(stages) < STARTS.max_stages:
            stages.append((yield from self._neighbours(loop, at, reach)))
            better = [start for start in stages[-1] if start.value < at.value]
            if not better:
                break
            at = min(better, key=functools.partial(_slope, at))
            if not self._slack(at).any():
                break

        # The two rankings take turns: the combined moves are better, but much alike.
        single, combined = stages[0], [start for stage in stages[1:] for start in stage]
        rankings = (sorted(starts, key=lambda start: start.value) for starts in (combined, single))
        chosen: list[Start] = []
        for start in filter(None, itertools.chain(*itertools.zip_longest(*rankings))):
            if len(chosen) < self.count - 1 and all(
                torch.dist(start.x, x) > STARTS.distinct * torch.dist(start.x, origin.x)
                for x in (given.x, solved.x, *(other.x for other in chosen))
            ):
                chosen.append(start)
        while len(chosen) < self.count - 1:
            x = problem.p.moved(given.x, reach * random_direction(given.x, self._generator), -1, 0)
            chosen.append(Start(x, given.y, given.multiplier_d, given.c, math.inf))
        return chosen

    def _candidate(self, loop: OuterLoop, x: Tensor, y: Tensor) -> Steps[Start]:
        value, point = yield from loop.estimate(x, y)
        return Start(x, point.y, point.multiplier_d, point.c, value)

    def _neighbours(self, loop: OuterLoop, origin: Start, reach: float) -> Steps[list[Start]]:
        """Return the candidates that one long move from the origin gives."""
        found = []
        for direction in self._directions(origin.x):
            target = self.problem.p.moved(origin.x, reach * direction, -1.0, 0.0)
            x = yield from self._shortened(origin, target)
            if torch.dist(x, origin.x) > STARTS.min_move * reach:
                found.append((yield from self._candidate(loop, x, origin.y)))
        return [start for start in found if math.isfinite(start.value)]

    def _slack(self, start: Start) -> Tensor:
        """Say which of x's inequalities hold with room to spare."""
        return (start.c < -self.problem.tolerance.feasibility_x) & (self.problem.floors[0] == 0)

    def _origin(self, given: Point, gradient_norms: Tensor) -> Steps[Point]:
        """Return the given start, or zero if that leaves more room: a start may use up c."""
        problem, inequality = self.problem, self.problem.floors[0] == 0
        if not inequality.any():
            return given
        duals = problem.fixed_duals(given.multiplier_c, given.multiplier_d)
        zero = yield from problem.query(problem.p.prox(0 * given.x, 0.0), given.y, *duals)
        tightest = [(point.c / gradient_norms)[inequality].max() for point in (zero, given)]
        return zero if zero.is_finite() and tightest[0] < tightest[1] else given

    def _directions(self, like: Tensor) -> Iterator[Tensor]:
        order = torch.randperm(len(like), generator=self._generator, device="cpu")
        for index in order[: STARTS.max_coordinates].tolist():
            axis = torch.zeros_like(like)
            axis[index] = 1
            yield from (axis, -axis)
        for k in range(self.count):
            direction = (k + 1) / self.count * random_direction(like, self._generator)
            yield from (direction, -direction)

    def _shortened(self, origin: Start, target: Tensor) -> Steps[Tensor]:
        """Go towards the target while the inequalities that are slack at the origin hold."""
        problem, slack = self.problem, self._slack(origin)
        if not slack.any() or torch.equal(target, origin.x):
            return target
        duals = problem.fixed_duals(torch.zeros_like(origin.c), origin.multiplier_d)
        far = yield from problem.query(target, origin.y, *duals)
        # Exact for affine entries, and on the feasible side for convex ones.
        shares = torch.where(slack & (far.c > 0), origin.c / (origin.c - far.c), 1.0)
        return problem.p.prox(origin.x.lerp(target, shares.min()), 0.0)


def _slope(origin: Start, start: Start) -> float:
    return (start.value - origin.value) / float(torch.dist(start.x, origin.x, p=1))
