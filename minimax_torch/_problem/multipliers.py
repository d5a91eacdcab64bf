"""A constraint's dual state. `step` moves it by the rule in `_training/dual/rule.py`."""

from __future__ import annotations

from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._tensors import grown

# Multipliers stay within this factor of their natural size: Algorithm 2's safeguard.
SAFEGUARD = 1e7
# A violation below this share of the constraint's largest value counts as rounding.
ROUNDING = 1e-4
# Independent values change direction at this share of their steps.
RANDOM_TURNS = 2 / 3
# What `solve` leaves counts as this many steps of `step`.
SOLVED = 100
# A new batch's share in the running means of a constraint per example.
REPORT_GAIN = 0.05


def rounding(peak: Tensor) -> Tensor:
    """Return the size of a value that is zero up to rounding, also in a sum of numbers near 1."""
    return ROUNDING * peak + 8 * torch.finfo(peak.dtype).eps


@dataclass
class SharedMultipliers:
    """The dual state of a constraint whose entries mean the same in every batch.

    Every tensor has the constraint's shape. The letters are those of the rule.
    """

    floor: float  # 0 for an inequality, -inf for an equality
    multiplier: Tensor  # lambda
    penalty: Tensor  # rho
    latest: Tensor  # mu; on x's noisy constraints, its mean like `recent`
    average: Tensor  # m
    mean_square: Tensor
    scale: Tensor  # s
    peak: Tensor  # the largest s so far
    fall: Tensor  # of the value's size in the last step, if there is no noise
    recent: Tensor  # the mean value over about the last tenth of the run, for reports
    seen: Tensor  # the steps that measured the entry
    examples: Tensor  # and the examples in them
    updates: int = 0
    turns: float = RANDOM_TURNS  # the share of recent steps at which `trace` changed direction
    noisy: bool = True  # whether the values carry batch noise
    largest_loss: float = 1.0  # or 1, if that is more
    trace: list[list[float]] = field(default_factory=list)  # the last two losses and values

    @classmethod
    def start(cls, value: Tensor, floor: float) -> SharedMultipliers:
        """Begin from the first measured value, whose multiplier is zero."""
        zero, size = torch.zeros_like(value), value.abs()
        state = dict.fromkeys(("multiplier", "penalty", "latest", "fall", "seen", "examples"), zero)
        state |= {"average": value, "recent": value, "scale": size, "peak": size}
        return cls(floor, mean_square=size.square(), **state)  # type: ignore[arg-type]

    @property
    def estimates(self) -> Tensor:
        """The present estimate of the multipliers."""
        return self.latest

    @property
    def entry_shape(self) -> torch.Size:
        """The shape of the constraint's value."""
        return self.multiplier.shape

    def resume(self, multiplier: Tensor) -> None:
        """Go on from a solved problem, whose active values are too near zero to show a scale."""
        self.multiplier = self.latest = multiplier
        self.scale = self.peak = self.scale.clamp(min=1)
        self.mean_square, self.turns, self.noisy = self.scale.square(), 0.0, False
        self.updates, self.seen, self.examples = SOLVED, self.seen + SOLVED, self.examples + SOLVED


@dataclass
class ExampleMultipliers:
    """The dual state of a constraint with one row per example, and one penalty for all rows."""

    floor: float
    table: Tensor  # a row per example index; longer than `rows`, to grow in few moves
    rows: int
    penalty: Tensor
    average: Tensor  # the mean value per entry over recent batches
    violation: Tensor  # the mean violation
    violating: Tensor  # and the share of examples with a violation beyond rounding
    peak: Tensor

    @classmethod
    def start(cls, value: Tensor, floor: float, penalty: float | None) -> ExampleMultipliers:
        """Begin with every multiplier at zero."""
        one = value.new_ones(())
        table = value.new_zeros((1, *value.shape[1:]))
        return cls(floor, table, 0, one * (penalty or 1.0), one * 0, one * 0, one * 0, one * 0)

    @property
    def estimates(self) -> Tensor:
        """The present estimate of the multipliers, with a row for each example."""
        return self.table[: self.rows].clone()

    @property
    def entry_shape(self) -> torch.Size:
        """The shape of one example's value."""
        return self.table.shape[1:]

    def lookup(self, index: Tensor) -> Tensor:
        """Return the examples' multipliers: zero for those not seen before."""
        rows = self.table[index.clamp(0, len(self.table) - 1)]
        return rows * (index < self.rows).view(-1, *[1] * (rows.ndim - 1))

    def estimate(self, value: Tensor, index: Tensor | None) -> Tensor:
        """Return each entry's multiplier estimate at this value."""
        excess = self.penalty * value
        return (excess if index is None else excess + self.lookup(index)).clamp(min=self.floor)

    def update(self, value: Tensor, estimate: Tensor, index: Tensor | None, rows: int) -> None:
        """Make the estimates the examples' multipliers. `rows` must exceed every index."""
        violations = value.clamp(min=self.floor).abs().reshape(len(value), -1)
        gain = torch.where(self.peak > 0, REPORT_GAIN, 1.0).to(value.dtype)
        self.average = self.average.lerp(value.mean(), gain)
        self.violation = self.violation.lerp(violations.mean(), gain)
        self.peak = torch.maximum(self.peak, value.abs().amax())
        violating = (violations.amax(1) > rounding(self.peak)).mean(dtype=value.dtype)
        self.violating = self.violating.lerp(violating, gain)
        if index is None:
            self.table, self.rows = estimate, len(estimate)
            return
        if rows > len(self.table):
            self.table = grown(self.table, max(rows, len(self.table) * 3 // 2))
        self.rows = max(self.rows, rows)
        limit = SAFEGUARD * self.penalty * self.peak.clamp(min=1)
        self.table[index] = estimate.clamp(-limit, limit)
