"""The inner loop for an adversary made of tensors: accelerated proximal gradient ascent."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._adversary.base import Block
from ..._tensors import divide, dot, norm
from ..runtime.passes import Passes
from .gradient import inner_passes, mean_gradients

DEFAULT_STEPS = 3
GROWTH = 1.5  # the most that the step size grows from one pass to the next
SAFETY = 0.8  # the step size, as a share of the inverse secant curvature
FIRST_STEP = 0.01  # the first step's length, as a share of 1 + |y|
RESOLUTION = 32  # a move of fewer units in the last place measures no curvature


@dataclass(frozen=True)
class Maximizer:
    """The last iterate of an ascent. `step_size` warm-starts the next ascent."""

    y: list[Tensor]
    step_size: Tensor
    residual: Tensor


class TensorAscent:
    """Moves the tensors in place, and can take the move back."""

    def __init__(self, passes: Passes) -> None:
        self.passes = passes
        self.blocks = [block for block in passes.game.blocks if block.tensor.requires_grad]
        self.y = [block.tensor for block in self.blocks]
        self.maximizer: Maximizer | None = None
        self._before = [tensor.detach().clone() for tensor in self.y]

    def run(self, steps: int | None, step_size: Tensor | None) -> None:
        """Run the inner loop, and leave its answer in y."""
        with inner_passes(self.passes, self.y):
            found = ascend(self.blocks, self._gradient_at, steps or DEFAULT_STEPS, step_size)
        # Like x, y is one variable that all ranks share. Its convex domain holds the mean.
        *y, size = self.passes.ranks.mean([*found.y, found.step_size])
        self._assign(y)
        self.maximizer = Maximizer(y, size, found.residual)

    def roll_back(self) -> None:
        """Put y back where the step found it."""
        self._assign(self._before)

    def _assign(self, values: Sequence[Tensor]) -> None:
        with self.passes.without_autocast():
            torch._foreach_copy_(self.y, list(values))

    def _gradient_at(self, point: list[Tensor]) -> list[Tensor]:
        self._assign(point)
        return mean_gradients(self.passes, self.y)


def ascend(
    blocks: Sequence[Block],
    gradient_at: Callable[[list[Tensor]], list[Tensor]],
    steps: int,
    step_size: Tensor | None,
) -> Maximizer:
    """Run FISTA with restarts from the blocks' current values.

    The batch is fixed meanwhile, so two gradients measure the local curvature, which sets the step
    size in place of Algorithm 3's global constants. Gradients are taken inside q's domain only.
    """
    y = _prox(blocks, [block.tensor.detach().clone() for block in blocks], [0.0] * len(blocks))
    ahead, behind = y, None
    reach = 1 + norm(y)
    size = torch.zeros_like(reach) if step_size is None else step_size
    for k in range(steps):
        gradient = gradient_at(ahead)
        slope = norm(gradient)
        if behind is not None:
            moved = norm(torch._foreach_sub(ahead, behind[0]))
            bent = norm(torch._foreach_sub(gradient, behind[1]))
            measured = torch.minimum(GROWTH * size, SAFETY * moved / bent)
            size = torch.where(
                moved > RESOLUTION * torch.finfo(y[0].dtype).eps * norm(y), measured, size
            )
        size = torch.where(size > 0, size, divide(FIRST_STEP * reach, slope))
        size = torch.fmin(size, reach / slope)  # a linear objective sets no limit of its own
        if steps == 1:  # one gradient measures no curvature, so the given lr is the step size
            size = torch.full_like(size, torch.inf)
        sizes = [size if block.lr is None else size.clamp(max=block.lr) for block in blocks]
        shifted = [a + s * g for a, s, g in zip(ahead, sizes, gradient, strict=True)]
        new = _prox(blocks, shifted, sizes)
        climbed, velocity = torch._foreach_sub(new, ahead), torch._foreach_sub(new, y)
        # Momentum restarts when it opposes the gradient step (O'Donoghue and Candes, 2015).
        momentum = (dot(climbed, velocity) > 0) * (k / (k + 3))
        behind, y = (ahead, gradient), new
        if k + 1 < steps:
            leap = [n + momentum * v for n, v in zip(new, velocity, strict=True)]
            ahead = _prox(blocks, leap, [0.0] * len(blocks))
    return Maximizer(y, size, norm([divide(c, s) for c, s in zip(climbed, sizes, strict=True)]))


def _prox(
    blocks: Sequence[Block], points: Sequence[Tensor], sizes: Sequence[Tensor | float]
) -> list[Tensor]:
    return [
        point if block.prox is None else block.prox(point, size)
        for block, point, size in zip(blocks, points, sizes, strict=True)
    ]
