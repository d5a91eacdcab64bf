"""The adaptive inner loop: maximize the augmented Lagrangian over y, for a fixed x."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..concavity import notable_gain
from ..point import Duals, Point
from ..problem import Problem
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

    Where y is only concave, the term -smoothing / 2 * |y - centre|^2 is added; or, for
    a y that keeps inside a simplex, its like with the KL divergence.
    """

    def __init__(self, problem: Problem, start: Point, scales: Scales, wary: bool) -> None:
        self.problem, self.scales, self.wary = problem, scales, wary
        self.model = Curvature(problem.q, start.y, 1 / scales.curvature, MEMORY)
        self.smoothing, self.centre, self._entropic = 0.0, start.y, False
        # How far an error in y's gradient carries into x's.
        self.sensitivity = max(scales.coupling / scales.curvature, 1e-3)
        self.magnitude = abs(start.f)
        self._limit = DIVERGED * (1 + float(problem.origin.y.norm()))
        self._first_size = 1 + float(start.y.norm())
        self._resolution = torch.finfo(start.y.dtype).eps ** 0.5

    def smooth(self, smoothing: float, centre: Tensor) -> None:
        """Set the added quadratic term, and start the curvature model afresh."""
        self.smoothing, self.centre, self._entropic = smoothing, centre, self.problem.q.inside
        self.start_afresh(centre)
        self.sensitivity = max(self.sensitivity, self.scales.coupling / smoothing)

    def start_afresh(self, y: Tensor) -> None:
        """Drop all that the curvature model has learnt."""
        curvature = self.smoothing or self.scales.curvature
        self.model = Curvature(self.problem.q, y, 1 / curvature, MEMORY)

    def at(self, x: Tensor, y: Tensor, duals: tuple[Duals, Duals]) -> Iterate:
        """Evaluate the negated inner objective."""
        return self.view(self.problem.evaluate(x, y, *duals), duals)

    def view(self, point: Point, duals: tuple[Duals, Duals]) -> Iterate:
        """See a point, evaluated with these duals, as the adversary does."""
        y = point.y
        value = duals[1].term(point.d, point.weight_d) - point.f + self.problem.q.value(y)
        gradient = -point.gradient_y
        if self.smoothing:
            if self.problem.q.inside != self._entropic:
                raise Flat  # the added term must take the form that now suits y
            distance, offset = self.problem.q.divergence(y, self.centre)
            value += self.smoothing * distance
            gradient = gradient.add_(offset, alpha=self.smoothing)
        return Iterate(point, y, value, gradient, self.problem.q.distance(y, gradient))

    def gap(self, iterate: Iterate) -> float:
        """Estimate how far the value still is from the maximum."""
        lowest = self.model.lowest if self.model.highest else self.scales.curvature
        return iterate.residual * iterate.residual / (2 * lowest)

    def may_run_away(self, iterate: Iterate) -> bool:
        """Say, if `wary` of it, whether y could still gain much by growing to twice its size."""
        size = float(iterate.vector.norm()) if self.wary else 0.0
        return iterate.residual * size > notable_gain(self.problem, iterate.point)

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
        # A logarithm is strongly concave on the scale of its argument, however large that grows.
        fading = curvature * (size / self._first_size) ** 2 > FLAT * usual
        if not (self.smoothing or fading):
            raise Flat
