"""Copies of modules' buffers, to undo what forward passes do to them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy


class Buffers:
    """Running statistics, power iterations and the like, as they were when each layer was added.

    They are restored afterwards, not frozen beforehand: gradient checkpointing runs a layer again
    during the backward pass, and must find it set as it was in the forward pass.
    """

    def __init__(self, layers: Iterable[nn.Module] = ()) -> None:
        self._copies: list[tuple[list[Tensor], list[Tensor]]] = []
        self._owners: list[tuple[nn.Module, str, Tensor, Tensor]] = []
        self._uninitialized: list[Any] = []
        self.add(layers)

    def add(self, layers: Iterable[nn.Module]) -> None:
        """Copy the buffers of these layers, but not those of their children."""
        by_dtype: dict[torch.dtype, list[Tensor]] = {}  # one kernel serves a list of one dtype
        for layer in layers:
            buffers = dict(layer.named_buffers(recurse=False))
            if any(map(is_lazy, buffers.values())):
                self._uninitialized.append(layer)
                continue
            for name, buffer in buffers.items():
                if _writable(buffer):
                    # Through `data`, restoring does not invalidate a graph that holds the buffer.
                    data = buffer.data
                    by_dtype.setdefault(buffer.dtype, []).append(data)
                    self._owners.append((layer, name, buffer, data))
        for dtype, own in by_dtype.items():
            one = True if dtype == torch.bool else 1
            self._copies.append((own, list(torch._foreach_mul(own, one))))

    def changed(self) -> bool:
        """Say whether any buffer differs from its copy. This waits for the device."""
        for layer, name, buffer, data in self._owners:
            if getattr(layer, name) is not buffer or buffer.shape != data.shape:
                return True
        return not all(all(map(torch.equal, *pair)) for pair in self._copies)

    def restore(self) -> None:
        """Put the copies back."""
        for buffers, copies in self._copies:
            torch._foreach_copy_(buffers, copies)
        for layer, name, buffer, data in self._owners:
            if buffer.shape != data.shape:  # a quantization observer resizes its ranges in place
                buffer.data = data
            # A layer may assign a new tensor. One of another shape is a cache that has grown.
            now = getattr(layer, name)
            if now is not buffer and now is not None and now.shape == buffer.shape:
                setattr(layer, name, buffer)
        for layer in self._uninitialized:
            initialized = not any(map(is_lazy, layer.buffers(recurse=False)))
            if initialized and hasattr(layer, "reset_running_stats"):
                layer.reset_running_stats()


def _writable(buffer: Tensor) -> bool:
    plain = buffer.layout == torch.strided and not (buffer.is_quantized or buffer.is_inference())
    return plain and buffer.is_contiguous()  # an expanded view cannot be copied into
