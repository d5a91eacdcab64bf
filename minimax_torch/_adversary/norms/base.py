"""The set that one batch's perturbations live in: a ball per example, cut by the input bounds."""

from __future__ import annotations

from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..._tensors import divide, example_norm, per_example
from ...prox import Operator
from .runs import GENERAL, Schedule

# Plain numbers where they will do: on a CPU, clamping to a broadcast tensor is four times slower.
Limit = Any  # float | Tensor
# A radius below this counts as zero, so that its inverse stays finite in float32.
SMALLEST = 1e-18
LEVELS = 127  # of a stored entry on each side of zero, in an int8


class Region:
    """The base of the norms. A new one gives `label`, `order` and `allocate`, at the least.

    A ball is |delta / eps| <= 1, so eps may differ between entries. Where it is zero, none moves.
    There is one ball for each example or, with `per_token`, for each vector along the last
    dimension.
    """

    label: ClassVar[str]  # in reports and on axes
    order: ClassVar[float]  # p, of an Lp norm; another kind overrides `own_norm`
    schedule: ClassVar[Schedule] = GENERAL
    is_box = False  # whether each entry can move in full whatever the others do
    discrete = False  # whether it has whole numbers or categories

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

    @cached_property
    def continuous(self) -> Tensor:
        """Which entries can move by any small amount."""
        return self.upper > self.lower

    def rows(self, batch: Tensor) -> Tensor:
        """Reshape a batch to one row for each ball."""
        return batch.reshape(-1, self.features)

    def per_ball(self, values: Tensor) -> Tensor:
        """Shape one value for each ball so that it broadcasts against the batch."""
        if self.per_token:
            return values.view(*self.inputs.shape[:-1], 1)
        return per_example(values, self.inputs)

    def norm(self, batch: Tensor, order: float = 2) -> Tensor:
        """Return an Lp norm of the entries in each ball, shaped to broadcast against the batch."""
        return self.per_ball(torch.linalg.vector_norm(self.rows(batch), order, 1))

    def own_norm(self, batch: Tensor) -> Tensor:
        """Return the same in the ball's own norm."""
        return self.norm(batch, self.order)

    def size(self, delta: Tensor) -> Tensor:
        """Return each example's perturbation in radii: 1 on the edge of its fullest ball."""
        return example_norm(self.own_norm(delta * self.inverse), torch.inf)

    def radius(self) -> Tensor:
        """Return each example's Euclidean distance to its furthest axis: the scale of a step."""
        if self.per_token:
            return example_norm(self.norm(torch.zeros_like(self.inputs) + self.eps, torch.inf))
        return example_norm(torch.zeros_like(self.inputs[:1]) + self.eps, torch.inf)

    def room(self, direction: Tensor) -> Tensor:
        """Return how far each entry can move from its input in the direction."""
        return torch.where(direction > 0, self.upper, -self.lower)

    def free(self, delta: Tensor, direction: Tensor) -> Tensor:
        """Say which coordinates can move along the direction without leaving the box."""
        return torch.where(direction > 0, delta < self.upper, delta > self.lower)

    def allocate(self, gains: Tensor, room: Tensor) -> Tensor:
        """Return each row's z in the unit ball, with 0 <= z <= room, that maximizes gains . z."""
        raise NotImplementedError

    def corner(self, direction: Tensor) -> Tensor:
        """Return the perturbation that goes furthest in the direction.

        The direction has the batch's shape, perhaps after leading dimensions of its own.
        """
        gains, room = direction.abs() * self.eps, self.room(direction) * self.inverse
        shares = self.allocate(self.rows(gains), self.rows(room))
        return shares.view(gains.shape) * self.eps * direction.sign()

    def maximum(self, weights: Tensor) -> Tensor:
        """Return the greatest ``weights . delta`` of each example, exact up to rounding.

        Weights of shape (..., *batch) give (..., examples). The result has a gradient for them.
        """
        products = weights * self.corner(weights.detach())
        return products.reshape(*products.shape[: products.ndim - self.inputs.ndim + 1], -1).sum(-1)

    def shrink(self, delta: Tensor) -> Tensor:
        """Map into the region cheaply: clip to the box, then scale into the ball."""
        delta = delta.clamp(self.lower, self.upper)
        return delta.div_(self.own_norm(delta * self.inverse).clamp_(min=1))

    def retract(self, delta: Tensor) -> Tensor:
        """Map to the nearest point of the region, or to one close to that."""
        return self.shrink(delta)

    def operator(self) -> Operator:
        """Return the exact projection, which `solve` needs."""
        raise ValueError(
            f"solve() needs an exact projection, which {self.label} lacks. Use step()."
        )

    def usable(self, delta: Tensor, gradient: Tensor) -> Tensor:
        """Return the part of a gradient that a step from delta should follow."""
        return gradient

    def stepped(
        self, delta: Tensor, gradient: Tensor, size: float | Tensor, warm: Tensor | None = None
    ) -> Tensor:
        """Return delta after a step of ascent of `size` radii. `warm` marks stored starts.

        This one is a Frank-Wolfe step towards the best corner, so it needs no projection.
        """
        share = size.clamp(max=1) if isinstance(size, Tensor) else min(size, 1.0)
        return self.shrink(delta + share * (self.corner(gradient) - delta))

    def sparsely_stepped(self, delta: Tensor, gradient: Tensor, size: float) -> Tensor:
        """Return delta after a step on its steepest entries only, if the norm has such a step."""
        return self.stepped(delta, gradient, size)

    def switched(self, delta: Tensor, gradient: Tensor, size: float | Tensor) -> Tensor:
        """Return delta with its categories, if it has any, after such a step."""
        return delta

    def rounded(self, delta: Tensor, towards_zero: bool = False) -> Tensor:
        """Return the perturbation that the model sees: with whole numbers where they must be."""
        return delta

    def malformed(self, mask: Tensor | None) -> Tensor | None:
        """Say which of each example's categories are not one-hot, if there are any."""
        return None

    def scattered(self, noise: Tensor) -> Tensor:
        """Return a random point of the box around the ball, given noise in [-1, 1]."""
        return (noise * self.eps).expand_as(self.inputs)

    def noise_scale(self) -> float:
        """Return the size, in units of eps, of the uniform noise that starts training's ascent."""
        return self.features ** (-1 / self.order)

    def encode(self, delta: Tensor) -> tuple[Tensor, Tensor]:
        """Return delta for storage: entries within LEVELS, and a scale for each example."""
        scales = example_norm(delta * self.inverse, torch.inf)
        return delta * (divide(LEVELS, scales) * self.inverse), scales.flatten()

    def decode(self, codes: Tensor, scales: Tensor | None, warm: Tensor | None) -> Tensor:
        """Undo `encode` for the `warm` examples, if `scales` is given. Other codes are noise."""
        scale: Limit = self.noise_scale()
        if scales is not None and warm is not None:
            scale = per_example(scales, codes).where(warm, scale).to(codes.dtype)
        return self.shrink(codes.mul_(scale * (self.eps / LEVELS)))
