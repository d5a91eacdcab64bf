"""The attack schedule: how many inner passes a step takes, and their step sizes.

It replaces Algorithm 3's stopping rule, and guards against catastrophic overfitting. Every so
often a probe lets the ascent go on for a few more passes. With L_k the loss after k steps,
n the usual number of steps and F the first step's gain by its linear model:

    length <- length * exp((L_1 - L_0) / F - 1/2)       as in a trust region
    passes <- passes + (L_last - L_n) / L_n / gap - 1   a pass is spent only on a lagging attack

On a parabola, the step that ends at the top gains exactly half of F: hence the 1/2.
Each change is clipped to [-1, 1], and the first is scaled by the share of warm-started examples.

A stored perturbation can also be worse than none: the loader may have cropped its image anew, or
it may sit in a local maximum that the weights have just lowered. So a probe compares the step from
it with a restart, which crosses the whole ball from a random point. If that is clearly
ahead, restarts replace warm starts, until a probe finds those level again.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor


@dataclass(frozen=True)
class ScheduleSettings:
    """The constants of the rules above. Step sizes are in units of eps.

    Attributes:
        warm_up: Against a full attack, an untrained model's quickest gain is to ignore its input,
            and most of its ReLUs die. So steps from random starts grow over this many batches.
            A `Perturbation`'s ramp does the same job, and takes the warm-up's place.
        warm_up_share: The largest share of a run of known length that the warm-up takes.
        cold_step: The first step from a random start (Wong, Rice and Kolter, 2020).
        min_step: The least `length`; the most is 1. A shorter step lags behind the weights
            between an example's visits. Steps after the first are at least half of this.
        restart_margin: The share of its gain by which a restart must lead. A step of `cold_step`
            from a random start falls further behind it.
        probe_period: Batches between probes.
        probe_passes: A probe's extra passes, beside the two for its comparison.
        gap: The share of the loss that the usual steps may leave to a probe.
        max_passes: The cap on `passes`.
    """

    warm_up: int = 100
    warm_up_share: float = 0.5
    cold_step: float = 1.25
    min_step: float = 0.4
    restart_margin: float = 0.1
    probe_period: int = 50
    probe_passes: int = 3
    gap: float = 0.15
    max_passes: int = 8

    def __post_init__(self) -> None:
        if min(vars(self).values()) <= 0 or self.min_step > 1 or self.probe_passes < 2:
            raise ValueError(f"The attack schedule's settings are out of range: {self}")


SETTINGS = ScheduleSettings()
DIAMETER = 2.0
PROBE = ("warm share", "gain", "predicted gain", "missed gain", "attacked loss", "restart's gain")


class Trace(NamedTuple):
    """The loss that each pass of an ascent saw, and F; both by micro-batch."""

    losses: list[list[Tensor]]
    predicted: list[Tensor]


@dataclass(frozen=True)
class Plan:
    """The inner passes of one step."""

    steps: int
    cold_step: float  # of the first step, from a random start
    warm_step: float  # and from a stored perturbation
    probing: bool
    restart: bool = False  # whether stored perturbations give way to random starts
    number: int = 1  # the batch's, which picks those alike on every rank

    @property
    def alternative(self) -> Plan:
        """A probe's comparison: a step from the other start, and a pass to judge it."""
        return Plan(2, self.cold_step, self.warm_step, False, not self.restart, self.number)

    @property
    def passes(self) -> int:
        """The number of passes, those of the probe included."""
        return self.steps + (SETTINGS.probe_passes if self.probing else 0)

    @property
    def later_step(self) -> float:
        """The step size after the first step."""
        return max(SETTINGS.min_step / 2, 1 / self.passes)

    def summarize(self, own: Trace, alternative: Trace, warm_share: Tensor) -> dict[str, Tensor]:
        """Sum a probe up for `AttackSchedule.advance`."""
        warm, restart = (alternative, own) if self.restart else (own, alternative)
        start, gained, before, after = map(_total, (*warm.losses[:2], *restart.losses[:2]))
        usual, last = _total(own.losses[self.steps]), _total(own.losses[-1])
        margin = 0.0 if self.restart else SETTINGS.restart_margin
        extra = after - gained - margin * (after - before).abs()
        found = warm_share, gained - start, _total(warm.predicted), last - usual, usual.abs(), extra
        return dict(zip(PROBE, found, strict=True))


@dataclass
class AttackSchedule:
    """The probes' findings so far. The fields' names are those of the state dict."""

    count: int = 0  # batches
    length: float = 1.0  # the step size from a stored perturbation
    passes: float = 1.0  # rounded down when used
    gap: float = 0.0  # the last probe's
    restart: bool = False

    def plan(self, fixed: int | None, total_steps: int | None = None, ramped: bool = False) -> Plan:
        """Plan a step. A `fixed` number of passes switches the warm-up and the probes off."""
        if fixed:
            return Plan(fixed, SETTINGS.cold_step, self.length, probing=False)
        batch = self.count + 1
        warm_up = min(SETTINGS.warm_up, SETTINGS.warm_up_share * (total_steps or math.inf))
        if ramped:
            warm_up = 1
        cold_step = SETTINGS.cold_step * min(1.0, batch / warm_up)
        probing = batch >= warm_up and batch % SETTINGS.probe_period == 0
        return Plan(int(self.passes), cold_step, self.length, probing, self.restart, batch)

    def advance(self, measured: Mapping[str, float]) -> None:
        """Count a step, and apply the rules if it had a probe."""
        self.count += 1
        if PROBE[0] not in measured:
            return
        warm_share, gain, predicted, missed, loss, extra = (measured[key] for key in PROBE)
        self.restart = extra > 0 and warm_share > 0
        if predicted > 0:
            change = math.exp(warm_share * _clipped(gain / predicted - 0.5, -1, 1))
            self.length = _clipped(self.length * change, SETTINGS.min_step, 1.0)
        self.gap = max(0.0, missed / loss) if loss > 0 else 0.0
        rise = min(1.0, self.gap / SETTINGS.gap - 1)
        self.passes = _clipped(self.passes + rise, 1.0, SETTINGS.max_passes)


def _total(parts: list[Tensor]) -> Tensor:
    return torch.stack(parts).sum()


def _clipped(value: float, low: float, high: float) -> float:
    return max(low, min(high, value))
