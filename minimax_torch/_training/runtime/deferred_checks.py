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
    """The findings of all ranks, identical on each of them."""

    non_finite: bool
    rows: int  # more than the largest example index
    examples: list[int]  # by rank
    means: dict[str, float]  # averaged over the ranks


class DeferredChecks:
    """Scalars left on the device during the passes."""

    def __init__(self) -> None:
        self._values: list[tuple[str, Tensor]] = []
        self._usage_checks: list[tuple[Tensor, Callable[[], Exception]]] = []
        self._indices: list[Tensor] = []
        self.means: dict[str, Tensor] = {}  # scalars to read along with the checks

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

    def read(self, ranks: Ranks, examples: int, device: torch.device) -> CheckResults:
        """Exchange and read the scalars. Every rank raises if any rank's input is at fault."""
        highest: list[Tensor] = []
        if self._indices:
            indices = torch.cat(self._indices) if len(self._indices) > 1 else self._indices[0]
            lowest, *highest = indices.aminmax()
            self.expect_not(-lowest, _negative_index_error)
        values, flags = [v for _, v in self._values], [flag for flag, _ in self._usage_checks]
        parts = [values, flags, highest, [*self.means.values()]]
        if ranks.size > 1:  # every rank must send as many numbers
            own = torch.full((), examples, dtype=torch.float32, device=device)
            largest = ([_stack([*part, 0 * own], device).amax()] for part in (flags, highest))
            parts = [[_stack(values, device).sum()], *largest, [*parts[3], own]]
        numbers = _stack([scalar for part in parts for scalar in part], device)
        rows = torch.stack(ranks.gather(numbers)).tolist() if ranks.size > 1 else [numbers.tolist()]
        columns = zip(*rows, strict=True)
        found, raised, tops, means = [[next(columns) for _ in part] for part in parts]
        counts = means.pop() if ranks.size > 1 else [examples]

        if any(0 < flag < math.inf for column in raised for flag in column):
            for flag, error in self._usage_checks:
                if flag > 0:
                    raise error()
            raise ValueError("Another rank's inputs are invalid; its error message says why.")
        top = max(tops[0]) if tops else 0
        return CheckResults(
            non_finite=not math.isfinite(sum(map(sum, found))),
            # Not all devices have float64, and float32 may round an index past 2^24 down.
            rows=1 + int(top if top < 2**24 else top * (1 + 2**-23)),
            examples=[int(count) for count in counts],
            means={
                key: sum(column) / len(rows) for key, column in zip(self.means, means, strict=True)
            },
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
