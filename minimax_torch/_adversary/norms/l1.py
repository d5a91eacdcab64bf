"""The L1 ball within the input bounds.

Clipping after a projection onto the ball would waste most of the radius on entries that the bounds
stop, so both operations here treat the two together (Croce and Hein, ICML 2021).
"""

from __future__ import annotations

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ...prox import Operator, Projection
from .base import Region
from .runs import Run, Schedule, other_targets

# A sparse step moves this share of as many entries as are in use, and this share of all at most.
SPREAD, MOST_MOVED = 2 / 3, 0.2


class L1Region(Region):
    """Its projection and its steepest step are exact, at the cost of a sort each."""

    label, order = "L1", 1
    schedule = Schedule(
        screening=(
            (Run(0, 2),),
            (Run(0, 16, "random", 1, 50),),
            *other_targets(2, 2, 1, 1, 1, 1, 1, 1),
        ),
        refinement=(
            (Run(1, 14, "random", 1, 50, 0.2),),
            (Run(0, 20, "random", 0.5, 10, 0.4),),
            (Run(2, 14, "random", 1, 50, 0.5), Run(0, 15, "worst", 0.3, 1, 0.6)),
            (Run(3, 14, "random", 1, 50, 0.65), Run(1, 20, "random", 0.5, 3, 0.8)),
            # Max pooling hides most pixels from the gradient at the clean input, so screening can
            # rank the best target class last.
            (
                Run(0, 40, "random", 0.5, 30, 0.8),
                *(Run(place, 12, "random", 1, 30, 0.6) for place in (4, 5)),
            ),
            tuple(Run(place, 12, "random", 1, 30, 0.6) for place in (6, 7, 8)),
            (
                Run(0, 30, "worst", 0.1, 1, 0.9),
                Run(0, 30, "random", 1, 30, 0.8, sparse=True),
                Run(1, 30, "random", 1, 30, 0.8, sparse=True),
                Run(1, 30, "random", 0.5, 40, 0.93),
            ),
        ),
        quick=((Run(0, 2),), (Run(0, 9, "random", 1, 30),)),
        enlarged=20.0,
    )

    def retract(self, delta: Tensor) -> Tensor:
        """Project: every entry shrinks by t / eps and is clipped, for the least t >= 0 that fits.

        The norm is piecewise linear in t. It has a kink where an entry leaves zero, and one where
        the entry meets its bound.
        """
        size, room = delta.abs(), self.room(delta)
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

    def allocate(self, gains: Tensor, room: Tensor) -> Tensor:
        """Spend the radius on the steepest entries."""
        order = gains.argsort(dim=1, descending=True)
        costs = room.gather(1, order)
        spent = torch.minimum(costs, 1 - (costs.cumsum(1) - costs)).clamp(min=0)
        return torch.zeros_like(spent).scatter(1, order, spent)

    def sparsely_stepped(self, delta: Tensor, gradient: Tensor, size: float) -> Tensor:
        """Share the step equally among the steepest entries and project, as L1-APGD does.

        Unlike a step towards a corner, this takes an entry that does not help all the way to zero.
        """
        gains = self.rows(gradient * self.eps * self.free(delta, gradient))
        count = (SPREAD * self.rows(delta != 0).sum(1, keepdim=True)).long()
        steepest = gains.abs().topk(math.ceil(MOST_MOVED * self.features)).values
        least = steepest.gather(1, count.clamp(1, steepest.shape[1]) - 1)
        signs = (gains.sign() * (gains.abs() >= least)).view(delta.shape)
        return self.retract(delta + signs * (size * self.eps / self.norm(signs, 1).clamp(min=1)))

    def operator(self) -> Operator:
        return Projection(self.retract)
