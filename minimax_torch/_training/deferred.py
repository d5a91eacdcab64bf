"""Gathers all that a step must know on the host, and reads it back in one go."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .ranks import Ranks

# An index travels as two digits in this base, which float32 holds exactly; not all devices have
# float64.
BASE = 2**20


@dataclass(frozen=True)
class CheckResults:
    """What all ranks found, identical on each of them."""

    non_finite: bool
    rows: int  # one more than the largest example index
    examples: list[int]  # by rank
    findings: list[float]  # the inner loop's, averaged over the ranks
    alarms: list[bool]  # raised on any rank


class DeferredChecks:
    """Scalars left on the device during the passes."""

    def __init__(self) -> None:
        self._values: list[tuple[str, Tensor]] = []
        self._mistakes: list[tuple[Tensor, Callable[[], Exception]]] = []
        self._indices: list[Tensor] = []
        # Read along with the rest, and handed back in the results's fields of the same names.
        self.findings: list[Tensor] = []
        self.alarms: list[Tensor] = []

    def expect_finite(self, source: str, value: Tensor, *, first: bool = False) -> None:
        """Skip the step if the value is not finite. The first such source takes the blame."""
        value = value.detach()
        witness = value.sum(dtype=torch.float32) if value.ndim else value
        self._values.insert(0 if first else len(self._values), (source, witness))

    def expect_not(self, flag: Tensor, error: Callable[[], Exception]) -> None:
        """Raise the error if the flag is positive."""
        self._mistakes.append((flag, error))

    def note_index(self, index: Tensor) -> None:
        """Have the results say how many rows these indices need."""
        self._indices.append(index)

    def finite(self, device: torch.device) -> Tensor:
        """Return, on the device, whether all values so far are finite."""
        return _stack([value for _, value in self._values], device).isfinite().all()

    def read(self, ranks: Ranks, examples: int, device: torch.device) -> CheckResults:
        """Exchange and read the checks. Every rank raises if any rank's input is at fault."""
        zero = torch.zeros((), device=device)
        highest = lowest = zero.long()
        if self._indices:
            lowest, highest = torch.cat(self._indices).aminmax()
            self.expect_not(lowest < 0, _negative_index_error)
        mistaken = _stack([flag for flag, _ in self._mistakes] or [zero], device).amax()
        fields = [self.finite(device), mistaken, highest // BASE, highest % BASE, zero + examples]
        own = _stack([*fields, *self.findings, *self.alarms], device)
        rows = torch.stack(ranks.gather(own)).tolist()

        if any(0 < row[1] < float("inf") for row in rows):
            for flag, error in self._mistakes:
                if flag > 0:
                    raise error()
            raise ValueError("Another rank's inputs are invalid; its error message says why.")
        means = [sum(column) / len(rows) for column in list(zip(*rows, strict=True))[len(fields) :]]
        return CheckResults(
            non_finite=not all(row[0] for row in rows),
            rows=1 + max(int(row[2]) * BASE + int(row[3]) for row in rows),
            examples=[int(row[4]) for row in rows],
            findings=means[: len(self.findings)],
            alarms=[mean > 0 for mean in means[len(self.findings) :]],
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
