"""The adaptive inner loop: maximize the augmented Lagrangian over y, for a fixed x."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..problem import Duals, Point, Problem
from ..status import Status, Stop
from .curvature import Curvature
from .scales import Scales
from .search import Iterate, Search

MEMORY = 20
MOST_STEPS, PATIENCE = 200, 8
DIVERGED = 1e9
# Curvature below this share of the usual one counts as none.
FLAT = 1e-3


class Flat(Exception):
    """The adversary turned out to be concave, but not strongly."""


class InnerLoop:
    """Quasi-Newton proximal ascent, whose curvature model carries over from one x to the next.

    Where y is only concave, the term -smoothing / 2 * |y - centre|^2 is added.
    """

    def __init__(self, problem: Problem, start: Point, scales: Scales) -> None:
        self.problem, self.scales = problem, scales
        self.model = Curvature(problem.q, start.y, 1 / scales.curvature, MEMORY)
        self.smoothing, self.centre = 0.0, start.y
        # How far an error in y's gradient carries into x's.
        self.sensitivity = max(scales.coupling / scales.curvature, 1e-3)
        self.magnitude = abs(start.f)
        self._limit = DIVERGED * (1 + float(start.y.norm()))
        self._resolution = torch.finfo(start.y.dtype).eps ** 0.5

    def smooth(self, smoothing: float, centre: Tensor) -> None:
        """Set the added quadratic term, and start the curvature model afresh."""
        self.smoothing, self.centre = smoothing, centre
        self.model = Curvature(self.problem.q, centre, 1 / smoothing, MEMORY)
        self.sensitivity = max(self.sensitivity, self.scales.coupling / smoothing)

    def at(self, x: Tensor, y: Tensor, duals: tuple[Duals, Duals]) -> Iterate:
        """Evaluate the negated inner objective."""
        return self.view(self.problem.evaluate(x, y, *duals), duals)

    def view(self, point: Point, duals: tuple[Duals, Duals]) -> Iterate:
        """See a point, evaluated with these duals, as the adversary does."""
        y = point.y
        value = duals[1].term(point.d, point.weight_d) - point.f + self.problem.q.value(y)
        gradient = -point.gradient_y
        if self.smoothing:
            offset = y - self.centre
            value += self.smoothing / 2 * offset.dot(offset).item()
            gradient = gradient.add_(offset, alpha=self.smoothing)
        return Iterate(point, y, value, gradient, self.problem.q.distance(y, gradient))

    def gap(self, iterate: Iterate) -> float:
        """Estimate how far the value still is from the maximum."""
        lowest = self.model.lowest if self.model.highest else self.scales.curvature
        return iterate.residual**2 / (2 * lowest)

    def maximize(
        self, start: Iterate, duals: tuple[Duals, Duals], enough: Callable[[Iterate], bool]
    ) -> Iterate:
        """Ascend until `enough` says so, or rounding allows no more."""
        if not start.residual > 0 or not math.isfinite(start.value) or enough(start):
            return start
        x, search = start.point.x, Search(self.model, start, self.magnitude)
        for _ in range(MOST_STEPS):
            accepted = search.step(lambda y, *_: self.at(x, y, duals), trials=12)
            if accepted is None:
                self.model.forget()
                break
            new = accepted.iterate
            self._check_curvature(accepted.curvature, accepted.length, new)
            if enough(new) or search.idle >= PATIENCE:
                break
        best = search.best if search.idle >= PATIENCE else search.current
        drop = start.residual - best.residual
        if drop > 0.5 * start.residual:
            carried = torch.dist(best.point.gradient_x, start.point.gradient_x).item() / drop
            self.sensitivity = max(carried, 0.8 * self.sensitivity)
        return best

    def _check_curvature(self, curvature: float, length: float, at: Iterate) -> None:
        usual = self.scales.curvature
        curvature -= self.smoothing
        if curvature > FLAT * usual:
            return
        size = float(at.vector.norm())
        if size > self._limit:
            raise Stop(Status.UNBOUNDED)
        if length < 10 * self._resolution * (1 + size):  # too short a secant to trust
            return
        if curvature < -FLAT * max(usual, self.model.highest):
            raise Stop(Status.NOT_CONCAVE)
        if not self.smoothing:
            raise Flat
