"""A limited-memory quasi-Newton model of local curvature, for either player."""

from __future__ import annotations

import math
import operator

import torch
from torch import Tensor

from ..term import Term

# Curvatures within this ratio of each other are served as well by a single step size.
WELL_CONDITIONED = 4.0


class Curvature:
    """Gives the vector `push` for which prox(v - push, step) is the next trial point.

    1 / `step` is the proximal weight, set from the last secant. On the face of the term that the
    proximal gradient step lands on, L-BFGS corrects it; off the face it stays as it is.
    """

    def __init__(self, term: Term, like: Tensor, step: float, memory: int) -> None:
        self.term, self.step = term, step
        self.lowest, self.highest = float("inf"), 0.0
        self._memory, self._first_step = memory, step
        self._longest_step = torch.finfo(like.dtype).max ** 0.5
        self._pairs = like.new_zeros((0, 2, len(like)))  # oldest first: move, change of gradient

    def forget(self) -> None:
        """Drop the secants, as when the function has changed or rounding has spoilt them."""
        self._pairs = self._pairs[:0]
        self.step = min(max(self.step, 1e-3 * self._first_step), 1e3 * self._first_step)

    def learn(self, new: Tensor, old: Tensor, change: Tensor, slope: float) -> tuple[float, float]:
        """Take in one secant. Return the curvature along the move, and the move's length."""
        term = self.term
        pair, scaled = term.weighted(torch.stack((term.difference(new, old), change)), new)
        (moved, bent), (_, changed) = scaled.mm(scaled.t()).tolist()
        if not 0 < moved < math.inf or not changed < math.inf:
            return 0.0, 0.0
        found = bent / moved, moved**0.5
        if term.inside:
            length = float((new - old).norm())
            found = (float(change.dot(new - old)) / length / length if length else 0.0), length
        if bent <= -0.01 * slope or not changed > 0:
            # Flat or concave: claim the curvature that makes the next such move five times longer.
            lift = -0.2 * slope - bent
            if not slope < 0 or not abs(lift / moved) < torch.finfo(new.dtype).max:
                return found
            pair[1].add_(pair[0], alpha=lift / moved)
            changed += (2 * bent + lift) * lift / moved
            bent = -0.2 * slope
        if changed > 0 and bent / changed > 0 and bent / moved > 0:
            self.step = min(bent / changed, 100 * self.step, self._longest_step)
            self.lowest = min(self.lowest, bent / moved)
            self.highest = max(self.highest, changed / bent)
        if self.highest > WELL_CONDITIONED * self.lowest:
            self._pairs = torch.cat((self._pairs[1 - self._memory :], pair[None]))
        return found

    def push(self, vector: Tensor, gradient: Tensor) -> Tensor:
        """Return the displacement before the prox."""
        push = gradient * self.step
        if not self._pairs.numel():
            return push
        pairs = self._pairs.flatten(0, 1)
        if self.term.is_zero:
            rows = torch.cat((pairs, push[None]))
        else:
            shifted = vector - push
            landed = self.term.prox(shifted, self.step)
            plain = self.term.plain_step(vector, push, landed)
            rows = self.term.face(shifted, landed)(torch.cat((pairs, plain[None])))
        rows, scaled = self.term.weighted(rows, vector)
        weights = _lbfgs_weights(scaled.mm(scaled.t()).tolist(), self.step)
        if not math.isfinite(sum(weights)):
            return push
        return push.addmv_(rows.t(), rows.new_tensor(weights))


def _lbfgs_weights(gram: list[list[float]], step: float) -> list[float]:
    """Run the two-loop recursion on coefficients, from the inner products of the rows.

    The rows are s_0, y_0, s_1, y_1, ... and last the plain step r. The weights combine them into
    (H / step - 1) r. Working on the small Gram matrix costs two tensor operations in all.
    """
    usable = [
        i
        for i in range(0, len(gram) - 1, 2)
        if gram[i][i + 1] > 1e-6 * (gram[i][i] * gram[i + 1][i + 1]) ** 0.5 > 0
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
