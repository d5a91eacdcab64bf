"""A constraint's dual state. `step` moves it by the rule in `_training/dual/rule.py`."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._tensors import grown

# Multipliers stay within this factor of their natural size: Algorithm 2's safeguard.
SAFEGUARD = 1e7
# A violation below this share of the constraint's largest value counts as rounding.
ROUNDING = 1e-4


def rounding(peak: Tensor) -> Tensor:
    """Return the size of a value that is zero up to rounding, also in a sum of numbers near 1."""
    return ROUNDING * peak + 8 * torch.finfo(peak.dtype).eps


@dataclass
class SharedMultipliers:
    """The dual state of a constraint whose entries mean the same in every batch.

    Every tensor has the constraint's shape: each entry has a controller of its own.
    """

    floor: float  # 0 for an inequality, -inf for an equality
    updates: int
    window: list[Tensor]  # each step's values and example counts since the last review
    multiplier: Tensor  # lambda
    penalty: Tensor  # rho
    latest: Tensor  # the weight in the last step that measured the entry
    average: Tensor  # the value, with batch noise smoothed away
    # The rest changes only in reviews.
    scale: Tensor  # the size of a value that counts as large
    gain: Tensor  # the share of a new value in `average`
    rate: Tensor  # the share of the way from lambda to the weight that a step goes
    margin: Tensor  # how far inside the bound the value is steered
    noisiness: Tensor  # 0 if the value follows a smooth path, 1 if batch noise dominates
    variance: Tensor  # of one batch's value
    usual_count: Tensor  # examples per step
    seen: Tensor  # the steps that measured the entry
    reviewed: Tensor  # the average at the last review
    recent: Tensor  # the mean value over about the last tenth of the run
    history: Tensor  # and over about the last third
    top_speed: Tensor  # the most that the violation fell between two reviews
    peak: Tensor  # the largest size of `average` so far

    @classmethod
    def start(cls, value: Tensor, floor: float) -> SharedMultipliers:
        """Begin from the first measured value, which gets no weight."""
        zero, size = torch.zeros_like(value), value.abs()
        return cls(
            floor=floor,
            updates=0,
            window=[],
            multiplier=zero,
            penalty=zero,
            latest=zero,
            average=value,
            scale=size,
            gain=zero + 1,
            rate=zero,
            margin=zero,
            noisiness=zero,
            variance=zero,
            usual_count=zero,
            seen=zero,
            reviewed=value,
            recent=value,
            history=value,
            top_speed=zero,
            peak=size,
        )

    @property
    def noise(self) -> Tensor:
        """The standard deviation of one batch's value."""
        return (self.variance * self.noisiness).sqrt()

    def resume(self, weight: Tensor) -> None:
        """Go on from a solved problem, whose active values are too near zero to show a scale."""
        self.multiplier = self.latest = weight
        self.scale = self.peak = self.scale.clamp(min=1)

    def weight(self, value: Tensor) -> Tensor:
        """Return [lambda + rho * value]_+, the constraint's weight in the gradient."""
        excess = self.average.lerp(value, self.gain).add_(self.margin)
        excess = excess.clamp_(-self.scale, self.scale)
        return self.multiplier.addcmul(self.penalty, excess).clamp_(min=self.floor)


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

    def lookup(self, index: Tensor) -> Tensor:
        """Return the examples' multipliers: zero for those not seen before."""
        rows = self.table[index.clamp(0, len(self.table) - 1)]
        return rows * (index < self.rows).view(-1, *[1] * (rows.ndim - 1))

    def weight(self, value: Tensor, index: Tensor | None) -> Tensor:
        """Return each entry's weight in the gradient."""
        pull = self.penalty * value
        return (pull if index is None else pull + self.lookup(index)).clamp(min=self.floor)

    def update(self, value: Tensor, weight: Tensor, index: Tensor | None, rows: int) -> None:
        """Make the weights the examples' multipliers. `rows` must exceed every index."""
        missed = value.clamp(min=self.floor).abs().reshape(len(value), -1)
        memory = torch.where(self.peak > 0, 0.05, 1.0).to(value.dtype)
        self.average = self.average.lerp(value.mean(), memory)
        self.violation = self.violation.lerp(missed.mean(), memory)
        self.peak = torch.maximum(self.peak, value.abs().amax())
        violating = (missed.amax(1) > rounding(self.peak)).mean(dtype=value.dtype)
        self.violating = self.violating.lerp(violating, memory)
        if index is None:
            self.table, self.rows = weight, len(weight)
            return
        if rows > len(self.table):
            self.table = grown(self.table, max(rows, len(self.table) * 3 // 2))
        self.rows = max(self.rows, rows)
        limit = SAFEGUARD * self.penalty * self.peak.clamp(min=1)
        self.table[index] = weight.clamp(-limit, limit)
