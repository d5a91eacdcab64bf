"""The adaptive inner loop: maximize the augmented Lagrangian over y, for a fixed x."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..concavity import significant_gain
from ..kkt import Duals, Point
from ..problem import Problem, Steps
from ..status import Status, Stop
from .lbfgs import Iterate
from .line_search import LineSearch
from .preconditioner import quasi_newton
from .scales import Scales
from .tuning import INNER


class NotStronglyConcave(Exception):
    """The adversary turned out to be concave, but not strongly."""


class InnerLoop:
    """Quasi-Newton proximal ascent, whose curvature model carries over from one x to the next.

    Where y is only concave, the term -smoothing / 2 * |y - centre|^2 is added; or, for
    a y that takes mirror steps, the KL divergence in its place.
    """

    def __init__(self, problem: Problem, start: Point, scales: Scales, conservative: bool) -> None:
        self.problem, self.scales, self.conservative = problem, scales, conservative
        self.smoothing, self.centre, self._entropic = 0.0, start.y, False
        self.reset(start.y)
        # The sensitivity that a change of units alone would give.
        self.unit_ratio = scales.size / problem.size(start, of_x=True)
        # How far an error in y's gradient carries into x's.
        self.sensitivity = max(
            scales.coupling / scales.curvature, INNER.min_sensitivity * self.unit_ratio
        )
        self.magnitude = abs(start.f)
        self._limit = INNER.diverged * problem.first_sizes[False]
        self._resolution = torch.finfo(start.y.dtype).eps ** 0.5

    def smooth(self, smoothing: float, centre: Tensor) -> None:
        """Set the added quadratic term, and start the curvature model afresh."""
        self.smoothing, self.centre, self._entropic = smoothing, centre, self.problem.q.interior
        self.reset(centre)
        self.sensitivity = max(self.sensitivity, self.scales.coupling / smoothing)

    def reset(self, y: Tensor) -> None:
        """Drop all that the curvature model has learnt."""
        curvature = self.smoothing or self.scales.curvature
        self.model = quasi_newton(
            self.problem.q, y, 1 / curvature, self.scales.jacobian, of_x=False
        )

    def at(self, x: Tensor, y: Tensor, duals: tuple[Duals, Duals]) -> Steps[Iterate]:
        """Evaluate the negated inner objective."""
        return self.view((yield from self.problem.query(x, y, *duals)), duals)

    def view(self, point: Point, duals: tuple[Duals, Duals]) -> Iterate:
        """See a point, evaluated with these duals, as the adversary does."""
        y = point.y
        value = duals[1].term(point.d, point.multiplier_d) - point.f + self.problem.q.value(y)
        gradient = -point.gradient_y
        if self.smoothing:
            if self.problem.q.interior != self._entropic:
                raise NotStronglyConcave  # the added term must take the form that now suits y
            distance, offset = self.problem.q.divergence(y, self.centre)
            value += self.smoothing * distance
            gradient = gradient.add_(offset, alpha=self.smoothing)
        return Iterate(point, y, value, gradient, self.problem.q.distance(y, gradient))

    def gap(self, iterate: Iterate) -> float:
        """Estimate how far the value still is from the maximum."""
        lowest = self.model.lowest if self.model.highest else self.scales.curvature
        return iterate.residual * iterate.residual / (2 * lowest)

    def may_diverge(self, iterate: Iterate) -> bool:
        """Say, in `conservative` mode, whether y could still gain much by doubling."""
        size = float(iterate.vector.norm()) if self.conservative else 0.0
        return iterate.residual * size > significant_gain(self.problem, iterate.point)

    def maximize(
        self,
        start: Iterate,
        duals: tuple[Duals, Duals],
        enough: Callable[[Iterate], bool],
        max_steps: int = INNER.max_steps,
    ) -> Steps[Iterate]:
        """Ascend until `enough` says so, or rounding allows no more."""
        if not start.residual > 0 or not math.isfinite(start.value) or enough(start):
            return start
        x, search = start.point.x, LineSearch(self.model, start, duals[1], self.magnitude)
        for _ in range(max_steps):
            accepted = yield from search.step(lambda y, *_: self.at(x, y, duals), INNER.trials)
            if accepted is None:
                self.model.forget()
                break
            new = accepted.iterate
            self._check_curvature(accepted.curvature, accepted.length, new)
            if enough(new) or search.stagnant_steps >= INNER.patience:
                break
        best = search.best if search.stagnant_steps >= INNER.patience else search.current
        drop = start.residual - best.residual
        if drop > INNER.informative_drop * start.residual:
            carried = torch.dist(best.point.gradient_x, start.point.gradient_x).item() / drop
            self.sensitivity = max(carried, INNER.sensitivity_decay * self.sensitivity)
        return best

    def _check_curvature(self, curvature: float, length: float, at: Iterate) -> None:
        typical = self.scales.curvature
        curvature -= self.smoothing
        if curvature > INNER.flat * typical:
            return
        size = float(at.vector.norm())
        if size > self._limit:
            raise Stop(Status.UNBOUNDED)
        if length < INNER.min_secant * self._resolution * (
            self.scales.size + size
        ):  # too short a secant to trust
            return
        if curvature < -INNER.flat * max(typical, self.model.highest):
            raise Stop(Status.NOT_CONCAVE)
        # A logarithm is strongly concave on the scale of its argument, however large that grows.
        logarithmic = curvature * (size / self.scales.size) ** 2 > INNER.flat * typical
        if not (self.smoothing or logarithmic):
            raise NotStronglyConcave
