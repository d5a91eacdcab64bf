"""The device, and this process's place among those that torchrun started."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from ..data.examples import Examples
from ..errors import UsageError, first_line

T = TypeVar("T")


def choose_device(name: str) -> torch.device:
    """Resolve ``auto``, and check that the device works."""
    name = name.lower()
    if name == "auto":
        available = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
        name = next((kind for kind, found in available.items() if found), "cpu")
    if name == "cuda":
        name = f"cuda:{os.environ.get('LOCAL_RANK', 0)}"
    try:
        torch.zeros(1, device=name).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise UsageError(
            f"device={name} is not usable here ({first_line(error)}). Try device=cpu."
        ) from None
    return torch.device(name)


@dataclass(frozen=True)
class Processes:
    """Rank 0 alone writes files and prints."""

    device: torch.device
    rank: int = 0
    size: int = 1

    def say(self, text: str) -> None:
        """Print on rank 0."""
        if self.rank == 0:
            print(text, flush=True)

    def share(self, examples: Examples) -> Examples:
        """Return this rank's examples."""
        return examples.part(slice(self.rank, None, self.size))

    def first_decides(self, decide: Callable[[], T]) -> T:
        """Run a function on rank 0, and give every rank its result or its error."""
        if self.size == 1:
            return decide()
        outcome: list[Any] = [None]
        if self.rank == 0:
            try:
                outcome = [decide()]
            except UsageError as error:
                outcome = [error]
        dist.broadcast_object_list(outcome)
        if isinstance(outcome[0], UsageError):
            raise outcome[0]
        return outcome[0]

    def gather(self, value: T) -> list[T]:
        """Return all ranks' values on rank 0."""
        values: list[Any] = [value] * self.size
        if self.size > 1:
            dist.gather_object(value, values if self.rank == 0 else None)
        return values


@contextlib.contextmanager
def joined(device_name: str) -> Iterator[Processes]:
    """Join the other processes, if there are any."""
    device = choose_device(device_name)
    if device.type == "cuda":
        torch.cuda.set_device(device)
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield Processes(device)
        return
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield Processes(device, dist.get_rank(), dist.get_world_size())
    finally:
        dist.destroy_process_group()
