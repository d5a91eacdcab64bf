"""What training knows of a ready-made bound."""

from __future__ import annotations

from typing import Any, NamedTuple

from torch import Tensor


class Excess(NamedTuple):
    """A bound's value on a batch, wanted at most zero."""

    value: Tensor
    examples: Tensor  # in each entry
    carried: Tensor | None = None  # the next step's `earlier`


class Bound:
    """A ready-made constraint that is a function of sums over examples.

    Sums add up over micro-batches and ranks, so its value is exactly that of the whole batch.
    By default they are each entry's total and count, and their ratio is at most `bound`.
    """

    bound: float
    on_adversary = False  # whether it binds the adversary, and not the model

    def __call__(self, outputs: Any) -> Any:
        """Return the value on one batch, and the examples behind each entry."""
        return self.value(self.sums(outputs), None)[:2]

    def sums(self, outputs: Any) -> Tensor:
        """Return the batch's sums, with their graph."""
        raise NotImplementedError

    def value(self, sums: Tensor, earlier: Tensor | None) -> Excess:
        """Return the value of these sums. `earlier` is what the last step carried over."""
        count = sums[1].detach()
        return Excess((sums[0] - self.bound * count) / count.clamp(min=1), count)
