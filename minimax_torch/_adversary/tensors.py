"""An adversary made of the user's own tensors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from .base import Adversary, Block


class TensorAdversary(Adversary):
    """All the tensors and groups that an optimizer was given."""

    kind = "adversary"

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks = blocks

    def layout(self) -> Any:
        return [list(block.tensor.shape) for block in self.blocks]

    def state(self) -> dict[str, Any]:
        return {"y": [block.tensor for block in self.blocks]}

    def load(self, state: dict[str, Any]) -> None:
        for block, y in zip(self.blocks, state["y"], strict=True):
            block.tensor.detach().copy_(y)
