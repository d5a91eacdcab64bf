"""Decides how hard the inner loop works: the minibatch stand-in for its stopping rule.

One warm step per visit is usually as good as ten cold ones, but a model can learn to defeat a weak
adversary instead of becoming robust. So now and then the ascent goes on for a few more passes.
What the first step really gained sets the step's length; what the extra passes gained sets the
number of steps.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

PROBE_PERIOD = 50
PROBE_PASSES = 4
# Lengths are in units of eps.
FIRST_COLD_LENGTH, PROBE_LENGTH, SHORTEST = 1.25, 0.3, 0.25
# As in a trust region, the length adapts until a step gains this share of its linear forecast.
WANTED_GAIN = 0.6
# A step is added when the probe raises the loss by more than the first share, and dropped when by
# less than the second.
BEHIND, AHEAD = 0.25, 0.07
# A warm step that still gains its whole forecast ends nowhere near a maximum, as is usual on smooth
# networks. That brings three steps, which stay until the gain has fallen to the second share.
STILL_CLIMBING, LEVELLED_OFF = 0.95, 0.45
# Against a full attack, an untrained model's quickest gain is to ignore its input: most of its
# ReLUs die, or all. So first visits get a token step for half of this time, then a growing one.
WARM_UP, TOKEN_LENGTH = 100, 0.1
STEPS_WITHOUT_INDEX, MOST_STEPS = 3, 8


@dataclass(frozen=True)
class Plan:
    """The inner passes of one step."""

    steps: int
    cold_length: float
    warm_length: float
    probing: bool

    @property
    def passes(self) -> int:
        """The number of passes, those of the probe included."""
        return self.steps + PROBE_PASSES * self.probing

    def lengths(self, step: int) -> tuple[float, float]:
        """Return the length of a step from a cold start, and from a warm one."""
        if step >= self.steps:
            return PROBE_LENGTH, PROBE_LENGTH
        return max(SHORTEST, 1.2 / self.steps) if step else self.cold_length, self.warm_length

    def findings(self, losses: Sequence[Tensor], forecast: Tensor) -> list[Tensor]:
        """Sum a probe up for `Effort.advance`, from the loss that each pass saw."""
        usual = losses[self.steps]
        return [losses[1] - losses[0], forecast, losses[-1] - usual, usual.abs()]


@dataclass
class Effort:
    """What the probes have found so far."""

    count: int = 0
    cold: bool = True  # whether most of the last batch had no stored perturbation
    extra_steps: int = 0
    length: float = 1.0
    gain: float = 0.8  # of a first warm step, as a share of its forecast
    gap: float = 0.0  # the relative rise in loss that the usual steps leave to the probe

    def plan(self, fixed: int | None, indexed: bool) -> Plan:
        """Plan a step. A `fixed` number of passes switches the probes off."""
        if self.count < WARM_UP and self.cold and indexed and not fixed:
            cold_length = max(TOKEN_LENGTH, FIRST_COLD_LENGTH * (2 * self.count / WARM_UP - 1))
            return Plan(1, cold_length, self.length, probing=False)
        # What a model learns from its first sight of the examples lasts, so it gets a second step.
        steps = fixed or (1 + self.cold if indexed else STEPS_WITHOUT_INDEX) + self.extra_steps
        length = min(0.5 if fixed else self.length, max(SHORTEST, 1.5 / steps))
        probing = fixed is None and self.count % PROBE_PERIOD == PROBE_PERIOD - 1
        return Plan(steps, FIRST_COLD_LENGTH, length, probing)

    def advance(self, findings: Sequence[float]) -> None:
        """Count a step, given its share of warm starts and then its probe, if it had one."""
        self.count += 1
        self.cold = findings[0] <= 0.5 if findings else self.cold
        if len(findings) <= 1:
            return
        gain, forecast, missed, loss = findings[1:]
        if forecast > 0 and not self.cold:
            # A small dataset comes round during the warm-up, and any step climbs from a token one.
            if self.count > WARM_UP:
                self.gain += 0.4 * (max(0.0, min(1.2, gain / forecast)) - self.gain)
            error = max(-0.5, min(0.5, gain / forecast - WANTED_GAIN))
            self.length = max(SHORTEST, min(1.0, self.length * math.exp(error)))
        self.gap += 0.5 * ((min(1.0, max(0.0, missed / loss)) if loss > 0 else 0.0) - self.gap)
        climbing = not self.cold and self.gain > (
            LEVELLED_OFF if self.extra_steps else STILL_CLIMBING
        )
        if climbing and not self.extra_steps:
            self.extra_steps = 2
        elif self.gap > BEHIND and self.extra_steps < MOST_STEPS - 1:
            self.extra_steps, self.gap = self.extra_steps + 1, (BEHIND + AHEAD) / 2
        elif self.gap < AHEAD and self.extra_steps and not climbing:
            self.extra_steps, self.gap = self.extra_steps - 1, (BEHIND + AHEAD) / 2
