"""A deterministic problem as the loops of `solve` see it: vectors and an oracle."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

import torch
from torch import Tensor

from .kkt import Duals, Point, Residuals, Tolerance, residuals
from .status import Status, Stop
from .term import ROUNDING_ERRORS, Term

# Residuals cost time, so only the most promising of this many accepted points gets them.
CANDIDATES = 8
RESOLUTION = 100  # the shortest distance that a constraint's value shows, in rounding errors

T = TypeVar("T")
# A computation that yields whenever the budget is spent, and so can be resumed exactly where it
# was. This is the "reverse communication" of classical solvers. Call it with `yield from`.
Steps = Generator[None, None, T]


class Oracle(Protocol):
    """Gives values and gradients at a point."""

    retains_graph: bool  # whether it remembers its last point at all

    def __call__(
        self, x: Tensor, y: Tensor, duals_c: Duals, duals_d: Duals, objective: bool
    ) -> Point:
        """Without the `objective`, f counts as zero."""

    def forget(self) -> None:
        """Have the next answer come from a new call."""

    def remembers(self, x: Tensor, y: Tensor) -> bool:
        """Say whether it can answer for this point without calling the closure."""


@dataclass
class Problem:
    """Counts evaluations, and remembers the last accepted point and the best one."""

    oracle: Oracle
    p: Term
    q: Term
    floors: tuple[Tensor, Tensor]  # of c's and of d's multipliers
    accepted: Point
    evaluations: int
    tolerance: Tolerance = field(default_factory=lambda: Tolerance(1.0, 1.0, 1.0))
    max_evaluations: float = math.inf
    deadline: float = math.inf  # on the monotonic clock
    on_accept: Callable[[Point, Duals, Duals], None] | None = None
    stopped: bool = False  # by the callback
    total_evaluations: int = 0  # by the loops, over all calls of a resumed solve
    abandon_at: float = math.inf  # the total at which the present start is given up
    # The user's variables are these powers of two times those that the loops see.
    scaling: tuple[Tensor, Tensor] | None = None
    _unscaled: tuple[Tensor, Tensor, Tensor, Tensor] | None = None  # of the last query
    units: dict[bool, float] = field(default_factory=dict)  # of length, by `of_x`, once measured
    first_sizes: dict[bool, float] = field(default_factory=dict)  # which divergence is judged by
    jacobians: dict[bool, Tensor] = field(default_factory=dict)  # the last ones taken, likewise
    _best: tuple[float, Point] | None = None
    _candidates: list[tuple[float, Point]] = field(default_factory=list)

    def query(
        self, x: Tensor, y: Tensor, duals_c: Duals, duals_d: Duals, objective: bool = True
    ) -> Steps[Point]:
        """Call the closure and the constraints once, unless only the duals have changed."""
        raw = self._in_original_units(x, y)
        while (
            self.stopped
            or time.monotonic() > self.deadline
            or (self.evaluations >= self.max_evaluations and not self.oracle.remembers(*raw))
        ):
            yield
        if not self.oracle.remembers(*raw):
            if self.total_evaluations >= self.abandon_at:
                raise Stop(Status.BUDGET_SPENT)
            self.evaluations += 1
            self.total_evaluations += 1
        point = self.oracle(*raw, duals_c, duals_d, objective)
        return point if self.scaling is None else self.rescaled(point)._replace(x=x, y=y)

    def evaluate(self, x: Tensor, y: Tensor, duals_c: Duals, duals_d: Duals) -> Point:
        """Do a `query` that cannot be resumed."""
        return finish(self.query(x, y, duals_c, duals_d))

    def rescale(self, of_x: Tensor, of_y: Tensor) -> None:
        """Divide the variables by powers of two, which is exact. Only boxes may take any but 1."""
        self.scaling = of_x, of_y
        self.p, self.q = self.p.rescaled(of_x), self.q.rescaled(of_y)
        self.units, self.first_sizes, self.jacobians = {}, {}, {}
        self.reset(self.rescaled(self.accepted))

    def rescaled(self, point: Point) -> Point:
        """Convert a point from the user's units to those of the loops."""
        return point if self.scaling is None else point.scaled(*(1 / s for s in self.scaling))

    def original(self, point: Point) -> Point:
        """Convert a point to the user's units."""
        return point if self.scaling is None else point.scaled(*self.scaling)

    def _in_original_units(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        if self.scaling is None:
            return x, y
        last = self._unscaled
        if last is None or last[0] is not x or last[1] is not y:  # the oracle goes by identity
            last = self._unscaled = x, y, x * self.scaling[0], y * self.scaling[1]
        return last[2:]

    def resume(self, fresh: Problem, tolerance: Tolerance) -> None:
        """Go on in a later call, with the oracle and the count of that call's first evaluation."""
        self.oracle, self.evaluations, self.stopped = fresh.oracle, fresh.evaluations, False
        best, self._best, self.tolerance = self._best, None, tolerance
        if best is not None:
            self.residuals(best[1])

    def fixed_duals(self, multiplier_c: Tensor, multiplier_d: Tensor) -> tuple[Duals, Duals]:
        """Return duals without penalties: those of the plain Lagrangian."""
        return (
            Duals(multiplier_c, torch.zeros_like(multiplier_c), self.floors[0]),
            Duals(multiplier_d, torch.zeros_like(multiplier_d), self.floors[1]),
        )

    def term(self, of_x: bool) -> Term:
        """Return p, or q."""
        return self.p if of_x else self.q

    def floor(self, of_x: bool) -> Tensor:
        """Return the least values of c's multipliers, or of d's."""
        return self.floors[0] if of_x else self.floors[1]

    def value(self, point: Point) -> float:
        """Return f + p - q."""
        return point.f + self.p.value(point.x) - self.q.value(point.y)

    def size(self, point: Point, of_x: bool) -> float:
        """Return a typical distance for a player: the larger of its norm and its unit."""
        return max(self.units.get(of_x, 1.0), float((point.x if of_x else point.y).norm()))

    def resolution(self, point: Point, of_x: bool) -> float:
        """Return the shortest distance that rounding lets a constraint's value show."""
        return RESOLUTION * torch.finfo(point.x.dtype).eps * self.size(point, of_x)

    def is_feasible(self, point: Point, of_x: bool) -> bool:
        """Say whether a player's constraints hold within the tolerance."""
        tolerance = self.tolerance.feasibility_x if of_x else self.tolerance.feasibility_y
        return bool(point.side(of_x).values.clamp(min=self.floor(of_x)).norm() <= tolerance)

    def accept(self, point: Point, duals_c: Duals, duals_d: Duals, residual: float = 0.0) -> None:
        """Move on to the point. `residual` is a lower bound on its largest one, if known."""
        self.accepted = point
        if self._best is None or residual < self._best[0] * self.tolerance.objective:
            self._candidates.append((residual, point))
        if len(self._candidates) > CANDIDATES:
            self._compare_candidates(1)
        if self.on_accept is not None:
            self.on_accept(point, duals_c, duals_d)

    def reset(self, start: Point) -> None:
        """Go to a start, and forget the points so far."""
        self.accepted, self._best, self._candidates = start, None, [(0.0, start)]

    def residuals(self, point: Point) -> Residuals:
        """Return the point's six residuals, and keep the point if none was better."""
        # The terms are those of the scaled variables, but the residuals are in the user's units.
        gradients = self.original(point)._replace(x=point.x, y=point.y) if self.scaling else point
        kkt = residuals(gradients, self.p, self.q, *self.floors)
        excess = self.tolerance.excess(kkt) if math.isfinite(point.f) else math.inf
        if self._best is None or excess < self._best[0]:
            self._best = excess, point
        return kkt

    def best(self) -> Point:
        """Return the point with the smallest residuals so far."""
        self._compare_candidates(CANDIDATES)
        return self.accepted if self._best is None else self._best[1]

    def _compare_candidates(self, most: int) -> None:
        candidates, self._candidates = sorted(self._candidates, key=lambda pair: pair[0]), []
        for _, point in candidates[:most]:
            self.residuals(point)

    def require_repeatable(self, point: Point) -> Steps[None]:
        """Evaluate the point again, and stop unless the answer is the same up to rounding."""
        self.oracle.forget()
        duals = self.fixed_duals(point.multiplier_c, point.multiplier_d)
        again = yield from self.query(point.x, point.y, *duals)
        if not again.is_finite():
            raise Stop(Status.NON_FINITE)
        if not agree(point, again):
            raise Stop(Status.NOT_DETERMINISTIC)


def agree(point: Point, again: Point) -> bool:
    """Say whether two evaluations are the same, but for the order of parallel sums."""
    rounding = ROUNDING_ERRORS * torch.finfo(point.x.dtype).eps
    pairs = ((point.c, again.c), (point.d, again.d), (point.gradient_x, again.gradient_x))
    return abs(again.f - point.f) <= rounding * abs(point.f) and all(
        (a - b).norm() <= rounding * (a.norm() + abs(point.f)) for a, b in pairs
    )


def advance(steps: Steps[None]) -> bool:
    """Run a computation until it ends or the budget is spent. Say whether it is only paused."""
    return any(True for _ in steps)


def finish(steps: Steps[T]) -> T:
    """Run a computation to its end, and stop for good if the budget is spent first."""
    try:
        next(steps)
    except StopIteration as end:
        result: T = end.value
        return result
    raise Stop(Status.BUDGET_SPENT)


def random_direction(like: Tensor, generator: torch.Generator) -> Tensor:
    """Return a random unit vector, without touching torch's global generator."""
    direction = torch.randn(like.shape, generator=generator, device="cpu").to(like)
    return direction / direction.norm()
