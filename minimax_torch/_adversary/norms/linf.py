"""The L-infinity ball within the input bounds."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._tensors import example_norm
from ...prox import Box, Operator
from .base import LEVELS, Region
from .runs import Run, Schedule, other_targets


class LinfRegion(Region):
    """A box, so that every operation treats each entry alone."""

    label, order, is_box = "L-infinity", torch.inf, True
    schedule = Schedule(
        screening=((Run(0, 6),), *other_targets(4, 3, 2, 1, 1, 1, 1, 1)),
        refinement=(
            (Run(0, 8, "stripes"), Run(1, 6, "stripes", 1, 1.0, 0.3)),
            (
                Run(0, 14, "random", 2, 1.4, 0.4),
                Run(1, 10, "random", 1, 1.4, 0.5),
                Run(2, 10, "random", 1, 1.4, 0.55),
                Run(3, 10, "random", 1, 1.0, 0.7),
            ),
            (Run(0, 20, "random", 1, 1.0, 0.6), Run(1, 20, "random", 2, 1.0, 0.75)),
            (Run(0, 40, "random", 2, 1.4, 0.8), Run(0, 60, "random", 1, 1.0, 0.92)),
            (Run(0, 20, "worst", 0.25, 1.0, 0.9),),
        ),
        quick=((Run(0, 7, "random", 2),), (Run(1, 3),)),
        enlarged=1.4,
    )

    def radius(self) -> Tensor:
        return example_norm(torch.zeros_like(self.inputs[:1]) + self.eps)

    def corner(self, direction: Tensor) -> Tensor:
        return torch.where(direction > 0, self.upper, self.lower)

    def shrink(self, delta: Tensor) -> Tensor:
        return delta.clamp(self.lower, self.upper)

    def operator(self) -> Operator:
        return Box(self.lower, self.upper)

    def stepped(
        self, delta: Tensor, gradient: Tensor, size: float | Tensor, warm: Tensor | None = None
    ) -> Tensor:
        """Step along the gradient's signs. A `warm` entry crosses at most half of its range.

        Where a bound has halved that range, a full step would jump from end to end, and discard
        the warm start.
        """
        stride = size * self.eps
        if warm is not None and self.bounds is not None:
            stride = (self.upper - self.lower).mul_(torch.where(warm, 0.5, 1.0)).clamp_(max=stride)
        if isinstance(stride, Tensor):
            moved = delta.addcmul(gradient.sign(), stride)
        else:
            moved = delta.add(gradient.sign(), alpha=stride)
        return moved.clamp_(self.lower, self.upper)

    def encode(self, delta: Tensor) -> tuple[Tensor, Tensor]:
        return delta * (LEVELS * self.inverse), delta.new_ones(())

    def decode(self, codes: Tensor, scales: Tensor | None, warm: Tensor | None) -> Tensor:
        return self.shrink(codes.mul_(self.eps / LEVELS))
