"""A network as a list of operations whose bounds are known."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .affine import Affine, Value
from .nonlinear import Nonlinear

Operation = Affine | Nonlinear


class NotCertifiable(ValueError):
    """The model, or the threat model, is beyond the proofs."""


@dataclass
class Network:
    """Its first nodes are its inputs, the attacked one first. The last node gives the logits."""

    shapes: list[torch.Size]  # of one example, by node
    operations: dict[int, Operation] = field(default_factory=dict)  # of the other nodes, in order

    @property
    def output(self) -> int:
        """The logits' node."""
        return len(self.shapes) - 1

    def add(self, operation: Operation, shape: Sequence[int]) -> Value:
        """Append an operation, and return its result."""
        self.shapes.append(torch.Size(shape))
        self.operations[self.output] = operation
        return Value(self.output, self.shapes[-1])

    def extend(self, values: list[Tensor]) -> list[Tensor]:
        """Given a batch's values at the first nodes, append those at the others."""
        for node in range(len(values), len(self.shapes)):
            operation = self.operations[node]
            values.append(operation(*(values[value.node] for value in operation.inputs)))
        return values
