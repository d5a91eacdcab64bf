"""A player's term, p or q, acting on that player's variables joined into one vector."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._tensors import flatten, unflatten
from ..prox import Operator
from . import faces


class Term:
    """The sum of each tensor's own operator; None stands for zero."""

    def __init__(self, shapes: Sequence[torch.Size], operators: Sequence[Operator | None]) -> None:
        self.shapes, self.operators = list(shapes), list(operators)
        self.is_zero = all(operator is None for operator in operators)
        # The usual case of one vector with one operator needs no cutting and joining.
        self._lone = operators[0] if [len(shape) for shape in shapes] == [1] else None
        self._has_value = any(op and type(op).value is not Operator.value for op in operators)
        self._curved = any(isinstance(op, faces.CURVED) for op in operators)

    def prox(self, vector: Tensor, step: float) -> Tensor:
        """Apply the proximal operator. A step of zero projects onto the domain."""
        if self.is_zero:
            return vector
        if self._lone is not None:
            return self._lone(vector, step)
        parts = zip(self.operators, self.split(vector), strict=True)
        return flatten([op(part, step) if op else part for op, part in parts])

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
        if self._lone is not None:
            return faces.face(self._lone, shifted, landed)
        parts = zip(self.operators, self.split(shifted), self.split(landed), strict=True)
        own = [faces.face(op, s, v) if op else None for op, s, v in parts]

        def project(rows: Tensor) -> Tensor:
            blocks = rows.split([shape.numel() for shape in self.shapes], 1)
            projected = [
                face(block.reshape(len(rows), *shape)).reshape(len(rows), -1) if face else block
                for face, block, shape in zip(own, blocks, self.shapes, strict=True)
            ]
            return torch.cat(projected, 1)

        return project

    def with_bend(self, vector: Tensor, move: Tensor, change: Tensor) -> Tensor:
        """Add the term's own curvature to a change of gradient, where the term is smooth."""
        if not self._curved:
            return change
        parts = zip(self.operators, self.split(vector), self.split(move), strict=True)
        return change + flatten([faces.bend(op, v, m) for op, v, m in parts])

    def split(self, vector: Tensor) -> list[Tensor]:
        """Cut the vector into the player's tensors."""
        return unflatten(vector, self.shapes)
