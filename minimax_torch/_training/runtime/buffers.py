"""Copies of normalization layers' running statistics, to undo forward passes with."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy


class Buffers:
    """The running statistics of some layers, as they were when each layer was added.

    They are restored afterwards, not frozen beforehand: gradient checkpointing runs a layer again
    during the backward pass, and must find it set as it was in the forward pass.
    """

    def __init__(self, layers: Iterable[Any] = ()) -> None:
        self._saved: list[tuple[list[Tensor], list[Tensor]]] = []
        self._uninitialized: list[Any] = []
        self.add(layers)

    def add(self, layers: Iterable[Any]) -> None:
        """Copy the statistics of those layers that are in training mode."""
        by_dtype: dict[torch.dtype, list[Tensor]] = {}  # one kernel serves a list of one dtype
        for layer in (layer for layer in layers if layer.training):
            buffers = list(layer.buffers(recurse=False))
            if any(map(is_lazy, buffers)):
                self._uninitialized.append(layer)
                continue
            for buffer in buffers:
                # Through `data`, restoring does not invalidate a graph that holds the buffer.
                by_dtype.setdefault(buffer.dtype, []).append(buffer.data)
        self._saved += [(own, list(torch._foreach_mul(own, 1))) for own in by_dtype.values()]

    def restore(self) -> None:
        """Put the copies back."""
        for buffers, copies in self._saved:
            torch._foreach_copy_(buffers, copies)
        for layer in self._uninitialized:
            if not any(map(is_lazy, layer.buffers(recurse=False))):
                layer.reset_running_stats()
