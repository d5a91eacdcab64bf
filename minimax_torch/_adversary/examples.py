"""The adversary behind a `Perturbation`. It follows the closure's calls from pass to pass."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .base import Adversary, Block, Mistake, Mode
from .batch import Batch
from .store import Store
from .threat import Threat


class ExampleAdversary(Adversary):
    """Within a call of the closure, equal examples share a batch. Across calls, order decides."""

    kind, per_example = "perturbation", True
    batches: list[Batch]
    used: list[Batch]
    mode: Mode | None  # None outside a step or solve
    _own: list[tuple[Batch, Tensor | None]]
    _keys: list[Tensor]
    _mistakes: list[Mistake]

    def __init__(self, threat: Threat, max_bytes: int, seed: int) -> None:
        self.threat, self.concavity = threat, 0.0
        self.store = Store(threat.norm, max_bytes, seed)
        self._close()

    @property
    def idle(self) -> bool:
        return self.threat.idle

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        self.mode = Mode.FIXED
        try:
            yield
        finally:
            self._close()

    def begin_call(self, closure: int, mode: Mode) -> None:
        self.mode, self.used, self._keys = mode, [], []
        self._own = self._by_closure.setdefault(closure, [])
        for batch, _ in self._own:
            batch.leaf = None

    def perturb(self, inputs: Tensor, index: Tensor | None) -> Tensor:
        """Serve one call of the attack."""
        if self.mode is None:
            batch = self._start(inputs, index)
            if batch.overshoot() > 0:
                raise batch.bounds_error()
            return batch.perturbed(inputs, differentiable=False)
        key = inputs if index is None else index
        position = next((i for i, k in enumerate(self._keys) if _same(k, key)), len(self._keys))
        if position == len(self._keys):
            self._keys.append(key)
        if position == len(self._own):
            self.batches.append(self._start(inputs, index))
            self._own.append((self.batches[-1], index))
        batch, first = self._own[position]
        if batch.inputs.shape != inputs.shape:
            raise switched_error()
        if index is not None and first is not None and index is not first:
            self._mistakes.append(Mistake((index.to(first.device) != first).any(), switched_error))
        if batch not in self.used:
            self.used.append(batch)
        if self.mode is Mode.SOLVE:
            return inputs + batch.delta
        return batch.perturbed(inputs, self.mode is Mode.ASCEND)

    def mistakes(self) -> list[Mistake]:
        found, self._mistakes = self._mistakes, []
        return found

    def keep(self, rows: int) -> None:
        for batch in () if self.idle else self.batches:
            self.store.write(batch.delta.detach(), batch.region, batch.index, rows)

    def variables(self) -> Sequence[Block]:
        return [Block(b.delta.requires_grad_(), b.region.operator()) for b in self.batches]

    def layout(self) -> Any:
        return f"Perturbation({self.threat.norm})"

    def state(self) -> dict[str, Any]:
        return self.store.state()

    def load(self, state: dict[str, Any]) -> None:
        self.store = dataclasses.replace(self.store, **state)

    def _close(self) -> None:
        self.mode = None
        self.batches, self.used = [], []
        self._by_closure: dict[int, list[tuple[Batch, Tensor | None]]] = {}
        self._own = []
        self._keys = []
        self._mistakes = []

    def _start(self, inputs: Tensor, index: Tensor | None) -> Batch:
        index = None if index is None else index.to(inputs.device, torch.long)
        batch = self.threat.batch(inputs, index)
        start, batch.warm = self.store.read(batch.region, index, sum(map(len, self.batches)))
        batch.delta, batch.concavity = batch.region.retract(start), self.concavity
        batch.stored = index is not None and not self.store.overflowed
        return batch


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
