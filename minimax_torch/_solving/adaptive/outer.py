"""The adaptive outer loop: Algorithm 2, with penalties that grow only when they have to."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..concavity import ascends_further, require_concave
from ..kkt import Duals, Point
from ..problem import Problem, Steps
from ..status import Status, Stop
from . import feasibility, preconditioner, scales
from .inner import InnerLoop, NotStronglyConcave
from .middle import Exit, MiddleLoop
from .scales import Scales
from .tuning import INNER, OUTER, PENALTY, STARTS


class DualState:
    """One player's duals, and the record that decides when its penalties grow.

    An entry's penalty is one number for the player over the entry's squared gradient norm. So it
    does not depend on the entry's units, and growth does not spoil the conditioning among entries.
    """

    def __init__(self, duals: Duals, scales: Scales, factor: float) -> None:
        self.scales = scales
        penalty = factor * scales.curvature / scales.gradient_norms.square()
        if scales.jacobian is not None:
            penalty = torch.where(scales.jacobian.any(1), PENALTY.preconditioned * penalty, penalty)
        self.duals = replace(duals, penalty=penalty)
        self.growth = 1.0
        self.failures = 0  # rounds in a row that left the violation where it was
        self.error = math.inf  # the distance from the bounds that matter, after the last round
        self.searched = False  # for a feasible point
        self.known_feasible: Tensor | None = None
        self.settled = False  # the constraints hold, or their error is rounding
        self._older_error, self._relaxations = math.inf, 0

    def update(self, value: Tensor, estimate: Tensor, resolution: float, satisfied: bool) -> bool:
        """Do step 4 of Algorithm 2 and choose the next penalties; say whether they grew."""
        if not len(value):
            return False
        older, last = self._older_error, self.error
        error = float((self.duals.slack(value) / self.scales.gradient_norms).norm())
        self._older_error, self.error = last, error
        settled = self.settled = satisfied or error <= resolution
        # One slow round may only mean an inexact subproblem; two mean a weak penalty.
        slow = error > PENALTY.progress * last and error > PENALTY.progress**2 * older
        failed = error > PENALTY.no_progress * last and not settled
        self.failures = self.failures + 1 if failed else 0
        safeguard = torch.finfo(estimate.dtype).max ** PENALTY.safeguard_exponent
        self.duals = replace(self.duals, multiplier=estimate.clamp(-safeguard, safeguard))
        if settled or not slow or self.growth >= PENALTY.max_growth:
            return False
        self.scale_penalty(PENALTY.growth)
        return True

    def relax(self) -> bool:
        """Lower the penalties after a stalled round in which the constraints held; say if so.

        A penalty multiplies the constraints' rounding errors into the gradient, so one that is
        larger than needed bars the last digits (Birgin and Martínez, 2012).
        """
        if not self.settled or self._relaxations >= PENALTY.max_relaxations:
            return False
        self._relaxations += 1
        self.scale_penalty(PENALTY.relaxation)
        return True

    def scale_penalty(self, factor: float) -> None:
        """Multiply the penalties, and leave the multipliers."""
        self.duals = replace(self.duals, penalty=factor * self.duals.penalty)
        self.growth *= factor


class OuterLoop:
    """Runs rounds of the middle loop, with penalties and steps that suit the problem's scales.

    Under a small penalty x leaves its feasible set by far, and may return anywhere. A `local` solve
    must keep to its start's basin, so it takes the preconditioner's large penalties if it can.
    """

    def __init__(
        self, problem: Problem, duals_c: Duals, duals_d: Duals, local: bool = False
    ) -> None:
        self.problem, self.start, self._local = problem, problem.accepted, local
        self.generator = torch.Generator("cpu").manual_seed(0)
        self._rounding = torch.finfo(self.start.x.dtype).eps
        self._restarts, self._conservative, self._first_duals = 0, False, (duals_c, duals_d)

    @property
    def tol(self) -> float:
        """The tolerance, which a call that resumes the solve may change."""
        return self.problem.tolerance.objective

    def run(self) -> Steps[None]:
        """Return once the accepted point is certified; raise `Stop` otherwise."""
        # Only the first start may rescale the variables, since all starts' points are compared.
        yield from self.measure(self.start, *self._first_duals, equilibrate=not self._local)
        try:
            yield from self._rounds()
        except Stop as stop:
            if stop.status is not Status.UNBOUNDED or not len(self.start.y):
                raise
            # On an inexact or much smoothed response, x may have moved to where the adversary's
            # maximum is huge or infinite.
            self._conservative = True
            self.problem.reset(self.start)
            yield from self.measure(self.start, *self._first_duals)
            yield from self._rounds()

    def measure(
        self, point: Point, duals_c: Duals, duals_d: Duals, equilibrate: bool = False
    ) -> Steps[None]:
        """Set the penalties and the loops up for the scales around this point."""
        problem = self.problem
        measured = yield from scales.measure(problem, point, self.generator)
        if equilibrate:
            factors = (
                scales.equilibration(problem.p, measured[0].jacobian, point.x),
                scales.equilibration(problem.q, measured[1].jacobian, point.y),
            )
            if any((own != 1).any() for own in factors):
                problem.rescale(*factors)
                point = self.start = problem.accepted
                measured = yield from scales.measure(problem, point, self.generator)
        of_x, of_y = (
            own
            if preconditioner.is_worthwhile(term, own.jacobian, self._local)
            else replace(own, jacobian=None)
            for own, term in zip(measured, (problem.p, problem.q), strict=True)
        )
        factor = PENALTY.restart_growth**self._restarts
        self.dual_x = DualState(duals_c, of_x, factor * PENALTY.initial_x)
        self.dual_y = DualState(duals_d, of_y, factor * PENALTY.initial_y)
        self.inner = InnerLoop(problem, point, of_y, self._conservative)
        self.middle = MiddleLoop(problem, self.inner, point, of_x)
        self._measured_at, self._last_bias = point, math.inf
        # A large penalty dominates a round's first residual, and one exact step removes that part.
        preconditioned = of_x.jacobian is not None or of_y.jacobian is not None
        self._reduction = OUTER.preconditioned_reduction if preconditioned else OUTER.reduction

    def prepare_estimates(self, at: Point) -> Steps[None]:
        """Get ready to `estimate` the max-function far from a solved point."""
        yield from self.measure(at, *self._first_duals)

    def estimate(self, x: Tensor, y: Tensor) -> Steps[tuple[float, Point]]:
        """Return a rough value of the max-function at x, and the point that y's ascent reached."""
        inner, duals = self.inner, (self.dual_x.duals, self.dual_y.duals)
        found = yield from inner.at(x, y, duals)
        goal = STARTS.accuracy * found.residual
        try:
            found = yield from inner.maximize(
                found, duals, lambda at: at.residual <= goal, STARTS.max_steps
            )
        except NotStronglyConcave:
            self._start_smoothing(self._measured_at)
            return (yield from self.estimate(x, y))
        except Stop:  # y is unbounded, or not concave, at this x
            return math.inf, found.point
        value = self.problem.p.value(x) - found.value
        return value if found.point.is_finite() else math.inf, found.point

    def _start_smoothing(self, at: Point) -> None:
        """Make y's subproblem strongly concave, by a proximal term centred at the point."""
        of_y = self.inner.scales
        weight = max(of_y.curvature, of_y.coupling / self.inner.unit_ratio)
        self._smooth(weight * (INNER.flat if self._conservative else 1), at)

    def _rounds(self) -> Steps[None]:
        problem, point = self.problem, self.problem.accepted
        best, stalls = math.inf, 0
        while True:
            duals = self.dual_x.duals, self.dual_y.duals
            goal = self._reduction, self._finest_residual() * OUTER.tightening ** (1 + stalls)
            if not (len(point.c) or len(point.d) or self.inner.smoothing or stalls):
                goal = 0.0, self.tol
            try:
                reached, outcome = yield from self.middle.minimize(
                    point, duals, *goal, self._certified
                )
            except NotStronglyConcave:
                point = problem.accepted
                self._start_smoothing(point)
                continue
            if self._contain_divergence(reached, point):
                continue
            if outcome is Exit.DIVERGED:
                raise Stop(Status.UNBOUNDED)
            point, kkt = reached, problem.residuals(reached)
            if problem.tolerance.met_by(kkt) and not (yield from ascends_further(problem, point)):
                yield from self._check_solution(point)
                return
            worst, noise = max(kkt.values()), self._noise(point)
            no_steps = outcome in (Exit.STALLED, Exit.ALREADY_SOLVED)
            at_floor = no_steps or worst <= OUTER.below_noise * noise
            stalls = stalls + 1 if at_floor and worst > OUTER.no_progress * best else 0
            best = min(best, worst)
            if stalls > 1:  # y's model may have learnt from a region that no longer matters
                self.inner.reset(point.y)
            if self._update_duals(point, kkt) | self._update_smoothing(point):
                stalls = min(stalls, 1)
            elif outcome is Exit.STALLED or stalls > 1:
                stalls = min(stalls, 1) if self.dual_x.relax() | self.dual_y.relax() else stalls
            restart = yield from self._restart(point, stalls)
            if restart is not None:
                point, best, stalls = restart, math.inf, 0
            elif stalls >= OUTER.patience:
                yield from problem.require_repeatable(point)
                raise Stop(Status.PRECISION_LIMIT if best <= noise else Status.STALLED)

    def _finest_residual(self) -> float:
        """Return the stationarity, in the loops' variables, that the tolerance may call for."""
        # Complementarity is about stationarity times a distance, and has the same tolerance.
        distance = max(1.0, self.dual_x.scales.size, self.dual_y.scales.size)
        factors = [1 / distance]
        if self.problem.scaling is not None:
            factors += [float(own.min()) for own in self.problem.scaling if len(own)]
        return self.tol * min(factors)

    def _check_solution(self, point: Point) -> Steps[None]:
        """Stop if small residuals do not make the point a solution."""
        yield from require_concave(self.problem, point, self.inner.scales.curvature, self.generator)
        # Residuals that merely round to zero certify nothing this fine.
        noise = self._rounding * self.dual_x.scales.curvature * float(point.x.norm())
        if self.tol < OUTER.below_noise * noise:
            raise Stop(Status.PRECISION_LIMIT)

    def _restart(self, point: Point, stalls: int) -> Steps[Point | None]:
        """Return where to go on from with new scales, if the old ones no longer serve."""
        problem, before = self.problem, self._measured_at
        for of_x, dual in ((True, self.dual_x), (False, self.dual_y)):
            failing = dual.failures >= PENALTY.patience or stalls >= OUTER.patience
            resolved = dual.error > problem.resolution(point, of_x)
            if failing and resolved and not problem.is_feasible(point, of_x):
                return (yield from self._restored(point, of_x, dual))
        grown = point.y.norm() > OUTER.far * problem.size(before, of_x=False)
        suspect = grown and len(point.d) and not self._conservative
        if suspect and problem.q.width(point.y, point.y / point.y.norm()) == math.inf:
            raise Stop(Status.UNBOUNDED)  # `run` starts again, in conservative mode
        for of_x, dual in ((True, self.dual_x), (False, self.dual_y)):
            new, old = point.side(of_x).vector, before.side(of_x).vector
            # A point may shrink because the solution is zero, or because the start was far away.
            # Only in the second case does progress slow down, and is the unit too long.
            outdated = (stalls or dual.growth > 1) and old.norm() > OUTER.far * new.norm() > 0
            if outdated:
                problem.units.pop(of_x, None)
            if outdated or torch.dist(new, old) > OUTER.far * problem.size(before, of_x):
                yield from self.measure(point, self.dual_x.duals, self.dual_y.duals)
                return point
        return None

    def _restored(self, point: Point, of_x: bool, dual: DualState) -> Steps[Point | None]:
        """Find a feasible point as Algorithm 2's step 2 has one, and return it with new scales."""
        problem = self.problem
        if not dual.searched:
            dual.searched = True
            dual.known_feasible = yield from feasibility.feasible_point(
                problem, point, self.start, of_x, dual.scales, self.generator
            )
        if dual.known_feasible is None or self._restarts >= PENALTY.max_restarts:
            return None
        self._restarts += 1
        duals = problem.fixed_duals(torch.zeros_like(point.c), torch.zeros_like(point.d))
        point = yield from problem.query(*point.replacing(of_x, dual.known_feasible), *duals)
        if not point.is_finite():
            return None
        yield from self.measure(point, *duals)
        return point

    def _certified(self, point: Point, residual_x: float) -> bool:
        problem = self.problem
        return residual_x <= self.tol and problem.tolerance.met_by(problem.residuals(point))

    def _noise(self, point: Point) -> float:
        """Return a generous estimate of the residual that rounding alone leaves."""
        gradients = (
            dual.scales.curvature * min(dual.growth, OUTER.max_noise_growth) * size
            for dual, size in (
                (self.dual_x, self.problem.size(point, of_x=True)),
                (self.dual_y, float(point.y.norm())),
            )
        )
        return OUTER.noise * self._rounding * max(abs(point.f), *gradients)

    def _contain_divergence(self, reached: Point, start: Point) -> bool:
        """Too weak a penalty lets a nonconvex objective run away from a bounded feasible set.

        If it has, raise the penalty for another attempt from the round's start, and say so.
        """
        size, dual = float(reached.x.norm()), self.dual_x
        if size <= OUTER.far**3 * self.problem.size(start, of_x=True):
            return False
        distance = (reached.c.clamp(min=dual.duals.floor) / dual.scales.gradient_norms).norm()
        if (
            not distance > PENALTY.escape_violation * size
            or dual.growth > PENALTY.max_escape_growth
        ):
            return False
        dual.scale_penalty(PENALTY.escape_growth)
        steeper = replace(dual.scales, curvature=dual.scales.curvature * dual.growth)
        self.middle = MiddleLoop(self.problem, self.inner, start, steeper)
        return True

    def _update_duals(self, point: Point, kkt: dict[str, float]) -> bool:
        problem, grew = self.problem, False
        for of_x, name, dual in ((True, "x", self.dual_x), (False, "y", self.dual_y)):
            side, resolution = point.side(of_x), problem.resolution(point, of_x)
            met = problem.is_feasible(point, of_x) and kkt[f"complementarity_{name}"] <= self.tol
            grew |= dual.update(side.values, side.multiplier, resolution, met)
        return grew

    def _update_smoothing(self, point: Point) -> bool:
        """Recentre y's added term, which cancels its bias; where that is not enough, shrink it."""
        inner = self.inner
        if not inner.smoothing:
            return False
        distance = float((point.y - inner.centre).norm())
        bias = inner.smoothing * float(self.problem.q.difference(point.y, inner.centre).norm())
        resolved = distance > self.problem.resolution(point, of_x=False)
        shrink = resolved and bias > max(PENALTY.progress * self._last_bias, self.tol / 2)
        inner.centre, self._last_bias = point.y, bias
        if shrink:
            self._smooth(inner.smoothing / PENALTY.growth, point)
        return shrink

    def _smooth(self, smoothing: float, at: Point) -> None:
        self.inner.smooth(smoothing, at.y)
        self.middle.model.forget()
