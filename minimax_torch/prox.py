"""Proximal operators: the terms p(x) and q(y), given as a parameter group's ``"prox"``.

An operator acts on each tensor of its group separately.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from . import _checks
from ._tensors import divide, slice_norm, sphere_normal

__all__ = [
    "L1",
    "Box",
    "GroupLasso",
    "L1Ball",
    "L2Ball",
    "Operator",
    "Projection",
    "Simplex",
    "SquaredL2",
]


class Operator:
    """A closed convex function p with an exact proximal operator. Subclass it for your own.

    Define `__call__`, and `value` unless p is the indicator of a set.

    Examples:
        >>> class NonNegative(Operator):
        ...     def __call__(self, point, step=1.0):
        ...         return point.clamp(min=0)
        >>> group = {"params": [torch.ones(3, requires_grad=True)], "prox": NonNegative()}
    """

    def __call__(self, point: Tensor, step: float | Tensor = 1.0) -> Tensor:
        """Return argmin over z of p(z) + |z - point|^2 / (2 step), leaving `point` unchanged.

        A step of zero must give the projection onto the domain of p.
        """
        raise NotImplementedError(f"{type(self).__name__} must define __call__(point, step)")

    def value(self, point: Tensor) -> Tensor | float:
        """Return p(point), for a point in the domain.

        Args:
            point: One tensor of the group.
        """
        return 0.0

    def distance(self, point: Tensor, gradient: Tensor) -> Tensor:
        """Return dist(0, gradient + subdifferential of p at point), or an upper bound on it.

        This default needs only `__call__`: whenever prox(v, t) is the point, (v - point) / t is a
        subgradient there, and any subgradient gives an upper bound.

        Args:
            point: One tensor of the group.
            gradient: The smooth part's gradient there.
        """
        rounding = 8 * torch.finfo(point.dtype).eps
        size = float(point.abs().max()) or 1.0
        longest = size / (float(gradient.abs().max()) or 1.0)
        best = point.new_tensor(math.inf)
        for step in (longest, 1e-2 * longest, 1e-4 * longest):
            shifted = point - step * gradient
            for _ in range(60):
                landed = self(shifted, step)
                miss = point - landed
                if miss.abs().max() <= rounding * max(size, float(shifted.abs().max())):
                    bound = (gradient + (shifted - landed) / step).norm() + miss.norm() / step
                    best = torch.minimum(best, bound)
                    break
                shifted = shifted + miss
        return best

    def __repr__(self) -> str:
        settings = ", ".join(f"{k}={v!r}" for k, v in vars(self).items() if not k.startswith("_"))
        return f"{type(self).__name__}({settings})"


class Projection(Operator):
    """The indicator of a closed convex set, given by a function that projects onto it.

    Args:
        project: Returns the nearest point of the set. It may change its argument.

    Examples:
        >>> Projection(lambda point: point - point.mean())(torch.tensor([1.0, 3.0]))
        tensor([-1.,  1.])
    """

    def __init__(self, project: Callable[[Tensor], Tensor]) -> None:
        self.project = project

    def __call__(self, point: Tensor, step: float | Tensor = 1.0) -> Tensor:
        return self.project(point.clone())


def _cast(bound: float | Tensor, like: Tensor) -> Tensor:
    """Return the bound in the tensor's dtype and on its device, without waiting for that."""
    if isinstance(bound, (int, float)):
        return like.new_full((), bound)
    tensor = torch.as_tensor(bound, dtype=like.dtype, device=getattr(bound, "device", "cpu"))
    return tensor.to(like.device, non_blocking=tensor.is_cpu)


class Box(Operator):
    """The set low <= x <= high. Bounds are numbers, infinite ones too, or broadcastable tensors.

    Args:
        low: The lower bound.
        high: The upper bound.

    Examples:
        >>> Box(0, math.inf)(torch.tensor([-1.0, 3.0]))
        tensor([0., 3.])
    """

    def __init__(self, low: float | Tensor, high: float | Tensor) -> None:
        if not bool(torch.as_tensor(low <= high).all()):
            raise ValueError(f"Box needs low <= high everywhere, got low={low}, high={high}")
        self.low, self.high = low, high

    def _bounds(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return _cast(self.low, like), _cast(self.high, like)

    def __call__(self, point: Tensor, step: float | Tensor = 1.0) -> Tensor:
        return point.clamp(*self._bounds(point))

    def distance(self, point: Tensor, gradient: Tensor) -> Tensor:
        low, high = self._bounds(point)
        room = torch.where(gradient.signbit(), high, low) - point
        return torch.linalg.vector_norm(room.sign_().mul_(gradient))


class L2Ball(Operator):
    """The set |x|_2 <= radius, over the whole tensor or for each slice along `dim`.

    Args:
        radius: The largest norm.
        dim: The dimension, or dimensions, that a slice runs along. None takes the whole tensor.

    Examples:
        >>> L2Ball(1.0)(torch.tensor([3.0, 4.0]))
        tensor([0.6000, 0.8000])
    """

    def __init__(self, radius: float, *, dim: int | tuple[int, ...] | None = None) -> None:
        self.radius = _checks.positive("radius", radius, or_zero=True)
        self.dim = dim

    def __call__(self, point: Tensor, step: float | Tensor = 1.0) -> Tensor:
        length = slice_norm(point, self.dim)
        return point * torch.where(length > self.radius, self.radius / length, 1.0)

    def distance(self, point: Tensor, gradient: Tensor) -> Tensor:
        if self.radius == 0:
            return point.new_zeros(())
        normal = sphere_normal(point, self.radius, self.dim)
        outward = (gradient * normal).sum(self.dim, keepdim=True).clamp(max=0)
        return (gradient - outward * normal).norm()


class Simplex(Operator):
    """The set x >= 0, sum(x) = total, over the whole tensor or for each slice along `dim`.

    Args:
        total: The sum of the entries.
        dim: The dimension that a slice runs along. None takes the whole tensor.

    Examples:
        >>> Simplex()(torch.tensor([1.0, 0.5, -2.0]))
        tensor([0.7500, 0.2500, 0.0000])
    """

    def __init__(self, total: float = 1.0, *, dim: int | None = None) -> None:
        self.total = _checks.positive("total", total)
        self.dim = dim

    def _rows(self, tensor: Tensor) -> Tensor:
        return tensor.reshape(-1) if self.dim is None else tensor.movedim(self.dim, -1)

    def __call__(self, point: Tensor, step: float | Tensor = 1.0) -> Tensor:
        rows = self._rows(point)
        rows = rows - rows.amax(-1, keepdim=True)  # keeps the sums accurate for large entries
        sums = rows.sort(-1, descending=True).values.cumsum(-1) - self.total
        threshold = (sums / torch.ones_like(sums).cumsum(-1)).amax(-1, keepdim=True)
        rows = (rows - threshold).clamp(min=0)
        return rows.view(point.shape) if self.dim is None else rows.movedim(-1, self.dim)

    def distance(self, point: Tensor, gradient: Tensor) -> Tensor:
        # The best shift is the mean over the support and over those zeros that lie below it.
        # An entry too small to change the sum counts as a zero.
        support = self._rows(point) > 1e-2 * torch.finfo(point.dtype).eps * self.total
        rows = self._rows(gradient)
        order = rows.masked_fill(support, -math.inf).argsort(-1)
        counts = torch.ones_like(rows).cumsum(-1)
        means = rows.gather(-1, order).cumsum(-1) / counts
        whole_support = counts >= support.sum(-1, keepdim=True)
        centred = rows - torch.where(whole_support, means, math.inf).amin(-1, keepdim=True)
        return torch.where(support, centred, centred.clamp(max=0)).norm()


class L1Ball(Operator):
    """The set |x|_1 <= radius.

    Args:
        radius: The largest norm.

    Examples:
        >>> L1Ball(1.0)(torch.tensor([1.0, -0.5]))
        tensor([ 0.7500, -0.2500])
    """

    def __init__(self, radius: float) -> None:
        self.radius = _checks.positive("radius", radius)

    def __call__(self, point: Tensor, step: float | Tensor = 1.0) -> Tensor:
        on_boundary = point.sign() * Simplex(self.radius)(point.abs())
        return torch.where(point.abs().sum() <= self.radius, point, on_boundary)


class L1(Operator):
    """The penalty weight * |x|_1, which sets entries exactly to zero.

    Args:
        weight: The penalty's factor.

    Examples:
        >>> L1(0.5)(torch.tensor([2.0, -0.25]), step=1.0)
        tensor([1.5000, 0.0000])
    """

    def __init__(self, weight: float) -> None:
        self.weight = _checks.positive("weight", weight, or_zero=True)

    def __call__(self, point: Tensor, step: float | Tensor = 1.0) -> Tensor:
        threshold = step * self.weight
        return point - point.clamp(-threshold, threshold)  # type: ignore[arg-type]

    def value(self, point: Tensor) -> Tensor:
        return self.weight * point.abs().sum()

    def distance(self, point: Tensor, gradient: Tensor) -> Tensor:
        return torch.where(point == 0, self(gradient), gradient + self.weight * point.sign()).norm()


class GroupLasso(Operator):
    """The penalty weight * sum of |slice|_2, with norms along `dim`. It zeroes whole slices.

    Args:
        weight: The penalty's factor.
        dim: The dimension, or dimensions, that a slice runs along. None takes the whole tensor.

    Examples:
        >>> GroupLasso(1.0, dim=1)(torch.tensor([[3.0, 4.0], [0.3, 0.4]]), step=1.0).tolist()[1]
        [0.0, 0.0]
    """

    def __init__(self, weight: float, *, dim: int | tuple[int, ...] | None = None) -> None:
        self.weight = _checks.positive("weight", weight, or_zero=True)
        self.dim = dim

    def __call__(self, point: Tensor, step: float | Tensor = 1.0) -> Tensor:
        return point * (1 - divide(step * self.weight, slice_norm(point, self.dim))).clamp(min=0)

    def value(self, point: Tensor) -> Tensor:
        return self.weight * slice_norm(point, self.dim).sum()

    def distance(self, point: Tensor, gradient: Tensor) -> Tensor:
        length = slice_norm(point, self.dim)
        smooth = gradient + self.weight * divide(point, length)
        return torch.where(length == 0, self(gradient), smooth).norm()


class SquaredL2(Operator):
    """The penalty weight / 2 * |x|_2^2. As q, it makes the adversary strongly concave.

    Args:
        weight: The penalty's factor.

    Examples:
        >>> SquaredL2(1.0)(torch.tensor([2.0]), step=1.0)
        tensor([1.])
    """

    def __init__(self, weight: float) -> None:
        self.weight = _checks.positive("weight", weight, or_zero=True)

    def __call__(self, point: Tensor, step: float | Tensor = 1.0) -> Tensor:
        return point / (1 + step * self.weight)

    def value(self, point: Tensor) -> Tensor:
        return self.weight / 2 * point.square().sum()

    def distance(self, point: Tensor, gradient: Tensor) -> Tensor:
        return (gradient + self.weight * point).norm()
