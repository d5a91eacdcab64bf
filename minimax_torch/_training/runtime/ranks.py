"""The collectives of a step. In a single process each of them does nothing."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from ..._tensors import flatten, unflatten


class Ranks:
    """The processes of the DDP module that the closure calls, or those that x is sharded over."""

    def __init__(self, replicas: Sequence[DistributedDataParallel], mesh: Any) -> None:
        self.group, self.size = None, 1
        if replicas or mesh is not None:
            # A mesh of several dimensions spans all processes, which None stands for.
            sharing = mesh.get_group() if mesh is not None and mesh.ndim == 1 else None
            self.group = replicas[0].process_group if replicas else sharing
            self.size = dist.get_world_size(self.group)

    def mean(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Average each tensor over the ranks, all in one message."""
        if self.size == 1 or not tensors:
            return list(tensors)
        joined = flatten(tensors) / self.size
        dist.all_reduce(joined, group=self.group)
        parts = unflatten(joined, [tensor.shape for tensor in tensors])
        return [part.to(tensor.dtype) for part, tensor in zip(parts, tensors, strict=True)]

    def gather(self, tensor: Tensor) -> list[Tensor]:
        """Return every rank's tensor, all of one shape."""
        if self.size == 1:
            return [tensor]
        parts = [torch.empty_like(tensor) for _ in range(self.size)]
        dist.all_gather(parts, tensor.contiguous(), group=self.group)
        return parts

    def join(self, rows: Tensor, lengths: Sequence[int]) -> Tensor:
        """Concatenate every rank's rows, given how many each has."""
        if self.size == 1:
            return rows
        padded = rows.new_zeros((max(lengths), *rows.shape[1:]))
        padded[: len(rows)] = rows
        return torch.cat([part[:n] for part, n in zip(self.gather(padded), lengths, strict=True)])


SINGLE_PROCESS = Ranks([], None)
