"""An adversary made of tensors that persist, during one step."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .inner_pass import inner_pass, inner_passes
from .loops import inner
from .passes import Passes, Reading


class TensorPlayer:
    """Moves y in place, and can take the move back."""

    def __init__(self, passes: Passes, blocks: Sequence[inner.Block]) -> None:
        self.passes = passes
        self.blocks = [block for block in blocks if block.tensor.requires_grad]
        self.y = [block.tensor for block in self.blocks]
        self._before = [tensor.detach().clone() for tensor in self.y]

    def ascend(self, steps: int, step_size: Tensor | None) -> inner.Ascent:
        """Run the inner loop, and leave its answer in y."""
        with inner_passes(self.passes, self.y):
            ascent = inner.ascend(self.blocks, self._gradient_at, steps, step_size)
        # Like x, y is one variable that all ranks share. Its convex domain holds the mean.
        *y, size = self.passes.ranks.mean([*ascent.y, ascent.step_size])
        self._assign(y)
        return inner.Ascent(y, size, ascent.residual)

    def roll_back(self) -> None:
        """Put y back where the step found it."""
        self._assign(self._before)

    def _assign(self, values: Sequence[Tensor]) -> None:
        if self.y:
            with self.passes.own_precision():
                torch._foreach_copy_(self.y, list(values))

    def _gradient_at(self, point: list[Tensor]) -> list[Tensor]:
        self._assign(point)
        for tensor in self.y:
            tensor.grad = None
        closures = self.passes.closures
        parts = [inner_pass(self.passes, c, lambda: self.y, _weigh).gradients for c in closures]
        return [sum(column[1:], column[0]) / len(parts) for column in zip(*parts, strict=True)]


def _weigh(reading: Reading) -> Tensor:
    return reading.weight() / (len(reading.value) if reading.constraint.per_example else 1)
