"""A player's term, p or q, acting on that player's variables joined into one vector."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._tensors import flatten, unflatten
from ..prox import Operator, Projection, Simplex
from . import faces

LONGEST_LOG_STEP = 10.0


class Term:
    """The sum of each tensor's own operator; None stands for zero.

    Entropies and KL divergences have no gradient on a simplex's boundary, and near it they curve
    without limit. Once that shows, steps keep `inside`: they add to the entries' logarithms, as in
    mirror descent, and an entry counts in inner products by its size.
    """

    def __init__(self, shapes: Sequence[torch.Size], operators: Sequence[Operator | None]) -> None:
        self.shapes, self.operators = list(shapes), list(operators)
        self.is_zero = all(operator is None for operator in operators)
        # The usual case of one vector with one operator needs no cutting and joining.
        self._lone = operators[0] if [len(shape) for shape in shapes] == [1] else None
        self.inside = False
        self._has_value = any(op and _has_value(op) for op in operators)
        self._curved = any(isinstance(op, faces.CURVED) for op in operators)

    def prox(self, vector: Tensor, step: float) -> Tensor:
        """Apply the proximal operator. A step of zero projects onto the domain."""
        if self.is_zero:
            return vector
        if self._lone is not None:
            return self._lone(vector, step)
        parts = zip(self.operators, self.split(vector), strict=True)
        return flatten([op(part, step) if op else part for op, part in parts])

    def domain(self) -> Term:
        """Return the term that is zero wherever this one is finite."""
        own = [
            Projection(functools.partial(op, step=0.0)) if op and _has_value(op) else op
            for op in self.operators
        ]
        term = Term(self.shapes, own)
        term.inside = self.inside
        return term

    def keep_inside(self, failed: Tensor) -> bool:
        """Keep inside from now on if this non-finite point touches a simplex's boundary."""
        parts = zip(self.operators, self.split(failed), strict=True)
        touches = not self.inside and any(
            isinstance(op, Simplex) and not v.all() for op, v in parts
        )
        self.inside |= touches
        return touches

    def off_the_edge(self, vector: Tensor) -> Tensor:
        """Return the point with a little of the uniform distribution mixed into each simplex."""
        return self._on_simplices(
            lambda op, v: v.lerp(op(torch.zeros_like(v)), 1e-3), vector, vector
        )

    def moved(self, vector: Tensor, push: Tensor, fraction: float, step: float) -> Tensor:
        """Return the proximal step prox(vector - fraction * push, fraction * step)."""
        plain = self.prox(vector.sub(push, alpha=fraction), fraction * step)
        if not self.inside:
            return plain

        def multiplied(op: Simplex, v: Tensor, own: Tensor) -> Tensor:
            logarithms = v.log() - (fraction * own).clamp(-LONGEST_LOG_STEP, LONGEST_LOG_STEP)
            least = torch.finfo(v.dtype).eps ** 2
            return op.total * (logarithms - logarithms.logsumexp(_dims(op, v), True)).exp().clamp(
                min=least
            )

        return self._on_simplices(multiplied, plain, vector, push)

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
        if not self.inside:
            return rows, rows

        def centred(op: Simplex, row: Tensor, v: Tensor) -> Tensor:
            return row - (row * v).sum(_dims(op, v), keepdim=True) / op.total

        rows = torch.stack([self._on_simplices(centred, row, row, at) for row in rows])
        return rows, rows * self._on_simplices(lambda _, v: v.sqrt(), torch.ones_like(at), at)

    def _on_simplices(
        self, rule: Callable[..., Tensor], otherwise: Tensor, *vectors: Tensor
    ) -> Tensor:
        """Apply the rule to the vectors' parts on simplices, if keeping inside."""
        if not self.inside:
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
        rounding = 64 * torch.finfo(vector.dtype).eps * float(vector.norm())
        return float((self.prox(vector, 0.0) - vector).norm()) <= rounding

    def face(self, shifted: Tensor, landed: Tensor) -> Callable[[Tensor], Tensor]:
        """Return what projects rows of directions onto those along which the term is smooth."""
        if self._lone is not None and not self.inside:
            return faces.face(self._lone, shifted, landed)
        bounded = [None if self.inside and isinstance(op, Simplex) else op for op in self.operators]
        parts = zip(bounded, self.split(shifted), self.split(landed), strict=True)
        own = [faces.face(op, s, v) if op else None for op, s, v in parts]

        def project(rows: Tensor) -> Tensor:
            blocks = rows.split([shape.numel() for shape in self.shapes], 1)
            projected = [
                face(block.reshape(len(rows), *shape)).reshape(len(rows), -1) if face else block
                for face, block, shape in zip(own, blocks, self.shapes, strict=True)
            ]
            return torch.cat(projected, 1)

        return project

    def plain_step(self, vector: Tensor, push: Tensor, landed: Tensor) -> Tensor:
        """Return the proximal gradient step that landed there, in the coordinates of a push."""
        return self._on_simplices(lambda _, own: own, vector - landed, push)

    def with_bend(self, vector: Tensor, move: Tensor, change: Tensor) -> Tensor:
        """Add the term's own curvature to a change of gradient, where the term is smooth."""
        if not self._curved:
            return change
        parts = zip(self.operators, self.split(vector), self.split(move), strict=True)
        return change + flatten([faces.bend(op, v, m) for op, v, m in parts])

    def split(self, vector: Tensor) -> list[Tensor]:
        """Cut the vector into the player's tensors."""
        return unflatten(vector, self.shapes)


def _has_value(operator: Operator) -> bool:
    return type(operator).value is not Operator.value


def _dims(simplex: Simplex, like: Tensor) -> tuple[int, ...]:
    return tuple(range(like.ndim)) if simplex.dim is None else (simplex.dim,)
