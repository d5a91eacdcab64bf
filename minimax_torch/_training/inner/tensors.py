"""The turn of the adversary's lasting tensors, during one step."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..runtime.passes import Passes
from . import fista
from .gradient import inner_passes, mean_gradients


class TensorAscent:
    """Moves the tensors in place, and can take the move back."""

    def __init__(self, passes: Passes) -> None:
        self.passes = passes
        self.blocks = [block for block in passes.game.blocks if block.tensor.requires_grad]
        self.y = [block.tensor for block in self.blocks]
        self.outcome: fista.Outcome | None = None
        self._before = [tensor.detach().clone() for tensor in self.y]

    def run(self, steps: int | None, step_size: Tensor | None) -> None:
        """Run the inner loop, and leave its answer in y."""
        if not self.y:
            return
        with inner_passes(self.passes, self.y):
            found = fista.ascend(
                self.blocks, self._gradient_at, steps or fista.DEFAULT_STEPS, step_size
            )
        # Like x, y is one variable that all ranks share. Its convex domain holds the mean.
        *y, size = self.passes.ranks.mean([*found.y, found.step_size])
        self._assign(y)
        self.outcome = fista.Outcome(y, size, found.residual)

    def roll_back(self) -> None:
        """Put y back where the step found it."""
        self._assign(self._before)

    def _assign(self, values: Sequence[Tensor]) -> None:
        if self.y:
            with self.passes.own_precision():
                torch._foreach_copy_(self.y, list(values))

    def _gradient_at(self, point: list[Tensor]) -> list[Tensor]:
        self._assign(point)
        return mean_gradients(self.passes, self.y)
