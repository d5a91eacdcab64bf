"""The adaptive middle loop: proximal steps on the max-function of the augmented Lagrangian."""

from __future__ import annotations

import enum
import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..._tensors import solved
from ..kkt import Duals, Point
from ..problem import Problem, Steps
from ..status import Status, Stop
from .inner import InnerLoop
from .lbfgs import Iterate
from .line_search import LineSearch
from .preconditioner import quasi_newton
from .scales import Scales
from .tuning import INNER, MIDDLE


class Exit(enum.Enum):
    """Why the middle loop gave control back."""

    SOLVED = enum.auto()
    ALREADY_SOLVED = enum.auto()
    OUT_OF_STEPS = enum.auto()
    STALLED = enum.auto()
    DIVERGED = enum.auto()


class ResponsePredictor:
    """Warm-starts the inner loop, by a least-squares fit of y's recent moves to x's."""

    def __init__(self, x: Tensor, y: Tensor) -> None:
        memory = MIDDLE.response_memory
        self._moves, self._responses = x.new_zeros((memory, len(x))), y.new_zeros((memory, len(y)))
        self._ridge = MIDDLE.response_ridge * torch.eye(memory, dtype=x.dtype, device=x.device)
        self._count = 0

    def learn(self, move: Tensor, response: Tensor) -> None:
        """Remember that y moved by `response` when x moved by `move`."""
        length = torch.linalg.vector_norm(move).item()
        if length > 0:
            row = self._count % len(self._moves)
            torch.div(move, length, out=self._moves[row])
            torch.div(response, length, out=self._responses[row])
            self._count += 1

    def predict(self, move: Tensor) -> Tensor:
        """Return y's likely move after this one of x."""
        gram = torch.addmm(self._ridge, self._moves, self._moves.t())
        weights = solved(gram, self._moves.mv(move))
        return self._responses.t().mv(weights)


class MiddleLoop:
    """Algorithm 1 with one step per proximal subproblem, its weight measured and not assumed."""

    def __init__(self, problem: Problem, inner: InnerLoop, start: Point, scales: Scales) -> None:
        self.problem, self.inner = problem, inner
        self.model = quasi_newton(
            problem.p, start.x, 1 / scales.curvature, scales.jacobian, of_x=True
        )
        self._response = ResponsePredictor(start.x, start.y)
        self._limit = INNER.diverged * problem.first_sizes[True]
        self._value_limit = torch.finfo(start.x.dtype).max ** MIDDLE.divergence_exponent
        self._rejections = 0
        self._residual_y = 0.0  # at the last evaluation of the max-function

    def minimize(
        self,
        start: Point,
        duals: tuple[Duals, Duals],
        reduction: float,
        floor: float,
        certified: Callable[[Point, float], bool],
    ) -> Steps[tuple[Point, Exit]]:
        """Cut both players' residuals by the factor `reduction`, though not below `floor`."""
        first = yield from self.inner.at(start.x, start.y, duals)
        if not first.point.is_finite():
            raise Stop(Status.NON_FINITE)
        goal_y = max(reduction * first.residual, floor)
        at = yield from self._max_function(first, duals, goal_y=goal_y if reduction else math.inf)
        goal_x = max(reduction * at.residual, floor)
        if reduction:  # y need not be more exact than x's own goal calls for
            sensitivity = max(self.inner.unit_ratio, self.inner.sensitivity)
            goal_y = max(goal_y, MIDDLE.accuracy * goal_x / sensitivity)
        self.problem.accept(at.point, *duals, at.residual)
        search, retrying = LineSearch(self.model, at, duals[0], self.inner.magnitude), False

        def evaluate(x: Tensor, move: Tensor, slope: float, ceiling: float) -> Steps[Iterate]:
            y = search.current.point.y
            if y.numel():
                y = self.problem.q.moved(y, self._response.predict(move), -1.0, 0.0)
            trial = yield from self.inner.at(x, y, duals)
            if not math.isfinite(trial.value + trial.residual) and y is not search.current.point.y:
                # It may be the prediction that has left the functions' domain, and not x.
                self.problem.q.switch_to_interior(y)
                trial = yield from self.inner.at(x, search.current.point.y, duals)
            try:
                last = search.current.residual
                return (yield from self._max_function(trial, duals, last, -slope, ceiling))
            except Stop as stop:
                # A long trial step may leave the region where the adversary is concave, or where
                # its maximum is finite.
                self._rejections += 1
                recoverable = stop.status in (Status.NOT_CONCAVE, Status.UNBOUNDED)
                if not recoverable or self._rejections > MIDDLE.max_rejections:
                    raise
                self.inner.reset(search.current.point.y)
                return Iterate(trial.point, x, math.inf, trial.point.gradient_x, math.inf)

        for steps in range(MIDDLE.max_steps):
            at = search.current
            if at.residual <= goal_x and self._residual_y > goal_y:
                at = search.restart((yield from self._refine(at, duals, goal_y)))
            if at.residual <= goal_x or certified(at.point, at.residual):
                return at.point, Exit.SOLVED if steps else Exit.ALREADY_SOLVED
            accepted = yield from search.step(
                evaluate, MIDDLE.retry_trials if retrying else MIDDLE.trials
            )
            if accepted is None:
                if retrying and search.met_non_finite:
                    raise Stop(Status.NON_FINITE)
                if retrying:
                    return at.point, Exit.STALLED
                # Either the model misleads, or y was too inexact for values to be compared.
                self.model.forget()
                finer = MIDDLE.refinement * self._residual_y
                search.restart((yield from self._refine(at, duals, finer)))
                retrying = True
                continue
            new, retrying = accepted.iterate, False
            if self.inner.conservative:
                self._rejections = 0
            if new.point.y.numel():
                self._response.learn(
                    accepted.move, self.problem.q.difference(new.point.y, at.point.y)
                )
            far = steps % MIDDLE.divergence_interval == 0 and float(new.vector.norm()) > self._limit
            if far or new.value < -self._value_limit:
                return new.point, Exit.DIVERGED
            if search.stagnant_steps >= MIDDLE.patience:
                self.problem.accept(search.best.point, *duals, search.best.residual)
                return search.best.point, Exit.STALLED
            self.problem.accept(new.point, *duals, new.residual)
        return search.current.point, Exit.OUT_OF_STEPS

    def _refine(self, at: Iterate, duals: tuple[Duals, Duals], goal_y: float) -> Steps[Iterate]:
        refined = yield from self._max_function(
            self.inner.view(at.point, duals), duals, at.residual, goal_y=goal_y
        )
        self.problem.accept(refined.point, *duals, refined.residual)
        return refined

    def _max_function(
        self,
        start: Iterate,
        duals: tuple[Duals, Duals],
        last_residual: float = math.inf,
        decrease: float = math.inf,
        ceiling: float = math.inf,
        goal_y: float = math.inf,
    ) -> Steps[Iterate]:
        """Run the inner loop just far enough to know the max-function's value and gradient."""
        inner, p, x = self.inner, self.problem.p, start.point.x
        own = duals[0].term(start.point.c, start.point.multiplier_c) + p.value(x)
        # x's residual may be exactly zero, at a vertex; then a share of the last one is asked for.
        fresh = math.isinf(last_residual)
        least = MIDDLE.min_residual * (
            start.residual * inner.sensitivity if fresh else last_residual
        )
        measured: Iterate | None = None
        residual = math.inf

        def enough(response: Iterate) -> bool:
            nonlocal measured, residual
            if own - response.value > ceiling:  # a lower bound already rejects this x
                return True
            error = response.residual * inner.sensitivity / MIDDLE.accuracy
            if response.residual > goal_y or error > last_residual or inner.may_diverge(response):
                return False
            if inner.gap(response) > MIDDLE.accuracy * decrease > 0:
                return False
            measured, residual = response, p.distance(x, response.point.gradient_x)
            return error <= max(residual, least)

        response = yield from inner.maximize(start, duals, enough)
        # An inexact response understates the max-function, and would pass a bad step.
        shortfall = inner.gap(response) if math.isfinite(ceiling) and not enough(response) else 0.0
        if measured is not response:
            residual = p.distance(x, response.point.gradient_x)
        self._residual_y = response.residual
        value = own - response.value + shortfall if math.isfinite(response.residual) else math.nan
        return Iterate(response.point, x, value, response.point.gradient_x, residual)
