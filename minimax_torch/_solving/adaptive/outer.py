"""The adaptive outer loop: Algorithm 2, with penalties that grow only when they have to."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from .. import certificate
from ..concavity import require_concave
from ..problem import Duals, Point, Problem
from ..status import Status, Stop
from . import scales
from .inner import Flat, InnerLoop
from .middle import Ending, MiddleLoop

# At first, a constraint's penalty adds this many times the objective's own curvature.
STIFFNESS_X, STIFFNESS_Y = 100.0, 3.0
# Each round cuts the residuals that the multiplier update left by this factor.
REDUCTION = 0.1
# Unless a round cuts the violation by this factor, the penalty grows by that one.
WANTED_PROGRESS, GROWTH = 0.5, 4.0
MOST_GROWTH = 1e9


class Side:
    """One player's duals, and the record that decides when its penalties grow."""

    def __init__(self, duals: Duals, curvature: float, slopes: Tensor) -> None:
        self.slopes, self.first_penalty = slopes, curvature / slopes.square()
        self.duals = replace(duals, penalty=self.first_penalty)
        self.growth = 1.0
        self.failures = 0  # rounds in a row that left the violation where it was
        self._errors = math.inf, math.inf

    def update(self, value: Tensor, weight: Tensor, resolution: float, satisfied: bool) -> bool:
        """Do step 4 of Algorithm 2 and choose the next penalties; say whether any grew."""
        if not len(value):
            return False
        distances = self.duals.slack(value).abs() / self.slopes
        error, (older, last) = float(distances.norm()), self._errors
        settled = satisfied or error <= resolution
        # One slow round may only mean an inexact subproblem; two mean a weak penalty.
        slow = error > WANTED_PROGRESS * last and error > WANTED_PROGRESS**2 * older
        self.failures = self.failures + 1 if error > 0.95 * last and not settled else 0
        self._errors = last, error
        safeguard = torch.finfo(weight.dtype).max ** 0.45  # binds only before squares overflow
        self.duals = replace(self.duals, multiplier=weight.clamp(-safeguard, safeguard))
        if settled or not slow or self.growth >= MOST_GROWTH:
            return False
        self.stiffen(torch.where(distances >= 0.01 * distances.max(), GROWTH, 1.0))
        return True

    def stiffen(self, factor: Tensor | float) -> None:
        """Raise the penalties, and leave the multipliers."""
        self.duals = replace(self.duals, penalty=factor * self.duals.penalty)
        self.growth = float((self.duals.penalty / self.first_penalty).max())


class OuterLoop:
    """Measures the problem's scales at its start, then runs rounds of the middle loop."""

    def __init__(self, problem: Problem, duals_c: Duals, duals_d: Duals, tol: float) -> None:
        self.problem, self.tol, self.floor_c = problem, tol, duals_c.floor
        point, self.generator = problem.accepted, torch.Generator("cpu").manual_seed(0)
        held = duals_c.fixed(point.weight_c), duals_d.fixed(point.weight_d)
        of_x, of_y = (
            scales.measure(problem, point, held, s, self.generator) for s in (True, False)
        )
        # The max-function is curved by the adversary's reply as well as by f itself.
        self.curvature = of_x.curvature + of_x.coupling**2 / max(of_y.curvature, of_x.coupling)
        self.side_x = Side(duals_c, STIFFNESS_X * self.curvature, of_x.slopes)
        self.side_y = Side(duals_d, STIFFNESS_Y * of_y.curvature, of_y.slopes)
        self.inner = InnerLoop(problem, point, of_y)
        self.middle = MiddleLoop(problem, self.inner, point, self.curvature)
        self._rounding = torch.finfo(point.x.dtype).eps
        self._last_pull = math.inf

    def run(self) -> None:
        """Return once the accepted point is certified; raise `Stop` otherwise."""
        problem, point = self.problem, self.problem.accepted
        best, stuck = math.inf, 0
        while True:
            duals = self.side_x.duals, self.side_y.duals
            # Complementarity can need stationarity far below the tolerance.
            goal = REDUCTION, self.tol * 0.01 ** (1 + stuck)
            if not (len(point.c) or len(point.d) or self.inner.smoothing):
                goal = 0.0, self.tol
            try:
                reached, ending = self.middle.minimize(point, duals, *goal, self._certified)
            except Flat:
                point, of_y = problem.accepted, self.inner.scales
                self._smooth(max(of_y.curvature, of_y.coupling), point)
                continue
            if ending is Ending.DIVERGED:
                self._rein_in(reached, point)
                continue
            point, kkt = reached, self._residuals(reached)
            if certificate.within(kkt, self.tol):
                require_concave(problem, point, duals, self.inner.scales.curvature, self.generator)
                # Residuals that merely round to zero certify nothing this fine.
                if self.tol < 0.01 * self._rounding * self.curvature * float(point.x.norm()):
                    raise Stop(Status.PRECISION_LIMIT)
                return
            worst, noise = max(kkt.values()), self._noise(point)
            at_floor = ending in (Ending.STUCK, Ending.IDLE) or worst <= 0.01 * noise
            stuck = stuck + 1 if at_floor and worst > 0.9 * best else 0
            best = min(best, worst)
            if self._update_duals(point, kkt) | self._update_smoothing(point):
                stuck = min(stuck, 1)
            if stuck >= 4:
                problem.require_repeatable(point, *duals)
                raise Stop(Status.PRECISION_LIMIT if best <= noise else Status.STALLED)

    def _residuals(self, point: Point) -> dict[str, float]:
        return certificate.residuals(point, self.problem.p, self.problem.q, self.floor_c)

    def _certified(self, point: Point, residual_x: float) -> bool:
        return residual_x <= self.tol and certificate.within(self._residuals(point), self.tol)

    def _noise(self, point: Point) -> float:
        """Return a generous estimate of the residual that rounding alone leaves."""
        of_x = self.curvature * min(self.side_x.growth, 1e3) * (1 + float(point.x.norm()))
        of_y = self.inner.scales.curvature * min(self.side_y.growth, 1e3) * float(point.y.norm())
        return 1e3 * self._rounding * max(abs(point.f), of_x, of_y)

    def _rein_in(self, diverged: Point, start: Point) -> None:
        """Too weak a penalty lets a nonconvex objective run away from a bounded feasible set."""
        escaped = diverged.c.clamp(min=self.floor_c).norm() > 1e-6 * diverged.x.norm()
        if not escaped or self.side_x.growth > 1e6:
            raise Stop(Status.UNBOUNDED)
        self.side_x.stiffen(30.0)
        self.middle = MiddleLoop(
            self.problem, self.inner, start, self.curvature * self.side_x.growth
        )

    def _update_duals(self, point: Point, kkt: dict[str, float]) -> bool:
        resolution = 100 * self._rounding * (1 + float(point.x.norm() + point.y.norm()))
        grew = False
        for side, name, value, weight in (
            (self.side_x, "x", point.c, point.weight_c),
            (self.side_y, "y", point.d, point.weight_d),
        ):
            missed, slack = kkt[f"feasibility_{name}"], kkt[f"complementarity_{name}"]
            grew |= side.update(value, weight, resolution, max(missed, slack) <= self.tol)
            if side.failures >= 3 and missed > self.tol and side.growth > 0.01 * MOST_GROWTH:
                raise Stop(Status.INFEASIBLE)
        return grew

    def _update_smoothing(self, point: Point) -> bool:
        """Recentre y's added term, which cancels its pull; where that is not enough, shrink it."""
        inner = self.inner
        if not inner.smoothing:
            return False
        distance = float((point.y - inner.centre).norm())
        pull = inner.smoothing * distance
        resolved = distance > 100 * self._rounding * point.y.norm()
        shrink = bool(resolved) and pull > max(WANTED_PROGRESS * self._last_pull, self.tol / 2)
        inner.centre, self._last_pull = point.y, pull
        if shrink:
            self._smooth(inner.smoothing / GROWTH, point)
        return shrink

    def _smooth(self, smoothing: float, at: Point) -> None:
        self.inner.smooth(smoothing, at.y)
        self.middle.model.forget()
