"""Several inputs of the same examples as one vector per example, for constraints that span them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from ..._tensors import divide
from .base import Region


class ProductRegion:
    """The product of regions. Its points have the shape (examples, features of all inputs)."""

    def __init__(self, regions: Sequence[Region]) -> None:
        self.regions = regions
        self.discrete = any(region.discrete for region in regions)

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        """Join one tensor per region into a point."""
        rows = [part.reshape(len(part), -1) for part in parts]
        return rows[0] if len(rows) == 1 else torch.cat(rows, 1)

    def split(self, point: Tensor) -> list[Tensor]:
        """Cut a point into one tensor per region."""
        likes = [region.inputs for region in self.regions]
        parts = point.split([like[0].numel() for like in likes], 1)
        return [p.reshape(like.shape).to(like.dtype) for p, like in zip(parts, likes, strict=True)]

    def each(self, method: Callable[..., Tensor], *points: Tensor) -> Tensor:
        """Apply ``method(region, *its parts of the points)`` for every region."""
        return self.join(list(map(method, self.regions, *map(self.split, points))))

    @cached_property
    def lower(self) -> Tensor:
        """The least value of each entry."""
        return self.each(lambda region: region.lower)

    @cached_property
    def upper(self) -> Tensor:
        """The greatest value of each entry."""
        return self.each(lambda region: region.upper)

    @cached_property
    def metric(self) -> Tensor:
        """Each entry's squared eps, as a share of the example's largest. Zero cannot move."""
        eps = self.each(lambda region: torch.zeros_like(region.inputs) + region.eps)
        return divide(eps, eps.amax(1, keepdim=True)).square_()

    @cached_property
    def magnitude(self) -> Tensor:
        """The size of each example's entries, or 1 if that is more: the scale of their rounding."""
        return self.each(lambda region: region.inputs).abs().amax(1, keepdim=True).clamp_(min=1)

    def shrink(self, point: Tensor) -> Tensor:
        """Map into the product cheaply."""
        return self.each(lambda region, part: region.shrink(part), point)

    def retract(self, point: Tensor) -> Tensor:
        """Map to the nearest point of the product, or to one close to that."""
        return self.each(lambda region, part: region.retract(part), point)

    def free(self, point: Tensor, direction: Tensor) -> Tensor:
        """Say which coordinates can move along the direction without leaving the box."""
        return self.each(lambda region, *parts: region.free(*parts), point, direction)

    def rounded(self, point: Tensor, towards_zero: bool = False) -> Tensor:
        """Return the point that the model sees."""
        if not self.discrete:
            return point
        return self.each(lambda region, part: region.rounded(part, towards_zero), point)

    def switched(self, point: Tensor, gradient: Tensor, size: float = 1.0) -> Tensor:
        """Return the point with its categories after a step of this size."""
        if not self.discrete:
            return point
        return self.each(lambda region, *parts: region.switched(*parts, size), point, gradient)

    def radius(self) -> Tensor:
        """Return each example's greatest Euclidean distance from its inputs, bounds aside."""
        radii = torch.broadcast_tensors(*(region.radius().view(-1, 1) for region in self.regions))
        return torch.linalg.vector_norm(torch.cat(radii, 1), dim=1, keepdim=True)
