"""Keeps the NaN of an absent group's `sums / counts` out of the gradient.

Masking the value is not enough: the division's backward pass turns the mask's zero into 0 / 0.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.autograd.graph import Node

from .._torch_internals import is_division

# How many operations before the constraint's value the division is looked for.
DEPTH = 8

Gradients = tuple[Tensor | None, ...]


def mask_empty_means(value: Tensor) -> None:
    """From each late division onwards, let an entry that takes no gradient pass none on."""
    divides: dict[Node, bool] = {}

    def visit(node: Node | None, depth: int) -> bool:
        if node is None or depth == 0:
            return False
        if node not in divides:
            below = [visit(earlier, depth - 1) for earlier, _ in node.next_functions]
            divides[node] = any(below) or is_division(node)
            if divides[node]:
                node.register_hook(_zero_stays_zero)
        return divides[node]

    visit(value.grad_fn, DEPTH)


def _zero_stays_zero(passed_on: Gradients, received: Gradients) -> Gradients:
    taken = received[0]
    if taken is None or len(received) > 1:
        return passed_on
    return tuple(
        torch.where((taken == 0) & gradient.isnan(), 0.0, gradient)
        if gradient is not None and gradient.shape == taken.shape
        else gradient
        for gradient in passed_on
    )
