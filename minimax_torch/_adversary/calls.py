"""Follows a closure's calls of the attack from one pass to the next."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from .batch import Batch

Mode = Literal["fixed", "ascend", "solve"]


class AttackCalls:
    """Within a pass, calls for the same examples share a batch. Across passes, order decides."""

    def __init__(self, start: Callable[[Tensor, Tensor | None, int], Batch]) -> None:
        self.batches: list[Batch] = []
        self.mode: Mode = "fixed"
        self.touched: list[Batch] = []  # by the current closure call and its constraints
        self.switched: list[Tensor] = []  # true if the closure changed examples between passes
        self._start = start
        self._indices: list[Tensor | None] = []  # as first given, which may be on the host
        self._keys: list[Tensor] = []

    def begin_pass(self, mode: Mode) -> None:
        """Get ready for the closures to be called again."""
        self.mode, self._keys, self.touched = mode, [], []
        for batch in self.batches:
            batch.leaf = None

    def perturb(self, inputs: Tensor, index: Tensor | None) -> Tensor:
        """Serve one call of the attack."""
        key = inputs if index is None else index
        position = next((i for i, k in enumerate(self._keys) if _same(k, key)), len(self._keys))
        if position == len(self._keys):
            self._keys.append(key)
        if position == len(self.batches):
            self.batches.append(self._start(inputs, index, sum(map(len, self.batches))))
            self._indices.append(index)
        batch, first = self.batches[position], self._indices[position]
        if batch.inputs.shape != inputs.shape:
            raise switched_error()
        if index is not None and first is not None and index is not first:
            self.switched.append((index.to(first.device) != first).any())
        if batch not in self.touched:
            self.touched.append(batch)
        if self.mode == "solve":
            return inputs + batch.delta
        return batch.perturbed(inputs, self.mode == "ascend")


def switched_error() -> ValueError:
    """Describe a closure that draws a new batch whenever it is called."""
    return ValueError(
        "The closure passed other examples to the attack than on its previous call. It is called "
        "several times per step, so fetch the batch outside it."
    )


def _same(first: Tensor, second: Tensor) -> bool:
    if (first.shape, first.dtype, first.device) != (second.shape, second.dtype, second.device):
        return False
    if (first.data_ptr(), first.stride()) == (second.data_ptr(), second.stride()):
        return True
    # On an accelerator, comparing contents would make the host wait.
    return first.device.type == "cpu" and torch.equal(first, second)
