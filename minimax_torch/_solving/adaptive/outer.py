"""The adaptive outer loop: Algorithm 2, with penalties that grow only when they have to."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..concavity import ascends_further, require_concave
from ..kkt import Duals, Point
from ..problem import Problem
from ..status import Status, Stop
from . import feasibility, scales
from .inner import InnerLoop, NotStronglyConcave
from .middle import Exit, MiddleLoop
from .tuning import INNER, OUTER, PENALTY


class DualState:
    """One player's duals, and the record that decides when its penalties grow."""

    def __init__(self, duals: Duals, curvature: float, gradient_norms: Tensor) -> None:
        self.gradient_norms, self.first_penalty = (
            gradient_norms,
            curvature / gradient_norms.square(),
        )
        self.duals = replace(duals, penalty=self.first_penalty)
        self.growth = 1.0
        self.failures = 0  # rounds in a row that left the violation where it was
        self.distances = 0 * gradient_norms  # from the bounds that matter, after the last round
        self.known_feasible: Tensor | None = None
        self._errors = math.inf, math.inf

    def update(self, value: Tensor, estimate: Tensor, resolution: float, satisfied: bool) -> bool:
        """Do step 4 of Algorithm 2 and choose the next penalties; say whether any grew."""
        if not len(value):
            return False
        distances = self.distances = self.duals.slack(value).abs() / self.gradient_norms
        error, (older, last) = float(distances.norm()), self._errors
        settled = satisfied or error <= resolution
        # One slow round may only mean an inexact subproblem; two mean a weak penalty.
        slow = error > PENALTY.progress * last and error > PENALTY.progress**2 * older
        self.failures = (
            self.failures + 1 if error > PENALTY.no_progress * last and not settled else 0
        )
        self._errors = last, error
        safeguard = torch.finfo(estimate.dtype).max ** PENALTY.safeguard_exponent
        self.duals = replace(self.duals, multiplier=estimate.clamp(-safeguard, safeguard))
        if settled or not slow or self.growth >= PENALTY.max_growth:
            return False
        self.raise_penalty(
            torch.where(distances >= PENALTY.violated_share * distances.max(), PENALTY.growth, 1.0)
        )
        return True

    def raise_penalty(self, factor: Tensor | float) -> None:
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
        self._restarts, self._conservative, self._first_duals = 0, False, (duals_c, duals_d)
        self._measure(self.start, duals_c, duals_d)

    def run(self) -> None:
        """Return once the accepted point is certified; raise `Stop` otherwise."""
        try:
            self._rounds()
        except Stop as stop:
            if stop.status is not Status.UNBOUNDED or not len(self.start.y):
                raise
            # On an inexact or much smoothed response, x may have moved to where the adversary's
            # maximum is huge or infinite.
            self._conservative = True
            self.problem.reset(self.start)
            self._measure(self.start, *self._first_duals)
            self._rounds()

    def _rounds(self) -> None:
        problem, point = self.problem, self.problem.accepted
        best, stalls = math.inf, 0
        while True:
            duals = self.dual_x.duals, self.dual_y.duals
            # Complementarity can need stationarity far below the tolerance.
            goal = OUTER.reduction, self.tol * OUTER.tightening ** (1 + stalls)
            if not (len(point.c) or len(point.d) or self.inner.smoothing or stalls):
                goal = 0.0, self.tol
            try:
                reached, outcome = self.middle.minimize(point, duals, *goal, self._certified)
            except NotStronglyConcave:
                point, of_y = problem.accepted, self.inner.scales
                self._smooth(
                    max(of_y.curvature, of_y.coupling) * (INNER.flat if self._conservative else 1),
                    point,
                )
                continue
            if self._contain_divergence(reached, point):
                continue
            if outcome is Exit.DIVERGED:
                raise Stop(Status.UNBOUNDED)
            point, kkt = reached, problem.residuals(reached)
            if problem.tolerance.met_by(kkt) and not ascends_further(problem, point, duals):
                require_concave(problem, point, duals, self.inner.scales.curvature, self.generator)
                # Residuals that merely round to zero certify nothing this fine.
                if self.tol < OUTER.below_noise * self._rounding * self.curvature * float(
                    point.x.norm()
                ):
                    raise Stop(Status.PRECISION_LIMIT)
                return
            worst, noise = max(kkt.values()), self._noise(point)
            at_floor = (
                outcome in (Exit.STALLED, Exit.ALREADY_SOLVED) or worst <= OUTER.below_noise * noise
            )
            stalls = stalls + 1 if at_floor and worst > OUTER.no_progress * best else 0
            best = min(best, worst)
            if self._update_duals(point, kkt) | self._update_smoothing(point):
                stalls = min(stalls, 1)
            restart = self._restart(point, kkt, given_up=stalls >= OUTER.patience)
            if restart is not None:
                point, best, stalls = restart, math.inf, 0
            elif stalls >= OUTER.patience:
                problem.require_repeatable(point, *duals)
                raise Stop(Status.PRECISION_LIMIT if best <= noise else Status.STALLED)

    def _measure(self, point: Point, duals_c: Duals, duals_d: Duals) -> None:
        """Set the penalties and the loops up for the scales around this point."""
        of_x, of_y = scales.measure(self.problem, point, self.generator)
        # The max-function is curved by the adversary's response as well as by f itself.
        self.curvature = of_x.curvature + of_x.coupling**2 / max(of_y.curvature, of_x.coupling)
        factor = PENALTY.restart_growth**self._restarts
        self.dual_x = DualState(
            duals_c, factor * PENALTY.initial_x * self.curvature, of_x.gradient_norms
        )
        self.dual_y = DualState(
            duals_d, factor * PENALTY.initial_y * of_y.curvature, of_y.gradient_norms
        )
        self.inner = InnerLoop(self.problem, point, of_y, self._conservative)
        self.middle = MiddleLoop(self.problem, self.inner, point, self.curvature)
        self._measured_at, self._last_bias = point, math.inf

    def _restart(self, point: Point, kkt: dict[str, float], given_up: bool) -> Point | None:
        """Return where to go on from with new scales, if the old ones no longer serve."""
        problem, sides = self.problem, {"x": self.dual_x, "y": self.dual_y}
        for name, side in sides.items():
            missed = kkt[f"feasibility_{name}"] / getattr(problem.tolerance, f"feasibility_{name}")
            resolved = float(side.distances.norm()) > self._resolution(point)
            if missed > 1 and resolved and (side.failures >= PENALTY.patience or given_up):
                return self._restored(point, name == "x", side)
        before = self._measured_at
        grown = point.y.norm() > OUTER.far * max(1.0, float(before.y.norm()))
        if grown and len(point.d) and not self._conservative:
            raise Stop(Status.UNBOUNDED)  # `run` starts again, in conservative mode
        moved = math.hypot(torch.dist(point.x, before.x), torch.dist(point.y, before.y))
        size = min(math.hypot(at.x.norm(), at.y.norm()) for at in (point, before))
        if moved > OUTER.far * max(1.0, size):
            self._measure(point, self.dual_x.duals, self.dual_y.duals)
            return point
        return None

    def _restored(self, point: Point, of_x: bool, side: DualState) -> Point | None:
        """Find a feasible point as Algorithm 2's step 2 has one, or stop for want of it."""
        problem = self.problem
        if side.known_feasible is None:
            side.known_feasible = feasibility.feasible_point(
                problem, point, self.start, of_x, side.gradient_norms, self.generator
            )
        if side.known_feasible is None:
            raise Stop(Status.INFEASIBLE)
        if self._restarts >= PENALTY.max_restarts:
            return None
        self._restarts += 1
        of_c, of_d = (s.duals.fixed(0 * s.duals.multiplier) for s in (self.dual_x, self.dual_y))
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
        return OUTER.resolution * self._rounding * (1 + float(point.x.norm() + point.y.norm()))

    def _noise(self, point: Point) -> float:
        """Return a generous estimate of the residual that rounding alone leaves."""
        of_x = (
            self.curvature
            * min(self.dual_x.growth, OUTER.max_noise_growth)
            * (1 + float(point.x.norm()))
        )
        of_y = (
            self.inner.scales.curvature
            * min(self.dual_y.growth, OUTER.max_noise_growth)
            * float(point.y.norm())
        )
        return OUTER.noise * self._rounding * max(abs(point.f), of_x, of_y)

    def _contain_divergence(self, reached: Point, start: Point) -> bool:
        """Too weak a penalty lets a nonconvex objective run away from a bounded feasible set.

        If it has, raise the penalty for another attempt from the round's start, and say so.
        """
        size = float(reached.x.norm())
        far = size > OUTER.far**3 * max(1.0, float(start.x.norm()))
        escaped = (
            far
            and reached.c.clamp(min=self.problem.floors[0]).norm() > PENALTY.escape_violation * size
        )
        if not escaped or self.dual_x.growth > PENALTY.max_escape_growth:
            return False
        self.dual_x.raise_penalty(PENALTY.escape_growth)
        self.middle = MiddleLoop(
            self.problem, self.inner, start, self.curvature * self.dual_x.growth
        )
        return True

    def _update_duals(self, point: Point, kkt: dict[str, float]) -> bool:
        tolerance, grew = self.problem.tolerance, False
        for side, name, value, estimate in (
            (self.dual_x, "x", point.c, point.multiplier_c),
            (self.dual_y, "y", point.d, point.multiplier_d),
        ):
            feasible = kkt[f"feasibility_{name}"] <= getattr(tolerance, f"feasibility_{name}")
            satisfied = feasible and kkt[f"complementarity_{name}"] <= self.tol
            grew |= side.update(value, estimate, self._resolution(point), satisfied)
        return grew

    def _update_smoothing(self, point: Point) -> bool:
        """Recentre y's added term, which cancels its bias; where that is not enough, shrink it."""
        inner = self.inner
        if not inner.smoothing:
            return False
        distance = float((point.y - inner.centre).norm())
        bias = inner.smoothing * float(self.problem.q.difference(point.y, inner.centre).norm())
        resolved = distance > OUTER.resolution * self._rounding * point.y.norm()
        shrink = bool(resolved) and bias > max(PENALTY.progress * self._last_bias, self.tol / 2)
        inner.centre, self._last_bias = point.y, bias
        if shrink:
            self._smooth(inner.smoothing / PENALTY.growth, point)
        return shrink

    def _smooth(self, smoothing: float, at: Point) -> None:
        self.inner.smooth(smoothing, at.y)
        self.middle.model.forget()
