"""Gathers all that a step must know on the host, and reads it back in one go."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .ranks import Ranks


@dataclass(frozen=True)
class CheckResults:
    """What all ranks found, identical on each of them."""

    non_finite: bool
    rows: int  # more than the largest example index
    examples: list[int]  # by rank
    loss: float  # averaged over the ranks
    probe: list[float]  # the attack schedule's measurements, averaged over the ranks
    flags: dict[str, bool]  # set on any rank


class DeferredChecks:
    """Scalars left on the device during the passes."""

    def __init__(self) -> None:
        self._values: list[tuple[str, Tensor]] = []
        self._usage_checks: list[tuple[Tensor, Callable[[], Exception]]] = []
        self._indices: list[Tensor] = []
        # Read along with the rest, and handed back in the results' fields of the same names.
        self.probe: list[Tensor] = []
        self.flags: dict[str, Tensor] = {}

    def expect_finite(self, source: str, value: Tensor, *, first: bool = False) -> None:
        """Skip the step if the value is not finite. The first such source takes the blame."""
        value = value.detach().abs() if value.is_complex() else value.detach()
        witness = value.sum(dtype=torch.float32) if value.ndim else value
        self._values.insert(0 if first else len(self._values), (source, witness))

    def expect_not(self, flag: Tensor, error: Callable[[], Exception]) -> None:
        """Raise the error if the flag is positive."""
        self._usage_checks.append((flag, error))

    def note_index(self, index: Tensor) -> None:
        """Have the results say how many rows these indices need."""
        self._indices.append(index)

    def read(
        self, ranks: Ranks, loss: Tensor | None, examples: int, device: torch.device
    ) -> CheckResults:
        """Exchange and read the scalars. Every rank raises if any rank's input is at fault."""
        own = torch.full((), examples, dtype=torch.float32, device=device)
        highest = own  # a filler, unless there are indices
        if self._indices:
            indices = torch.cat(self._indices) if self._indices[1:] else self._indices[0]
            lowest, highest = indices.aminmax()
            self.expect_not(-lowest, _negative_index_error)
        values, flags = [v for _, v in self._values], [flag for flag, _ in self._usage_checks]
        if ranks.size > 1:  # every rank must send as many numbers
            values, flags = (
                [_stack(values, device).sum()],
                [_stack([*flags, 0 * own], device).amax()],
            )
        parts = (
            values,
            flags,
            [highest, own, 0 * own if loss is None else loss],
            self.probe,
            [*self.flags.values()],
        )
        numbers = _stack([scalar for part in parts for scalar in part], device)
        rows = torch.stack(ranks.gather(numbers)).tolist() if ranks.size > 1 else [numbers.tolist()]
        columns = zip(*rows, strict=True)
        found, raised, sizes, probe, set_ = ([next(columns) for _ in part] for part in parts)

        if any(0 < flag < math.inf for column in raised for flag in column):
            for flag, error in self._usage_checks:
                if flag > 0:
                    raise error()
            raise ValueError("Another rank's inputs are invalid; its error message says why.")
        top = max(sizes[0])
        return CheckResults(
            non_finite=not math.isfinite(sum(map(sum, found))),
            # Not all devices have float64, and float32 may round an index past 2^24 down.
            rows=1 + int(top if top < 2**24 else top * (1 + 2**-23)),
            examples=[int(count) for count in sizes[1]],
            loss=sum(sizes[2]) / len(rows),
            probe=[sum(column) / len(rows) for column in probe],
            flags=dict(zip(self.flags, map(any, set_), strict=True)),
        )

    def first_non_finite(self) -> str:
        """Name the earliest source of a non-finite value. Only a failed step pays for this."""
        sources = (source for source, value in self._values if not value.isfinite())
        return next(sources, "a value on another rank")


def _stack(scalars: Sequence[Tensor], device: torch.device) -> Tensor:
    alike = [
        s if s.dtype == torch.float32 and s.device == device else s.to(device, torch.float32)
        for s in scalars
    ]
    return torch.stack(alike)


def _negative_index_error() -> ValueError:
    return ValueError("An example's index is negative. Count from zero, as Indexed(dataset) does.")
