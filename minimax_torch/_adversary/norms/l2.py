"""The L2 ball within the input bounds."""

from __future__ import annotations

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._tensors import divide
from ...prox import Operator
from .base import Region

BISECTIONS = 60  # enough to exhaust float64
REFITS = 5  # of the ball's multiplier, as the set of entries at a bound settles


class L2Region(Region):
    """Training uses a quick approximate projection; `solve` gets the exact one."""

    label, order = "L2", 2

    def noise_scale(self) -> float:
        # Uniform noise has a mean square of 1/3, so this start lands halfway out.
        return 0.5 * math.sqrt(3 / self.features)

    def retract(self, delta: Tensor) -> Tensor:
        # Clip first, so that none of the radius is spent on moves that the bounds forbid.
        stretch = self.norm(delta * self.inverse).clamp_(min=1)
        delta = delta.clamp(self.lower * stretch, self.upper * stretch)
        delta = delta / self.norm(delta * self.inverse).clamp_(min=1)
        return delta.clamp(self.lower, self.upper)

    def allocate(self, gains: Tensor, room: Tensor) -> Tensor:
        """Return min(t * gains, room), for the greatest t that fits.

        The entries meet their bounds in the order of room / gains. Holding any first few of them
        there gives a t that fits, and the right few give the greatest.
        """
        gains = gains * divide(1.0, gains.amax(1, keepdim=True))  # squares could underflow
        order = torch.where(gains > 0, room / gains, torch.inf).argsort(1)
        held = F.pad(room.gather(1, order).square().cumsum(1)[:, :-1], (1, 0))
        moving = gains.gather(1, order).square().flip(1).cumsum(1).flip(1)
        factor = divide(1 - held, moving).amax(1, keepdim=True).sqrt()
        return torch.minimum(factor * gains, room)

    def usable(self, delta: Tensor, gradient: Tensor) -> Tensor:
        return gradient * self.free(delta, gradient)  # a stopped entry would use up the step

    def stepped(
        self, delta: Tensor, gradient: Tensor, size: float | Tensor, warm: Tensor | None = None
    ) -> Tensor:
        scaled = gradient * self.eps
        scaled = scaled * divide(1.0, self.norm(scaled, torch.inf))  # squares could underflow
        return self.retract(delta + scaled * (divide(size, self.norm(scaled)) * self.eps))

    def operator(self) -> Operator:
        return _BallInBox(self)


class _BallInBox(Operator):
    def __init__(self, region: Region) -> None:
        self._region = region

    def __call__(self, point: Tensor, step: float | Tensor = 1.0) -> Tensor:
        region = self._region
        stiffness = region.inverse**2

        def shrunk(multiplier: Tensor) -> Tensor:
            return (point / (1 + multiplier * stiffness)).clamp(region.lower, region.upper)

        high = region.norm(point * region.eps)
        low = torch.zeros_like(high)
        high = high * (region.norm(shrunk(low) * region.inverse) > 1)
        for _ in range(BISECTIONS if high.any() else 0):  # bisect on the ball's multiplier
            middle = (low + high) / 2
            outside = region.norm(shrunk(middle) * region.inverse) > 1
            low, high = torch.where(outside, middle, low), torch.where(outside, high, middle)
        return shrunk(high)

    def distance(self, point: Tensor, gradient: Tensor) -> Tensor:
        # Any non-negative multiplier of the ball gives an upper bound; refitting it tightens that.
        region = self._region
        rounding = 64 * torch.finfo(point.dtype).eps
        on_sphere = region.norm(point * region.inverse) >= 1 - rounding
        normal = point * region.inverse**2 * on_sphere
        free = (point > region.lower) & (point < region.upper)

        def dot(left: Tensor, right: Tensor) -> Tensor:
            return region.per_ball(region.rows(left * right).sum(1))

        for _ in range(REFITS):
            part = normal * free
            multiplier = divide(-dot(gradient, part), dot(part, part)).clamp(min=0)
            total = gradient + multiplier * normal
            free = region.free(point, -total)
        return (total * free).norm()
