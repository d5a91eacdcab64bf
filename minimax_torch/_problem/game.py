"""A plain description of the problem. It is all that `step` and `solve` share."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from .._adversary.base import GAME_IS_OPEN, Adversary, Block, Mode, UsageCheck
from .._adversary.batch import Batch
from .constraints import Constraint


@dataclass
class Game:
    """x's groups with their terms p, the adversaries that together are y, and c and d."""

    groups: list[dict[str, Any]]
    adversaries: list[Adversary]
    constraints: list[Constraint] = field(default_factory=list)

    @property
    def x(self) -> list[Tensor]:
        """All of x's tensors, in the order of the state dict."""
        return [tensor for group in self.groups for tensor in group["params"]]

    @property
    def blocks(self) -> list[Block]:
        """The tensors of y that last from step to step."""
        return [block for adversary in self.adversaries for block in adversary.blocks]

    @property
    def batches(self) -> list[Batch]:
        """The batches attacked since `opened`."""
        return [batch for adversary in self.adversaries for batch in adversary.batches]

    @property
    def used(self) -> list[Batch]:
        """The batches attacked since `begin_call`."""
        return [batch for adversary in self.adversaries for batch in adversary.used]

    @contextlib.contextmanager
    def opened(self, progress: tuple[int, int | None] | None = None) -> Iterator[None]:
        """Span one solve, or one step, whose `progress` is the steps taken and those planned."""
        with contextlib.ExitStack() as stack:
            stack.callback(GAME_IS_OPEN.reset, GAME_IS_OPEN.set(True))
            for adversary in self.adversaries:
                adversary.progress = progress
                stack.callback(setattr, adversary, "progress", None)
                stack.enter_context(adversary.opened())
            yield

    def begin_call(self, closure: int, mode: Mode) -> None:
        """Tell the adversaries which closure is called next, and what for."""
        for adversary in self.adversaries:
            adversary.begin_call(closure, mode)

    def usage_checks(self) -> list[UsageCheck]:
        """Collect what the closure may have done wrong in calling the adversaries."""
        return [check for adversary in self.adversaries for check in adversary.usage_checks()]

    def commit(self, rows: int) -> None:
        """Let the adversaries store what they found. `rows` exceeds every example's index."""
        for adversary in self.adversaries:
            adversary.commit(rows)
