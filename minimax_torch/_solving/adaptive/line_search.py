"""One safeguarded proximal step: the move that both the inner and the middle loop repeat."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..kkt import Duals
from ..problem import Steps
from .lbfgs import LBFGS, Iterate
from .tuning import LINE_SEARCH


class Accepted(NamedTuple):
    """A step that passed the test."""

    iterate: Iterate
    move: Tensor
    curvature: float  # along the move, with the player's term
    length: float


# Evaluates a trial vector, given the move to it, the slope along that and the value to beat.
Evaluate = Callable[[Tensor, Tensor, float, float], Steps[Iterate]]


class LineSearch:
    """Backtracks until the value falls below the worst of the last few (a non-monotone test)."""

    def __init__(self, model: LBFGS, start: Iterate, duals: Duals, magnitude: float) -> None:
        self.model, self.best, self._duals = model, start, duals
        self.stagnant_steps = 0  # steps since the residual or the value last improved
        self.met_non_finite = False
        self._lowest = start.value
        self._rounding = torch.finfo(start.vector.dtype).eps
        self._magnitude = magnitude
        self.restart(start)

    def restart(self, start: Iterate) -> Iterate:
        """Go on from a point whose value is known better than the earlier ones."""
        self._set_current(start)
        self._values = deque([start.value], LINE_SEARCH.history)
        self._residuals = deque([start.residual], LINE_SEARCH.history)
        return start

    def step(self, evaluate: Evaluate, trials: int) -> Steps[Accepted | None]:
        """Move to a better point and learn from the move, or return None if none was found."""
        at, model, term = self.current, self.model, self.model.term
        descent, fraction = model.descent(at, self._duals), 1.0
        reference, term_value = max(self._values), term.value(at.vector)
        self.met_non_finite = False
        for _ in range(trials):
            trial = term.moved(at.vector, descent, fraction, model.step)
            move = trial - at.vector
            term_change = term.value(trial) - term_value
            slope = at.gradient.dot(move).item() + term_change
            if not slope < self.noise:  # the prox turned the direction uphill
                fraction *= LINE_SEARCH.uphill_backtrack
                continue
            if slope == 0 and not move.any():
                return None
            ceiling = reference + LINE_SEARCH.sufficient_decrease * slope
            new = yield from evaluate(trial, move, slope, reference + self.noise)
            if not math.isfinite(new.value + new.residual):
                if term.switch_to_interior(trial):
                    model.forget()
                    return (yield from self.step(evaluate, trials))
                self.met_non_finite = True
                fraction *= LINE_SEARCH.min_backtrack
                continue
            if new.value < ceiling - self.noise or (
                new.value <= reference + self.noise
                and self._approximate_armijo(new, move, slope, term_change)
            ):
                self._move_to(new)
                return Accepted(new, move, *model.learn(new, at, slope))
            excess = new.value - at.value - slope
            # The minimizer of the parabola through both values and the slope.
            best = -slope / (2 * excess) if excess > 0 else math.inf
            fraction *= min(LINE_SEARCH.max_backtrack, max(LINE_SEARCH.min_backtrack, best))
        return None

    def _set_current(self, iterate: Iterate) -> None:
        self.current = iterate
        # The size of a change in value that may be rounding.
        self.noise = LINE_SEARCH.noise * self._rounding * max(self._magnitude, abs(iterate.value))

    def _move_to(self, new: Iterate) -> None:
        improved = (
            new.residual < LINE_SEARCH.improvement * self.best.residual
            or new.value < self._lowest - self.noise
        )
        if new.residual < self.best.residual:
            self.best = new
        self.stagnant_steps, self._lowest = (
            0 if improved else self.stagnant_steps + 1,
            min(self._lowest, new.value),
        )
        self._set_current(new)
        self._values.append(new.value)
        self._residuals.append(new.residual)

    def _approximate_armijo(
        self, new: Iterate, move: Tensor, slope: float, term_change: float
    ) -> bool:
        """Judge by gradients a step whose change in value is rounding (Hager and Zhang, 2005)."""
        if new.residual < max(self._residuals):
            return True
        return slope + new.gradient.dot(move).item() + term_change < 0
