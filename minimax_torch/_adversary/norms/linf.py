"""The set that one batch's perturbations live in: a ball per example, cut by the input bounds."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..._tensors import example_norm, per_example
from ...prox import Box, Operator

# Plain numbers where they will do: on a CPU, clamping to a broadcast tensor is four times slower.
Limit = Any  # float | Tensor
# A radius below this counts as zero, so that its inverse stays finite in float32.
SMALLEST = 1e-18


class Region:
    """The L-infinity ball, and the base of the others.

    A ball is |delta / eps| <= 1, so eps may differ between entries. Where it is zero, none moves.
    There is one ball for each example or, with `per_token`, for each vector along the last
    dimension.
    """

    order = torch.inf

    def __init__(
        self,
        eps: Limit,
        inputs: Tensor,
        bounds: tuple[Limit, Limit] | None,
        per_token: bool = False,
    ) -> None:
        self.eps, self.inputs, self.bounds = eps, inputs, bounds
        self.per_token = per_token and inputs.ndim > 2
        self.features = inputs.shape[-1] if self.per_token else inputs[0].numel()  # in one ball
        self.inverse: Limit = (eps > SMALLEST) / (eps + SMALLEST**2)

    @cached_property
    def lower(self) -> Tensor:
        """The least value of each entry of delta."""
        if self.bounds is None:
            return torch.zeros_like(self.inputs) - self.eps
        return (self.bounds[0] - self.inputs).clamp_(-self.eps, 0 * self.eps)

    @cached_property
    def upper(self) -> Tensor:
        """The greatest value of each entry of delta."""
        if self.bounds is None:
            return torch.zeros_like(self.inputs) + self.eps
        return (self.bounds[1] - self.inputs).clamp_(0 * self.eps, self.eps)

    def rows(self, batch: Tensor) -> Tensor:
        """Reshape a batch to one row for each ball."""
        return batch.reshape(-1, self.features)

    def per_ball(self, values: Tensor) -> Tensor:
        """Shape one value for each ball so that it broadcasts against the batch."""
        if self.per_token:
            return values.view(*self.inputs.shape[:-1], 1)
        return per_example(values, self.inputs)

    def norm(self, batch: Tensor, order: float = 2) -> Tensor:
        """Return the norm of the entries in each ball, shaped to broadcast against the batch."""
        return self.per_ball(torch.linalg.vector_norm(self.rows(batch), order, 1))

    def size(self, delta: Tensor) -> Tensor:
        """Return each example's perturbation in radii: 1 on the edge of its fullest ball."""
        return example_norm(self.norm(delta * self.inverse, self.order), torch.inf)

    def noise_scale(self) -> float:
        """Return the size, in units of eps, of the uniform noise that makes a random start."""
        return 1.0

    def shrink(self, delta: Tensor) -> Tensor:
        """Map into the region cheaply: clip to the box, then scale into the ball."""
        delta = delta.clamp(self.lower, self.upper)
        if self.order == torch.inf:
            return delta
        return delta.div_(self.norm(delta * self.inverse, self.order).clamp_(min=1))

    def retract(self, delta: Tensor) -> Tensor:
        """Map to the nearest point of the region, or to one close to that."""
        return self.shrink(delta)

    def stepped(
        self, delta: Tensor, gradient: Tensor, length: float | Tensor, warm: Tensor | None = None
    ) -> Tensor:
        """Return delta after a step of steepest ascent, `length` radii long in the ball's norm.

        A `warm` example's entries cross at most half of their range. Where a bound has halved that
        range, a full step would jump from end to end, and discard the warm start.
        """
        stride = length * self.eps
        if warm is not None and self.bounds is not None:
            stride = (self.upper - self.lower).mul_(torch.where(warm, 0.5, 1.0)).clamp_(max=stride)
        if isinstance(stride, Tensor):
            moved = delta.addcmul(gradient.sign(), stride)
        else:
            moved = delta.add(gradient.sign(), alpha=stride)
        return moved.clamp_(self.lower, self.upper)

    def free(self, delta: Tensor, direction: Tensor) -> Tensor:
        """Say which coordinates can move along the direction without leaving the box."""
        return torch.where(direction > 0, delta < self.upper, delta > self.lower)

    def radius(self) -> Tensor:
        """Return each example's greatest Euclidean distance from its input, bounds aside."""
        if self.per_token and self.order != torch.inf:
            return example_norm(self.norm(torch.zeros_like(self.inputs) + self.eps, torch.inf))
        eps = torch.zeros_like(self.inputs[:1]) + self.eps
        return example_norm(eps, 2 if self.order == torch.inf else torch.inf)

    def operator(self) -> Operator:
        """Return the exact projection, which `solve` needs."""
        return Box(self.lower, self.upper)
