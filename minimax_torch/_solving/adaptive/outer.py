"""The adaptive outer loop: Algorithm 2, with penalties that grow only when they have to."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..concavity import require_concave, rises_further
from ..point import Duals, Point
from ..problem import Problem
from ..status import Status, Stop
from . import feasibility, scales
from .inner import FLAT, Flat, InnerLoop
from .middle import Ending, MiddleLoop

# At first, a constraint's penalty adds this many times the objective's own curvature.
STIFFNESS_X, STIFFNESS_Y = 60.0, 3.0
# Each round cuts the residuals that the multiplier update left by this factor.
REDUCTION = 0.1
# Unless a round cuts the violation by this factor, the penalty grows by that one.
WANTED_PROGRESS, GROWTH = 0.5, 4.0
MOST_GROWTH = 1e9
# After so many rounds that leave a violation where it was, it is minimized on its own.
PATIENCE = 3
# The solve then starts again from the feasible point, with penalties stiffer by this factor.
MOST_RESTARTS, RESTART_STIFFNESS = 3, 10.0
# Scales are measured again once the point has moved by this multiple of its size, old or new.
FAR = 10.0


class Side:
    """One player's duals, and the record that decides when its penalties grow."""

    def __init__(self, duals: Duals, curvature: float, slopes: Tensor) -> None:
        self.slopes, self.first_penalty = slopes, curvature / slopes.square()
        self.duals = replace(duals, penalty=self.first_penalty)
        self.growth = 1.0
        self.failures = 0  # rounds in a row that left the violation where it was
        self.distances = 0 * slopes  # from the bounds that matter, after the last round
        self.known_feasible: Tensor | None = None
        self._errors = math.inf, math.inf

    def update(self, value: Tensor, weight: Tensor, resolution: float, satisfied: bool) -> bool:
        """Do step 4 of Algorithm 2 and choose the next penalties; say whether any grew."""
        if not len(value):
            return False
        distances = self.distances = self.duals.slack(value).abs() / self.slopes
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
    """Runs rounds of the middle loop, with penalties and steps that suit the problem's scales."""

    def __init__(self, problem: Problem, duals_c: Duals, duals_d: Duals) -> None:
        self.problem, self.start = problem, problem.accepted
        self.tol, self.generator = (
            problem.tolerance.objective,
            torch.Generator("cpu").manual_seed(0),
        )
        self._rounding = torch.finfo(self.start.x.dtype).eps
        self._restarts, self._wary, self._first_duals = 0, False, (duals_c, duals_d)
        self._measure(self.start, duals_c, duals_d)

    def run(self) -> None:
        """Return once the accepted point is certified; raise `Stop` otherwise."""
        try:
            self._rounds()
        except Stop as stop:
            if stop.status is not Status.UNBOUNDED or not len(self.start.y):
                raise
            # On an inexact or much smoothed reply, x may have moved to where the adversary's
            # maximum is huge or infinite.
            self._wary = True
            self.problem.start_over(self.start)
            self._measure(self.start, *self._first_duals)
            self._rounds()

    def _rounds(self) -> None:
        problem, point = self.problem, self.problem.accepted
        best, stuck = math.inf, 0
        while True:
            duals = self.side_x.duals, self.side_y.duals
            # Complementarity can need stationarity far below the tolerance.
            goal = REDUCTION, self.tol * 0.01 ** (1 + stuck)
            if not (len(point.c) or len(point.d) or self.inner.smoothing or stuck):
                goal = 0.0, self.tol
            try:
                reached, ending = self.middle.minimize(point, duals, *goal, self._certified)
            except Flat:
                point, of_y = problem.accepted, self.inner.scales
                self._smooth(
                    max(of_y.curvature, of_y.coupling) * (FLAT if self._wary else 1), point
                )
                continue
            if self._rein_in(reached, point):
                continue
            if ending is Ending.DIVERGED:
                raise Stop(Status.UNBOUNDED)
            point, kkt = reached, problem.residuals(reached)
            if problem.tolerance.met_by(kkt) and not rises_further(problem, point, duals):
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
            restart = self._restart(point, kkt, given_up=stuck >= 4)
            if restart is not None:
                point, best, stuck = restart, math.inf, 0
            elif stuck >= 4:
                problem.require_repeatable(point, *duals)
                raise Stop(Status.PRECISION_LIMIT if best <= noise else Status.STALLED)

    def _measure(self, point: Point, duals_c: Duals, duals_d: Duals) -> None:
        """Set the penalties and the loops up for the scales around this point."""
        of_x, of_y = scales.measure(self.problem, point, self.generator)
        # The max-function is curved by the adversary's reply as well as by f itself.
        self.curvature = of_x.curvature + of_x.coupling**2 / max(of_y.curvature, of_x.coupling)
        stiffness = RESTART_STIFFNESS**self._restarts
        self.side_x = Side(duals_c, stiffness * STIFFNESS_X * self.curvature, of_x.slopes)
        self.side_y = Side(duals_d, stiffness * STIFFNESS_Y * of_y.curvature, of_y.slopes)
        self.inner = InnerLoop(self.problem, point, of_y, self._wary)
        self.middle = MiddleLoop(self.problem, self.inner, point, self.curvature)
        self._measured_at, self._last_pull = point, math.inf

    def _restart(self, point: Point, kkt: dict[str, float], given_up: bool) -> Point | None:
        """Return where to go on from with new scales, if the old ones no longer serve."""
        problem, sides = self.problem, {"x": self.side_x, "y": self.side_y}
        for name, side in sides.items():
            missed = kkt[f"feasibility_{name}"] / getattr(problem.tolerance, f"feasibility_{name}")
            resolved = float(side.distances.norm()) > self._resolution(point)
            if missed > 1 and resolved and (side.failures >= PATIENCE or given_up):
                return self._restored(point, name == "x", side)
        before = self._measured_at
        grown = point.y.norm() > FAR * max(1.0, float(before.y.norm()))
        if grown and len(point.d) and not self._wary:
            raise Stop(Status.UNBOUNDED)  # which `run` takes as a reason to be wary
        moved = math.hypot(torch.dist(point.x, before.x), torch.dist(point.y, before.y))
        size = min(math.hypot(at.x.norm(), at.y.norm()) for at in (point, before))
        if moved > FAR * max(1.0, size):
            self._measure(point, self.side_x.duals, self.side_y.duals)
            return point
        return None

    def _restored(self, point: Point, of_x: bool, side: Side) -> Point | None:
        """Find a feasible point as Algorithm 2's step 2 has one, or stop for want of it."""
        problem = self.problem
        if side.known_feasible is None:
            side.known_feasible = feasibility.feasible_point(
                problem, point, self.start, of_x, side.slopes, self.generator
            )
        if side.known_feasible is None:
            raise Stop(Status.INFEASIBLE)
        if self._restarts >= MOST_RESTARTS:
            return None
        self._restarts += 1
        of_c, of_d = (s.duals.fixed(0 * s.duals.multiplier) for s in (self.side_x, self.side_y))
        pair = (side.known_feasible, point.y) if of_x else (point.x, side.known_feasible)
        point = problem.evaluate(*pair, of_c, of_d)
        if not point.is_finite():
            return None
        self._measure(point, of_c, of_d)
        return point

    def _certified(self, point: Point, residual_x: float) -> bool:
        return residual_x <= self.tol and self.problem.tolerance.met_by(
            self.problem.residuals(point)
        )

    def _resolution(self, point: Point) -> float:
        """Return the shortest distance that rounding lets a constraint's value show."""
        return 100 * self._rounding * (1 + float(point.x.norm() + point.y.norm()))

    def _noise(self, point: Point) -> float:
        """Return a generous estimate of the residual that rounding alone leaves."""
        of_x = self.curvature * min(self.side_x.growth, 1e3) * (1 + float(point.x.norm()))
        of_y = self.inner.scales.curvature * min(self.side_y.growth, 1e3) * float(point.y.norm())
        return 1e3 * self._rounding * max(abs(point.f), of_x, of_y)

    def _rein_in(self, reached: Point, start: Point) -> bool:
        """Too weak a penalty lets a nonconvex objective run away from a bounded feasible set.

        If it has, stiffen the penalty for another go from the round's start, and say so.
        """
        size = float(reached.x.norm())
        far = size > FAR**3 * max(1.0, float(start.x.norm()))
        escaped = far and reached.c.clamp(min=self.problem.floors[0]).norm() > 1e-6 * size
        if not escaped or self.side_x.growth > 1e6:
            return False
        self.side_x.stiffen(30.0)
        self.middle = MiddleLoop(
            self.problem, self.inner, start, self.curvature * self.side_x.growth
        )
        return True

    def _update_duals(self, point: Point, kkt: dict[str, float]) -> bool:
        tolerance, grew = self.problem.tolerance, False
        for side, name, value, weight in (
            (self.side_x, "x", point.c, point.weight_c),
            (self.side_y, "y", point.d, point.weight_d),
        ):
            feasible = kkt[f"feasibility_{name}"] <= getattr(tolerance, f"feasibility_{name}")
            satisfied = feasible and kkt[f"complementarity_{name}"] <= self.tol
            grew |= side.update(value, weight, self._resolution(point), satisfied)
        return grew

    def _update_smoothing(self, point: Point) -> bool:
        """Recentre y's added term, which cancels its pull; where that is not enough, shrink it."""
        inner = self.inner
        if not inner.smoothing:
            return False
        distance = float((point.y - inner.centre).norm())
        pull = inner.smoothing * float(self.problem.q.difference(point.y, inner.centre).norm())
        resolved = distance > 100 * self._rounding * point.y.norm()
        shrink = bool(resolved) and pull > max(WANTED_PROGRESS * self._last_pull, self.tol / 2)
        inner.centre, self._last_pull = point.y, pull
        if shrink:
            self._smooth(inner.smoothing / GROWTH, point)
        return shrink

    def _smooth(self, smoothing: float, at: Point) -> None:
        self.inner.smooth(smoothing, at.y)
        self.middle.model.forget()
