"""The adaptive middle loop: proximal steps on the max-function of the augmented Lagrangian."""

from __future__ import annotations

import enum
import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..point import Duals, Point
from ..problem import Problem
from ..status import Status, Stop
from .curvature import Curvature
from .inner import DIVERGED, InnerLoop
from .response import Response
from .search import Iterate, Search

MEMORY = 20
# The inner loop's error may be this share of x's residual, and of a step's predicted decrease.
ACCURACY = 0.5
MOST_STEPS, PATIENCE, MOST_STRAYS = 300, 40, 10


class Ending(enum.Enum):
    """Why the middle loop gave control back."""

    SOLVED = enum.auto()
    IDLE = enum.auto()  # solved without a step
    OUT_OF_STEPS = enum.auto()
    STUCK = enum.auto()
    DIVERGED = enum.auto()


class MiddleLoop:
    """Algorithm 1 with one step per proximal subproblem, its weight measured and not assumed."""

    def __init__(self, problem: Problem, inner: InnerLoop, start: Point, curvature: float) -> None:
        self.problem, self.inner = problem, inner
        self.model = Curvature(problem.p, start.x, 1 / curvature, MEMORY)
        self._response = Response(start.x, start.y)
        self._limit = DIVERGED * (1 + float(problem.origin.x.norm()))
        self._value_limit = torch.finfo(start.x.dtype).max ** 0.4
        self._strays = 0
        self._residual_y = 0.0  # at the point settled last

    def minimize(
        self,
        start: Point,
        duals: tuple[Duals, Duals],
        reduction: float,
        floor: float,
        certified: Callable[[Point, float], bool],
    ) -> tuple[Point, Ending]:
        """Cut both players' residuals by the factor `reduction`, though not below `floor`."""
        first = self.inner.at(start.x, start.y, duals)
        if not first.point.is_finite():
            raise Stop(Status.NON_FINITE)
        goal_y = max(reduction * first.residual, floor)
        at = self._settle(first, duals, goal_y=goal_y if reduction else math.inf)
        goal_x = max(reduction * at.residual, floor)
        if reduction:  # y need not be more exact than x's own goal calls for
            goal_y = max(goal_y, ACCURACY * goal_x / max(1.0, self.inner.sensitivity))
        self.problem.accept(at.point, *duals, at.residual)
        search, retrying = Search(self.model, at, self.inner.magnitude), False

        def evaluate(x: Tensor, move: Tensor, slope: float, ceiling: float) -> Iterate:
            y = search.current.point.y
            if y.numel():
                y = self.problem.q.moved(y, self._response.predict(move), -1.0, 0.0)
            trial = self.inner.at(x, y, duals)
            if not math.isfinite(trial.value + trial.residual) and y is not search.current.point.y:
                # It may be the prediction that has left the functions' domain, and not x.
                self.problem.q.keep_inside(y)
                trial = self.inner.at(x, search.current.point.y, duals)
            try:
                return self._settle(trial, duals, search.current.residual, -slope, ceiling)
            except Stop as stop:
                # A long trial step may leave the region where the adversary is concave, or where
                # its maximum is finite.
                self._strays += 1
                strayed = stop.status in (Status.NOT_CONCAVE, Status.UNBOUNDED)
                if not strayed or self._strays > MOST_STRAYS:
                    raise
                self.inner.start_afresh(search.current.point.y)
                return Iterate(trial.point, x, math.inf, trial.point.gradient_x, math.inf)

        for steps in range(MOST_STEPS):
            at = search.current
            if at.residual <= goal_x and self._residual_y > goal_y:
                at = search.restart(self._refine(at, duals, goal_y))
            if at.residual <= goal_x or certified(at.point, at.residual):
                return at.point, Ending.SOLVED if steps else Ending.IDLE
            accepted = search.step(evaluate, trials=24 if retrying else 8)
            if accepted is None:
                if retrying and search.met_non_finite:
                    raise Stop(Status.NON_FINITE)
                if retrying:
                    return at.point, Ending.STUCK
                # Either the model misleads, or y was too inexact for values to be compared.
                self.model.forget()
                search.restart(self._refine(at, duals, 1e-3 * self._residual_y))
                retrying = True
                continue
            new, retrying = accepted.iterate, False
            self._strays *= not self.inner.wary
            if new.point.y.numel():
                self._response.learn(
                    accepted.move, self.problem.q.difference(new.point.y, at.point.y)
                )
            far = steps % 4 == 0 and float(new.vector.norm()) > self._limit
            if far or new.value < -self._value_limit:
                return new.point, Ending.DIVERGED
            if search.idle >= PATIENCE:
                self.problem.accept(search.best.point, *duals, search.best.residual)
                return search.best.point, Ending.STUCK
            self.problem.accept(new.point, *duals, new.residual)
        return search.current.point, Ending.OUT_OF_STEPS

    def _refine(self, at: Iterate, duals: tuple[Duals, Duals], goal_y: float) -> Iterate:
        refined = self._settle(self.inner.view(at.point, duals), duals, at.residual, goal_y=goal_y)
        self.problem.accept(refined.point, *duals, refined.residual)
        return refined

    def _settle(
        self,
        start: Iterate,
        duals: tuple[Duals, Duals],
        last_residual: float = math.inf,
        decrease: float = math.inf,
        ceiling: float = math.inf,
        goal_y: float = math.inf,
    ) -> Iterate:
        """Run the inner loop just far enough to know the max-function's value and gradient."""
        inner, p, x = self.inner, self.problem.p, start.point.x
        own = duals[0].term(start.point.c, start.point.weight_c) + p.value(x)
        # x's residual may be exactly zero, at a vertex; then a tenth of the last one is asked for.
        fresh = math.isinf(last_residual)
        least = 0.1 * (start.residual * inner.sensitivity if fresh else last_residual)
        measured: Iterate | None = None
        residual = math.inf

        def enough(reply: Iterate) -> bool:
            nonlocal measured, residual
            if own - reply.value > ceiling:  # a lower bound already rejects this x
                return True
            error = reply.residual * inner.sensitivity / ACCURACY
            if reply.residual > goal_y or error > last_residual or inner.may_run_away(reply):
                return False
            if inner.gap(reply) > ACCURACY * decrease > 0:
                return False
            measured, residual = reply, p.distance(x, reply.point.gradient_x)
            return error <= max(residual, least)

        reply = inner.maximize(start, duals, enough)
        # A reply that fell short understates the max-function, which would lure x on.
        shortfall = inner.gap(reply) if math.isfinite(ceiling) and not enough(reply) else 0.0
        if measured is not reply:
            residual = p.distance(x, reply.point.gradient_x)
        self._residual_y = reply.residual
        value = own - reply.value + shortfall if math.isfinite(reply.residual) else math.nan
        return Iterate(reply.point, x, value, reply.point.gradient_x, residual)
