"""The device, and this process's rank among those that torchrun started."""

from __future__ import annotations

import contextlib
import datetime
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from ..data.examples import Examples
from ..errors import UsageError, first_line

T = TypeVar("T")
# How long the other ranks wait while rank 0 downloads or validates. If it dies, they stop at once.
PATIENCE = datetime.timedelta(days=7)


def choose_device(name: str) -> torch.device:
    """Resolve ``auto``, give each rank its own GPU, and check that the device works."""
    name, local_rank = name.lower(), int(os.environ.get("LOCAL_RANK", 0))
    if name == "auto":
        has_mps = torch.backends.mps.is_available() and _world_size() == 1  # it has no collectives
        name = "cuda" if torch.cuda.is_available() else "mps" if has_mps else "cpu"
    if name.startswith("cuda:") and (local_rank or int(os.environ.get("LOCAL_WORLD_SIZE", 1)) > 1):
        raise UsageError(
            f"device={name} would put every rank on one GPU. Set device=cuda, and choose the GPUs "
            "with CUDA_VISIBLE_DEVICES."
        )
    if name == "cuda":
        if 0 < torch.cuda.device_count() <= local_rank:
            raise UsageError(
                f"Local rank {local_rank} has no GPU: there are {torch.cuda.device_count()}. Lower "
                "torchrun's --nproc-per-node."
            )
        name = f"cuda:{local_rank}"
    try:
        torch.zeros(1, device=name).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise UsageError(
            f"device={name} is not usable here ({first_line(error)}). Try device=cpu."
        ) from None
    device = torch.device(name)
    if device.type == "cuda":
        torch.cuda.set_device(device)
    return device


@dataclass(frozen=True)
class Processes:
    """Rank 0 alone writes files and prints.

    Python objects travel through `control`, a Gloo group with a long timeout. The gradients' own
    group keeps its short one, and no rank waits in it while rank 0 works alone.
    """

    device: torch.device
    rank: int = 0
    size: int = 1
    control: Any = None

    def say(self, text: str) -> None:
        """Print on rank 0."""
        if self.rank == 0:
            print(text, flush=True)

    def shard(self, examples: Examples) -> Examples:
        """Return this rank's examples."""
        return examples.part(slice(self.rank, None, self.size))

    def on_rank_zero(self, work: Callable[[], T]) -> T:
        """Run a function on rank 0, and give every rank its result or its error."""
        if self.size == 1:
            return work()
        outcome: list[Any] = [None]
        if self.rank == 0:
            try:
                outcome = [work()]
            except UsageError as error:
                outcome = [error]
        dist.broadcast_object_list(outcome, group=self.control)
        if isinstance(outcome[0], UsageError):
            raise outcome[0]
        return outcome[0]

    def gather(self, value: T) -> list[T]:
        """Return all ranks' values on rank 0."""
        values: list[Any] = [value] * self.size
        if self.size > 1:
            dist.gather_object(value, values if self.rank == 0 else None, group=self.control)
        return values

    def barrier(self) -> None:
        """Wait for all ranks."""
        if self.size > 1:
            dist.barrier(self.control)


@contextlib.contextmanager
def joined(device_name: str) -> Iterator[Processes]:
    """Join the other processes, if there are any."""
    device = choose_device(device_name)
    if _world_size() == 1:
        yield Processes(device)
        return
    dist.init_process_group(
        "nccl" if device.type == "cuda" and dist.is_nccl_available() else "gloo"
    )
    try:
        control = dist.new_group(backend="gloo", timeout=PATIENCE)
        yield Processes(device, dist.get_rank(), dist.get_world_size(), control)
    finally:
        dist.destroy_process_group()


def _world_size() -> int:
    return int(os.environ.get("WORLD_SIZE", 1))
