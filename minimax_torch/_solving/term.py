"""A player's term, p or q, acting on that player's variables joined into one vector."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._tensors import divide, flatten, slice_norm, sphere_normal, unflatten
from ..prox import L1, Box, GroupLasso, L1Ball, L2Ball, Operator, Projection, Simplex, SquaredL2

MAX_LOG_STEP = 10.0  # the most that a mirror step adds to an entry's logarithm
UNIFORM_SHARE = 1e-3  # mixed into a start on a simplex's boundary
BOUNDED = 1e-3  # a domain is bounded if projection cuts a very long move to this share
ROUNDING_ERRORS = 64  # by which two computations of one sum may differ

# Projects directions, stacked along a new first dimension, onto a tangent space.
Projector = Callable[[Tensor], Tensor]


class Term:
    """The sum of each tensor's own operator; None stands for zero.

    Entropies and KL divergences have no gradient on a simplex's boundary, and near it they curve
    without limit. Once that shows, steps stay in the `interior`: they add to the entries'
    logarithms, as in mirror descent, and an entry counts in inner products by its size.
    """

    def __init__(self, shapes: Sequence[torch.Size], operators: Sequence[Operator | None]) -> None:
        self.shapes, self.operators = list(shapes), list(operators)
        self.is_zero = all(operator is None for operator in operators)
        self.is_box = all(op is None or type(op) is Box for op in operators)
        # The usual case of one vector with one operator needs no cutting and joining.
        self._lone = operators[0] if [len(shape) for shape in shapes] == [1] else None
        self.interior = False
        self._has_value = any(op and _has_value(op) for op in operators)
        self._curved = any(isinstance(op, (GroupLasso, SquaredL2)) for op in operators)

    def prox(self, vector: Tensor, step: float) -> Tensor:
        """Apply the proximal operator. A step of zero projects onto the domain."""
        if self.is_zero:
            return vector
        if self._lone is not None:
            return self._lone(vector, step)
        parts = zip(self.operators, self.split(vector), strict=True)
        return flatten([op(part, step) if op else part for op, part in parts])

    def bounds(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return the lower and upper bounds of a term that `is_box`."""
        infinite = torch.full_like(like, math.inf)
        return self.prox(-infinite, 0.0), self.prox(infinite, 0.0)

    def rescaled(self, factors: Tensor) -> Term:
        """Return the term of the variables over the factors, which are 1 unless it `is_box`."""
        if not self.is_box or self.is_zero:
            return self
        low, high = (self.split(bound / factors) for bound in self.bounds(factors))
        return Term(self.shapes, list(map(Box, low, high)))

    def width(self, vector: Tensor, direction: Tensor) -> float:
        """Return the distance between the domain's ends along a unit direction, or infinity."""
        far = torch.finfo(vector.dtype).eps ** -0.75
        one, other = (self.prox(vector + sign * far * direction, 0.0) for sign in (1, -1))
        width = float(torch.dist(one, other))
        return width if width < BOUNDED * far else math.inf

    def domain(self) -> Term:
        """Return the term that is zero wherever this one is finite."""
        own = [
            Projection(functools.partial(op, step=0.0)) if op and _has_value(op) else op
            for op in self.operators
        ]
        term = Term(self.shapes, own)
        term.interior = self.interior
        return term

    def switch_to_interior(self, failed: Tensor) -> bool:
        """Take mirror steps from now on if this non-finite point touches a simplex's boundary."""
        parts = zip(self.operators, self.split(failed), strict=True)
        touches = not self.interior and any(
            isinstance(op, Simplex) and not v.all() for op, v in parts
        )
        self.interior |= touches
        return touches

    def interior_point(self, vector: Tensor) -> Tensor:
        """Return the point with a little of the uniform distribution mixed into each simplex."""
        return self._on_simplices(
            lambda op, v: v.lerp(op(torch.zeros_like(v)), UNIFORM_SHARE), vector, vector
        )

    def moved(self, vector: Tensor, descent: Tensor, fraction: float, step: float) -> Tensor:
        """Return the proximal step prox(vector - fraction * descent, fraction * step)."""
        plain = self.prox(vector.sub(descent, alpha=fraction), fraction * step)
        if not self.interior:
            return plain

        def multiplied(op: Simplex, v: Tensor, own: Tensor) -> Tensor:
            # Without centring, a long step would meet the cap in every entry, and move nothing.
            logarithms = v.log() - (fraction * _centred(op, own, v)).clamp(
                -MAX_LOG_STEP, MAX_LOG_STEP
            )
            least = torch.finfo(v.dtype).eps ** 2
            return op.total * (logarithms - logarithms.logsumexp(_dims(op, v), True)).exp().clamp(
                min=least
            )

        return self._on_simplices(multiplied, plain, vector, descent)

    def difference(self, new: Tensor, old: Tensor) -> Tensor:
        """Return the move from `old` to `new`, in the coordinates that `moved` adds to."""
        return self._on_simplices(
            lambda _, a, b: (a / b).log().nan_to_num(0, 0, 0), new - old, new, old
        )

    def divergence(self, new: Tensor, old: Tensor) -> tuple[float, Tensor]:
        """Return |new - old|^2 / 2, or the KL divergence on simplices, and its gradient."""
        offset = self.difference(new, old)
        return offset.dot(self._on_simplices(lambda _, v: v, offset / 2, new)).item(), offset

    def weighted(self, rows: Tensor, at: Tensor) -> tuple[Tensor, Tensor]:
        """Return the directions along the simplices, plain and scaled for inner products."""
        if not self.interior:
            return rows, rows
        rows = torch.stack([self._on_simplices(_centred, row, row, at) for row in rows])
        return rows, rows * self._on_simplices(lambda _, v: v.sqrt(), torch.ones_like(at), at)

    def _on_simplices(
        self, rule: Callable[..., Tensor], otherwise: Tensor, *vectors: Tensor
    ) -> Tensor:
        """Apply the rule to the vectors' parts on simplices, under mirror steps."""
        if not self.interior:
            return otherwise
        parts = zip(self.operators, *map(self.split, (otherwise, *vectors)), strict=True)
        return flatten(
            [rule(op, *own) if isinstance(op, Simplex) else rest for op, rest, *own in parts]
        )

    def value(self, vector: Tensor) -> float:
        """Return the term's value at a point of its domain."""
        if not self._has_value:
            return 0.0
        parts = zip(self.operators, self.split(vector), strict=True)
        return float(sum(op.value(part) for op, part in parts if op))

    def distance(self, vector: Tensor, gradient: Tensor) -> float:
        """Return dist(0, gradient + subdifferential), or a bound on it, inside the domain."""
        if self.is_zero:
            return torch.linalg.vector_norm(gradient).item()
        if self._lone is not None:
            return float(self._lone.distance(vector, gradient))
        parts = zip(self.operators, self.split(vector), self.split(gradient), strict=True)
        return math.hypot(*(float(op.distance(v, g) if op else g.norm()) for op, v, g in parts))

    def contains(self, vector: Tensor) -> bool:
        """Say whether the point lies in the domain, up to rounding."""
        rounding = ROUNDING_ERRORS * torch.finfo(vector.dtype).eps * float(vector.norm())
        return float((self.prox(vector, 0.0) - vector).norm()) <= rounding

    def tangent_projector(self, shifted: Tensor, projected: Tensor) -> Projector:
        """Return what projects rows of directions onto those along which the term is smooth."""
        if self._lone is not None and not self.interior:
            return _tangent_projector(self._lone, shifted, projected)
        bounded = [
            None if self.interior and isinstance(op, Simplex) else op for op in self.operators
        ]
        parts = zip(bounded, self.split(shifted), self.split(projected), strict=True)
        own = [_tangent_projector(op, s, v) if op else None for op, s, v in parts]

        def project(rows: Tensor) -> Tensor:
            blocks = rows.split([shape.numel() for shape in self.shapes], 1)
            projected = [
                onto(block.reshape(len(rows), *shape)).reshape(len(rows), -1) if onto else block
                for onto, block, shape in zip(own, blocks, self.shapes, strict=True)
            ]
            return torch.cat(projected, 1)

        return project

    def plain_step(self, vector: Tensor, descent: Tensor, projected: Tensor) -> Tensor:
        """Return the proximal gradient step to `projected`, in the coordinates of `moved`."""
        return self._on_simplices(lambda _, own: own, vector - projected, descent)

    def with_curvature(self, vector: Tensor, move: Tensor, change: Tensor) -> Tensor:
        """Add the term's own curvature to a change of gradient, where the term is smooth."""
        if not self._curved:
            return change
        parts = zip(self.operators, self.split(vector), self.split(move), strict=True)
        return change + flatten([_gradient_change(op, v, m) for op, v, m in parts])

    def split(self, vector: Tensor) -> list[Tensor]:
        """Cut the vector into the player's tensors."""
        return unflatten(vector, self.shapes)


def _has_value(operator: Operator) -> bool:
    return type(operator).value is not Operator.value


def _dims(simplex: Simplex, like: Tensor) -> tuple[int, ...]:
    return tuple(range(like.ndim)) if simplex.dim is None else (simplex.dim,)


def _centred(simplex: Simplex, direction: Tensor, at: Tensor) -> Tensor:
    """Subtract the direction's mean under the distribution `at`."""
    return direction - (direction * at).sum(_dims(simplex, at), keepdim=True) / simplex.total


def _tangent_projector(operator: Operator, shifted: Tensor, projected: Tensor) -> Projector:
    """Project onto the active manifold at `projected`, the prox of `shifted`."""
    match operator:
        case L2Ball(radius=radius, dim=dim):
            normal, dims = sphere_normal(projected, radius, dim), _from_end(projected, dim)
            return lambda v: v - normal * (v * normal).sum(dims, keepdim=True) if dims else 0 * v
        case Simplex(dim=dim):
            return _fixed_sum_projector(
                (projected > 0).to(projected.dtype), _from_end(projected, dim)
            )
        case L1Ball() if not torch.equal(shifted, projected):
            return _fixed_sum_projector(projected.sign(), _from_end(projected, None))
        case L1Ball() | SquaredL2():
            return lambda v: v
        case L1():
            return projected.sign().abs().mul
        case GroupLasso(dim=dim):
            return slice_norm(projected, dim).sign().mul
    return (projected == shifted).to(projected.dtype).mul


def _gradient_change(operator: Operator | None, point: Tensor, move: Tensor) -> Tensor:
    """Return the change in the term's gradient along its active manifold, over the last move."""
    match operator:
        case SquaredL2(weight=weight):
            return weight * move
        case GroupLasso(weight=weight, dim=dim):
            before, after = (divide(v, slice_norm(v, dim)) for v in (point - move, point))
            return weight * (after - before) * slice_norm(before, dim) * slice_norm(after, dim)
    return torch.zeros_like(move)


def _from_end(like: Tensor, dim: int | tuple[int, ...] | None) -> tuple[int, ...]:
    """Count dimensions from the end, so that they still hold once directions are stacked."""
    if dim is None:
        return tuple(range(-like.ndim, 0))
    dims = (dim,) if isinstance(dim, int) else dim
    return tuple(d % like.ndim - like.ndim for d in dims)


def _fixed_sum_projector(signs: Tensor, dims: tuple[int, ...]) -> Projector:
    """Project onto the directions that preserve sum(signs * x) and the zeros of `signs`."""
    support = signs.abs()
    share = signs / support.sum(dims, keepdim=True)
    return lambda v: v * support - share * (v * signs).sum(dims, keepdim=True) if dims else 0 * v
