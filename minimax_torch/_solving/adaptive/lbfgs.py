"""A limited-memory quasi-Newton model of local curvature, for either player."""

from __future__ import annotations

import math
import operator
from typing import NamedTuple

import torch
from torch import Tensor

from ..kkt import Duals, Point
from ..term import Term
from .tuning import QUASI_NEWTON


class Iterate(NamedTuple):
    """A point as one player sees it, that player minimizing."""

    point: Point
    vector: Tensor
    value: float  # with the player's term
    gradient: Tensor
    residual: float


class LBFGS:
    """Gives the vector `descent` for which prox(v - descent, step) is the next trial point.

    1 / `step` is the proximal weight, set from the last secant. L-BFGS corrects the proximal
    gradient step along the active manifold that this step identifies, and not across it.
    """

    def __init__(self, term: Term, like: Tensor, step: float) -> None:
        self.term, self.step = term, step
        self.lowest, self.highest = float("inf"), 0.0
        self._first_step = step
        self._longest_step = torch.finfo(like.dtype).max ** 0.5
        self._pairs = like.new_zeros((0, 2, len(like)))  # oldest first: move, change of gradient

    def forget(self) -> None:
        """Drop the secants, as when the function has changed or rounding has spoilt them."""
        self._pairs = self._pairs[:0]
        first, reach = self._first_step, QUASI_NEWTON.reset_range
        self.step = min(max(self.step, 1 / reach * first), reach * first)

    def learn(self, new: Iterate, old: Iterate, slope: float) -> tuple[float, float]:
        """Take in one secant. Return the curvature along the move, and the move's length."""
        move, change = new.vector - old.vector, new.gradient - old.gradient
        change = self.term.with_curvature(new.vector, move, change)
        return self._add_secant(new.vector, old.vector, change, slope)

    def _add_secant(
        self, new: Tensor, old: Tensor, change: Tensor, slope: float
    ) -> tuple[float, float]:
        term = self.term
        pair, scaled = term.weighted(torch.stack((term.difference(new, old), change)), new)
        (ss, sy), (_, yy) = scaled.mm(scaled.t()).tolist()
        if not 0 < ss < math.inf or not yy < math.inf:
            return 0.0, 0.0
        found = sy / ss, ss**0.5
        if term.interior:
            length = float((new - old).norm())
            found = (float(change.dot(new - old)) / length / length if length else 0.0), length
        if sy <= -QUASI_NEWTON.damping_threshold * slope or not yy > 0:
            # Flat or concave along the move: damp the secant, so that the model stays convex.
            shift = -QUASI_NEWTON.damping * slope - sy
            if not slope < 0 or not abs(shift / ss) < torch.finfo(new.dtype).max:
                return found
            pair[1].add_(pair[0], alpha=shift / ss)
            yy += (2 * sy + shift) * shift / ss
            sy = -QUASI_NEWTON.damping * slope
        if yy > 0 and sy / yy > 0 and sy / ss > 0:
            self.step = min(sy / yy, QUASI_NEWTON.max_step_growth * self.step, self._longest_step)
            self.lowest = min(self.lowest, sy / ss)
            self.highest = max(self.highest, yy / sy)
        if self.highest > QUASI_NEWTON.well_conditioned * self.lowest:
            self._pairs = torch.cat((self._pairs[1 - QUASI_NEWTON.memory :], pair[None]))
        return found

    def descent(self, at: Iterate, duals: Duals) -> Tensor:
        """Return the displacement before the prox."""
        vector, descent = at.vector, at.gradient * self.step
        if not self._pairs.numel():
            return descent
        pairs = self._pairs.flatten(0, 1)
        if self.term.is_zero:
            rows = torch.cat((pairs, descent[None]))
        else:
            shifted = vector - descent
            projected = self.term.prox(shifted, self.step)
            plain = self.term.plain_step(vector, descent, projected)
            rows = self.term.tangent_projector(shifted, projected)(torch.cat((pairs, plain[None])))
        rows, scaled = self.term.weighted(rows, vector)
        weights = _lbfgs_weights(scaled.mm(scaled.t()).tolist(), self.step)
        if not math.isfinite(sum(weights)):
            return descent
        return descent.addmv_(rows.t(), rows.new_tensor(weights))


def _lbfgs_weights(gram: list[list[float]], step: float) -> list[float]:
    """Run the two-loop recursion on coefficients, from the inner products of the rows.

    The rows are s_0, y_0, s_1, y_1, ... and last the plain step r. The weights combine them into
    (H / step - 1) r. Working on the small Gram matrix costs two tensor operations in all.
    """
    usable = [
        i
        for i in range(0, len(gram) - 1, 2)
        if gram[i][i + 1] > QUASI_NEWTON.min_cosine * (gram[i][i] * gram[i + 1][i + 1]) ** 0.5 > 0
    ]
    weights = [0.0] * len(gram)
    if not usable:
        return weights
    weights[-1] = 1 / step
    alphas = []
    for i in reversed(usable):
        alphas.append(sum(map(operator.mul, weights, gram[i])) / gram[i][i + 1])
        weights[i + 1] = -alphas[-1]
    newest = usable[-1]
    scale = gram[newest][newest + 1] / gram[newest + 1][newest + 1]
    weights = [scale * weight for weight in weights]
    for i in usable:
        weights[i] = alphas.pop() - sum(map(operator.mul, weights, gram[i + 1])) / gram[i][i + 1]
    weights[-1] -= 1
    return weights
