"""The set that one batch's perturbations live in: a ball per example, cut by the input bounds."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._tensors import divide, example_dot, example_norm
from ..prox import Box, Operator

# Plain numbers where they will do: on a CPU, clamping to a broadcast tensor is four times slower.
Limit = Any  # float | Tensor
# A radius below this counts as zero, so that its inverse stays finite in float32.
SMALLEST = 1e-18
REGIONS = ("linf", "l2")


class Region:
    """For "l2", the ball is |delta / eps|_2 <= 1, so that eps may differ between features."""

    def __init__(
        self, norm: str, eps: Limit, inputs: Tensor, bounds: tuple[Limit, Limit] | None
    ) -> None:
        self.norm, self.eps, self.inputs, self.bounds = norm, eps, inputs, bounds
        self.inverse: Limit = (eps > SMALLEST) / (eps + SMALLEST**2)

    @cached_property
    def lower(self) -> Tensor:
        """The least value of each entry of delta."""
        if self.bounds is None:
            return torch.zeros_like(self.inputs) - self.eps
        return (self.bounds[0] - self.inputs).clamp_(min=-self.eps)

    @cached_property
    def upper(self) -> Tensor:
        """The greatest value of each entry of delta."""
        if self.bounds is None:
            return torch.zeros_like(self.inputs) + self.eps
        return (self.bounds[1] - self.inputs).clamp_(max=self.eps)

    def retract(self, delta: Tensor) -> Tensor:
        """Map into the region: the projection for "linf", a quick stand-in for it for "l2"."""
        if self.norm == "l2":
            # Clip first, so that none of the radius is spent on moves that the bounds forbid.
            stretch = example_norm(delta * self.inverse).clamp_(min=1)
            delta = delta.clamp(self.lower * stretch, self.upper * stretch)
            delta = delta / example_norm(delta * self.inverse).clamp_(min=1)
        return delta.clamp(self.lower, self.upper)

    def steepest(self, gradient: Tensor) -> Tensor:
        """Return the point of the unit ball that gains most along each example's gradient."""
        if self.norm == "linf":
            return gradient.sign()
        scaled = gradient * self.eps
        scaled = scaled * divide(1.0, example_norm(scaled, torch.inf))  # squares could underflow
        return scaled * divide(1.0, example_norm(scaled))

    def free(self, delta: Tensor, direction: Tensor) -> Tensor:
        """Say which coordinates can move along the direction without leaving the box."""
        return torch.where(direction > 0, delta < self.upper, delta > self.lower)

    def radius(self) -> Tensor:
        """Return each example's greatest Euclidean distance from its input, bounds aside."""
        eps = torch.zeros_like(self.inputs[:1]) + self.eps
        return example_norm(eps, 2 if self.norm == "linf" else torch.inf)

    def operator(self) -> Operator:
        """Return the exact projection, which `solve` needs."""
        return Box(self.lower, self.upper) if self.norm == "linf" else _BallInBox(self)


class _BallInBox(Operator):
    def __init__(self, region: Region) -> None:
        self._region = region

    def __call__(self, point: Tensor, step: float | Tensor = 1.0) -> Tensor:
        region = self._region
        stiffness = region.inverse**2

        def shrunk(multiplier: Tensor) -> Tensor:
            return (point / (1 + multiplier * stiffness)).clamp(region.lower, region.upper)

        high = example_norm(point * region.eps)
        low = torch.zeros_like(high)
        high = high * (example_norm(shrunk(low) * region.inverse) > 1)
        for _ in range(60 if high.any() else 0):  # bisect on the ball's multiplier
            middle = (low + high) / 2
            outside = example_norm(shrunk(middle) * region.inverse) > 1
            low, high = torch.where(outside, middle, low), torch.where(outside, high, middle)
        return shrunk(high)

    def distance(self, point: Tensor, gradient: Tensor) -> Tensor:
        # Any non-negative multiplier of the ball gives an upper bound; refitting it tightens that.
        region = self._region
        rounding = 64 * torch.finfo(point.dtype).eps
        on_sphere = example_norm(point * region.inverse) >= 1 - rounding
        normal = point * region.inverse**2 * on_sphere
        free = (point > region.lower) & (point < region.upper)
        for _ in range(5):
            part = normal * free
            multiplier = divide(-example_dot(gradient, part), example_dot(part, part)).clamp(min=0)
            total = gradient + multiplier * normal
            free = region.free(point, -total)
        return (total * free).norm()
