"""The L1 ball within the input bounds.

Clipping after a projection onto the ball would waste most of the radius on entries that the bounds
stop, so both operations here treat the two together (Croce and Hein, ICML 2021).
"""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor

from ...prox import Operator, Projection
from .linf import Region


class L1Region(Region):
    """Its projection and its steepest step are exact, at the cost of a sort each."""

    order = 1

    def noise_scale(self) -> float:
        return 1 / self.features  # uniform noise has a mean size of 1/2: halfway out

    def retract(self, delta: Tensor) -> Tensor:
        """Project: every entry shrinks by t / eps and is clipped, for the least t >= 0 that fits.

        The norm is piecewise linear in t. It has a kink where an entry leaves zero, and one where
        the entry meets its bound.
        """
        size, room = delta.abs(), self._room(delta)
        rate = self.rows(torch.zeros_like(size) + self.inverse**2)
        kinks = torch.cat((self.rows(size * self.eps), self.rows((size - room) * self.eps)), 1)
        kinks, order = kinks.clamp(min=0).sort(1, descending=True)
        slopes = torch.cat((rate, -rate), 1).gather(1, order).cumsum(1).clamp(min=0)
        lower_ends = F.pad(kinks[:, 1:], (0, 1))
        rises = slopes * (kinks - lower_ends)
        left = 1 - (rises.cumsum(1) - rises)  # of the radius, at each piece's upper end
        crossings = torch.maximum(kinks - left / slopes, lower_ends)
        threshold = torch.where(left > 0, crossings, torch.inf).amin(1)
        shrunk = size - self.per_ball(threshold) * self.inverse
        return self.shrink(shrunk.clamp(min=0) * delta.sign())  # which takes up rounding

    def stepped(
        self, delta: Tensor, gradient: Tensor, length: float | Tensor, warm: Tensor | None = None
    ) -> Tensor:
        """Move towards the region's best corner, which spends the radius on the steepest entries.

        This is a Frank-Wolfe step, so it needs no projection.
        """
        order = self.rows(gradient.abs() * self.eps).argsort(dim=1, descending=True)
        costs = self.rows(self._room(gradient) * self.inverse).gather(1, order)
        spent = torch.minimum(costs, 1 - (costs.cumsum(1) - costs)).clamp(min=0)
        corner = torch.zeros_like(spent).scatter(1, order, spent).view(delta.shape)
        share = length.clamp(max=1) if isinstance(length, Tensor) else min(length, 1.0)
        return self.shrink(delta + share * (corner * self.eps * gradient.sign() - delta))

    def operator(self) -> Operator:
        return Projection(self.retract)

    def _room(self, direction: Tensor) -> Tensor:
        """Return how far each entry can move from its input in the direction."""
        return torch.where(direction > 0, self.upper, -self.lower)
