"""Running statistics of constraints and of the loss: their noise, their level and their trend."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from ..._problem.multipliers import SharedMultipliers
from ..._tensors import divide

# `recent` and `history` are means over about the last of this many parts of the run.
RECENT, HISTORY = 10, 3
# Noise is averaged over about this many windows.
MEMORY = 5
# Jitter below this share of a constraint's scale does not count as noise.
QUIET = 0.01


@dataclasses.dataclass
class LossTrend:
    """Tells whether the model is still learning."""

    steps: int = 0
    recent: float = 0.0
    history: float = 0.0
    last: float = 0.0
    jitter: float = 0.0  # the mean change from one batch to the next

    def add(self, loss: float) -> None:
        """Take in one step's loss."""
        self.steps += 1
        self.recent += min(1.0, RECENT / self.steps) * (loss - self.recent)
        self.history += min(1.0, HISTORY / self.steps) * (loss - self.history)
        if self.steps > 1:
            self.jitter += min(1.0, RECENT / self.steps) * (abs(loss - self.last) - self.jitter)
        self.last = loss

    @property
    def falling(self) -> float:
        """The loss's recent fall: 1 if it is a quarter of the jitter, 0 if there is none."""
        return max(0.0, 4 * (self.history - self.recent) / self.jitter) if self.jitter else 0.0


class Estimate(NamedTuple):
    """A constraint's mean value and its standard error, over the run's last tenth and third."""

    value: Tensor
    error: Tensor
    long_value: Tensor
    long_error: Tensor


def estimate(dual: SharedMultipliers) -> Estimate:
    """Return where the constraint accepted. Without noise, that is its last value."""
    last = (
        dual.window[-2].lerp(dual.average, 1 - dual.window[-1].sign())
        if dual.window
        else dual.average
    )
    if dual.window:  # take in the steps since the last review, on a copy
        dual = dataclasses.replace(dual)
        take_in_window(dual)
    found = []
    for mean, parts in ((dual.recent, RECENT), (dual.history, HISTORY)):
        # With weights that grow as t^(k - 1), n values are worth n (2k - 1) / k^2 even ones.
        worth = (dual.seen * (2 * parts - 1) / parts**2).clamp(min=1)
        found += [torch.where(dual.noisiness > 0.5, mean, last), dual.noise * worth.rsqrt()]
    return Estimate(*found)


def take_in_window(dual: SharedMultipliers) -> Tensor:
    """Empty the window into the statistics. Return 1 for the entries that it measured, else 0."""
    values, counts = torch.stack(dual.window[::2]), torch.stack(dual.window[1::2])
    steps, examples = counts.sign().sum(0), counts.sum(0)
    dual.window, dual.seen = [], dual.seen + steps
    memory = divide(steps, dual.seen).clamp(min=1 / MEMORY) * steps.sign()

    # Von Neumann's ratio is 1 for independent values, and near 0 along a smooth path. Entries share
    # their batches, so they share it: one that accepted still among noisy ones is no more exact.
    spread = (values - values.mean(0)).square().sum(0)
    ratio = divide(values.diff(dim=0).square().sum(0), 2 * spread)
    audible = spread > len(values) * (QUIET * dual.scale).square()
    noisy = _shared((4 * ratio - 1).clamp(0, 1), audible)
    dual.noisiness = dual.noisiness.lerp(noisy.expand_as(memory), memory)

    shares = divide(counts, examples)
    mean, scatter = ((part * shares).sum(0) for part in (values, (values - dual.average).square()))
    dual.variance = dual.variance.lerp(scatter, memory)
    dual.usual_count = dual.usual_count.lerp(divide(examples, steps), memory)
    heft = divide(examples, dual.usual_count * dual.seen)  # the window's share of the run
    dual.recent = dual.recent.lerp(mean, (RECENT * heft).clamp(max=1))
    dual.history = dual.history.lerp(mean, (HISTORY * heft).clamp(max=1))
    return steps.sign()


def _shared(values: Tensor, counted: Tensor) -> Tensor:
    return (values * counted).sum() / counted.sum().clamp(min=1)
