"""A deterministic problem as the loops of `solve` see it: vectors and an oracle."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import torch
from torch import Tensor

from .kkt import Duals, Point, Residuals, Tolerance, residuals
from .status import Status, Stop
from .term import ROUNDING_ERRORS, Term

# Residuals cost time, so only the most promising of this many accepted points gets them.
CANDIDATES = 8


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
    _best: tuple[float, Point] | None = None
    _candidates: list[tuple[float, Point]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.origin = self.accepted  # by which divergence is judged

    def evaluate(
        self, x: Tensor, y: Tensor, duals_c: Duals, duals_d: Duals, objective: bool = True
    ) -> Point:
        """Call the closure and the constraints once, unless only the duals have changed."""
        if time.monotonic() > self.deadline:
            raise Stop(Status.BUDGET_SPENT)
        if not self.oracle.remembers(x, y):
            if self.evaluations >= self.max_evaluations:
                raise Stop(Status.BUDGET_SPENT)
            self.evaluations += 1
        return self.oracle(x, y, duals_c, duals_d, objective)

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
        """Go back to the start, and forget the points since."""
        self.accepted, self._best, self._candidates = start, None, [(0.0, start)]

    def residuals(self, point: Point) -> Residuals:
        """Return the point's six residuals, and keep the point if none was better."""
        kkt = residuals(point, self.p, self.q, *self.floors)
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

    def require_repeatable(self, point: Point, duals_c: Duals, duals_d: Duals) -> None:
        """Evaluate the point again, and stop unless the answer is the same up to rounding."""
        self.oracle.forget()
        again = self.evaluate(
            point.x, point.y, duals_c.fixed(point.multiplier_c), duals_d.fixed(point.multiplier_d)
        )
        if not again.is_finite():
            raise Stop(Status.NON_FINITE)
        rounding = ROUNDING_ERRORS * torch.finfo(point.x.dtype).eps  # parallel sums vary in order
        pairs = ((point.c, again.c), (point.d, again.d), (point.gradient_x, again.gradient_x))
        if abs(again.f - point.f) > rounding * abs(point.f) or any(
            (a - b).norm() > rounding * (a.norm() + abs(point.f)) for a, b in pairs
        ):
            raise Stop(Status.NOT_DETERMINISTIC)


def random_direction(like: Tensor, generator: torch.Generator) -> Tensor:
    """Return a random unit vector, without touching torch's global generator."""
    direction = torch.randn(like.shape, generator=generator, device="cpu").to(like)
    return direction / direction.norm()
