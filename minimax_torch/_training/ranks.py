"""The collectives of a step. In a single process each of them does nothing."""

from __future__ import annotations

from collections.abc import Sequence

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from .._tensors import flatten, unflatten


class Ranks:
    """The process group of the DDP module that the closure calls, if it calls one."""

    def __init__(self, replicas: Sequence[DistributedDataParallel]) -> None:
        self.group = replicas[0].process_group if replicas else None
        self.size = dist.get_world_size(self.group) if replicas else 1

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
