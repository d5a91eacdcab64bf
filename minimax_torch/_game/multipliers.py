"""The outer loop on minibatches: Algorithm 2's multiplier and penalty updates.

Both players feel a constraint through the augmented Lagrangian's weight [multiplier + penalty *
value]_+. Read as a controller, the penalty is its proportional gain and the multiplier its
integral term (Sohrabi et al., ICML 2024).
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._tensors import divide, grown

# The multiplier moves this fraction of the way to the weight in a noise-free step.
RATE = 1 / 20
# A constraint that is all noise is averaged over this many steps, and its multiplier moves as many
# times more slowly.
SMOOTHING = 30
# While a violation fades by itself, the multiplier keeps this share of its rate.
LEAST_RATE = 0.15
# In that move, the weight counts as at most this many multipliers away.
MOST_RISE = 2.0
# Steps between looks at the noise, the trend and the penalty.
REVIEW_PERIOD = 10
PENALTY_GROWTH = 1.4
# The penalty stops growing once one standard deviation of batch noise is worth this many
# multipliers.
NOISE_LIMIT = 5.0
# Under noise, that stiff penalty pulls with at most this many multipliers: firm near the bound, and
# mild while the model is still far from it.
MOST_PULL = 3.0
# The penalty stays within this factor of its first value, and bounds the multiplier with it.
SAFEGUARD = 1e7


@dataclass
class SharedMultipliers:
    """The dual state of a constraint whose entries mean the same in every batch.

    Every tensor has the constraint's shape: each entry has a controller of its own.
    """

    floor: float  # 0 for an inequality, -inf for an equality
    patient: bool  # x needs many steps to answer a weight; the adversary answers within one
    updates: int
    multiplier: Tensor
    penalty: Tensor
    first_penalty: Tensor
    average: Tensor  # the value, with batch noise smoothed away
    gain: Tensor  # the share of a new value in that average: 1 without noise
    last: Tensor
    last_change: Tensor
    change_power: Tensor
    noise_power: Tensor
    reviewed: Tensor  # the average at the last review
    history: Tensor  # the average over about the last third of the run
    streak: Tensor  # reviews in a row with the average on one side of the bound
    top_speed: Tensor
    rate: Tensor
    reach: Tensor  # the most that the penalty's pull may add to the multiplier
    peak: Tensor

    @classmethod
    def start(
        cls, value: Tensor, floor: float, penalty: float | None, patient: bool
    ) -> SharedMultipliers:
        """Begin from the first measured value, with a mild penalty unless one is given."""
        peak = value.abs()
        first = 0.5 / peak.clamp(min=1).square() if penalty is None else 0 * value + penalty
        zero = torch.zeros_like(value)
        return cls(
            floor=floor, patient=patient, updates=0, multiplier=zero, penalty=first,
            first_penalty=first, average=value, gain=zero + 1, last=value, last_change=zero,
            change_power=zero, noise_power=zero, reviewed=value, history=value, top_speed=zero,
            rate=zero, reach=zero + torch.inf, streak=zero + 2, peak=peak,
        )  # fmt: skip

    def resume(self, weight: Tensor) -> None:
        """Go on from multipliers found by other means."""
        pull = self.penalty * self.average
        self.multiplier = weight - torch.where(weight != 0, pull, pull.clamp(min=self.floor))

    def weight(self, value: Tensor | None = None) -> Tensor:
        """Return the constraint's weight in the gradient, given this batch's value if known."""
        average = self.average if value is None else self.average.lerp(value, self.gain)
        pull = (self.penalty * average).clamp_(-self.reach, self.reach)
        return pull.add_(self.multiplier).clamp_(min=self.floor)

    def update(self, value: Tensor) -> None:
        """Take in one step's value. An entry of exactly zero is an absent group, and is skipped."""
        present = value.sign().abs_()
        self.average = self.average.lerp(value, self.gain * present)
        # Capping the rise keeps a bound that is out of reach for now from inflating the multiplier.
        most = MOST_RISE * self._scale
        pull = (self.weight() - self.multiplier).clamp_(-most, most)
        self.multiplier = self.multiplier.addcmul(pull, self.rate * present)
        # Successive changes of a noisy value are anticorrelated; those of a smooth path are not.
        change = (value - self.last).mul_(present)
        memory = present * max(0.02, 1 / (self.updates + 1))
        self.change_power = self.change_power.lerp(change * change, memory)
        self.noise_power = self.noise_power.lerp((change * self.last_change).neg_(), memory)
        self.last = self.last + change
        self.last_change = self.last_change.lerp(change, present)
        self.updates += 1
        if self.updates % REVIEW_PERIOD == 0:
            self._review(present > 0)

    @property
    def noise(self) -> Tensor:
        """The standard deviation of one batch's value."""
        return self.noise_power.clamp(min=0).sqrt()

    @property
    def error(self) -> Tensor:
        """The standard error of `average`."""
        return self.noise * (self.gain / 2).sqrt()

    @property
    def exhausted(self) -> Tensor:
        """Whether the penalty has reached its safeguard with the constraint still violated."""
        violated = torch.maximum(self.average, -self.average * (self.floor < 0)) > 1e-4 * self.peak
        return (violated & (self.penalty >= 0.99 * SAFEGUARD * self.first_penalty)).any()

    def _review(self, present: Tensor) -> None:
        noisiness = divide(2 * self.noise.square(), self.change_power).clamp(0, 1)
        noisiness = noisiness * divide(self.noise, 0.01 * self.peak).square().clamp(max=1)
        # Entries share their batches. One that stands still among noisy ones, as the error rate of
        # a class not yet learned does, is no more exact than they are.
        noisiness = torch.maximum(noisiness, noisiness.mean())
        self.gain = 1 / (1 + (SMOOTHING - 1) * noisiness)
        self.peak = torch.maximum(self.peak, self.average.abs())
        weight, size = self.weight(), self.average.abs()
        speed = self.reviewed.abs() - size
        same_side = self.average * self.reviewed > 0
        self.top_speed = torch.maximum(self.top_speed, speed * same_side)

        # Algorithm 2 updates a multiplier once the subproblem is solved. While x still closes in
        # at full speed it is not, and what the multiplier gathered would come back as overshoot.
        pressing = (self.average * weight > 0) & self.patient
        closing_in = pressing & (speed > 0.3 * self.top_speed) & (speed > 1e-3 * size)
        # A young model goes on improving by itself, about as 1 / steps. Only the share of a noisy
        # violation that would outlast this trend is the multiplier's business.
        self.history = self.history.lerp(self.average, min(1.0, 3 * REVIEW_PERIOD / self.updates))
        fading = divide(2 * (self.history.abs() - size), size).clamp(0, 1 - LEAST_RATE)
        lasting = 1 - fading * pressing * (2 * noisiness).clamp(max=1)
        self.rate = RATE * self.gain ** (1 if self.patient else 0.5) * lasting * ~closing_in

        # Stiffen when the error persists, and relax when the weight swings to and fro.
        self.streak = (self.streak + 1) * same_side
        resolved = size > 2 * (self.gain * self.change_power / 4).sqrt() + 1e-3 * self.peak
        persists = (self.streak >= 3) & (speed < 0.1 * size) & resolved & (weight != 0)
        scale = self._scale
        jitter = self.penalty * self.noise / scale
        if self.patient:
            self.reach = MOST_PULL * scale * (SMOOTHING * self.gain) ** 2
        swing = self.penalty * (self.average - self.reviewed).abs()
        swings = ~same_side & (swing > torch.maximum(self.multiplier.abs(), 0.2 * weight.abs()))
        swings = (swings & (self.multiplier != 0)) | (jitter > 2 * NOISE_LIMIT)
        grow = (persists & (jitter < NOISE_LIMIT) & ~closing_in).to(size.dtype)
        factor = PENALTY_GROWTH ** (present * (grow - swings.to(size.dtype)) * self.gain**0.2)
        self.penalty = (self.penalty * factor).clamp(
            self.first_penalty / SAFEGUARD, self.first_penalty * SAFEGUARD
        )
        limit = SAFEGUARD * self._unit
        self.multiplier = self.multiplier.clamp(-limit, limit)
        self.reviewed = self.average

    @property
    def _scale(self) -> Tensor:
        """The multiplier's size, by which its moves are limited."""
        return torch.maximum(self.multiplier.abs(), self._unit)

    @property
    def _unit(self) -> Tensor:
        """A small weight, on the scale of the first ones."""
        return 0.2 * self.first_penalty * self.peak.clamp(min=1)


@dataclass
class ExampleMultipliers:
    """The dual state of a constraint with one row per example, and one penalty for all rows."""

    floor: float
    table: Tensor  # a row per example index; longer than `rows`, to grow in few moves
    rows: int
    penalty: Tensor
    average: Tensor  # the mean value per entry over recent batches
    violation: Tensor  # and the mean violation
    peak: Tensor

    @classmethod
    def start(cls, value: Tensor, floor: float, penalty: float | None) -> ExampleMultipliers:
        """Begin with every multiplier at zero."""
        one = value.new_ones(())
        table = value.new_zeros((1, *value.shape[1:]))
        return cls(floor, table, 0, one * (penalty or 1.0), one * 0, one * 0, one * 0)

    def lookup(self, index: Tensor) -> Tensor:
        """Return the examples' multipliers: zero for those not met before."""
        rows = self.table[index.clamp(0, len(self.table) - 1)]
        return rows * (index < self.rows).view(-1, *[1] * (rows.ndim - 1))

    def weight(self, value: Tensor, index: Tensor | None) -> Tensor:
        """Return each entry's weight in the gradient."""
        pull = self.penalty * value
        return (pull if index is None else pull + self.lookup(index)).clamp(min=self.floor)

    def update(self, value: Tensor, weight: Tensor, index: Tensor | None, rows: int) -> None:
        """Make the weights the examples' multipliers. `rows` must exceed every index."""
        missed = value.clamp(min=self.floor).abs().mean()
        memory = torch.where(self.peak > 0, 0.05, 1.0).to(value.dtype)
        self.average = self.average.lerp(value.mean(), memory)
        self.violation = self.violation.lerp(missed, memory)
        self.peak = torch.maximum(self.peak, value.abs().amax())
        if index is None:
            self.table, self.rows = weight, len(weight)
            return
        if rows > len(self.table):
            self.table = grown(self.table, max(rows, len(self.table) * 3 // 2))
        self.rows = max(self.rows, rows)
        limit = SAFEGUARD * self.penalty * self.peak.clamp(min=1)
        self.table[index] = weight.clamp(-limit, limit)
