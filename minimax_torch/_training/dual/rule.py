"""The multiplier update on minibatches: Algorithm 2's, in small steps that follow the run's length.

For each entry of a constraint, with c its value on the batch at step t of T:

    s       = the root mean square of c over the last T / 8 steps
    m       = c, or its mean over the last 8 examples if the batch has fewer in the entry
    rho     = (|lambda| + a / s) / s                          the penalty; a = 0.6 / sqrt(T)
    mu      = [lambda + rho * m]_+                            the estimate that both players use
    eta     = 54 t (T - t) / T^3                              the dual step size; Algorithm 2 has 1
    lambda <- [lambda + eta * rho * (c + s / sqrt(t))]_+

Only c / s enters, so a constraint's units do not matter. The step sizes add up to 9, so lambda can
grow by a factor of e^9 in a run of any length. They start small: early on a bound fails because the
model is untrained, and a multiplier that grew then would wind up. They end small: as the learning
rate falls the weights answer slowly, and a multiplier that kept its step size would overshoot. The
last term aims one standard error inside the bound, or else half of all runs would end outside it.

The penalty damps the multipliers only if it acts at once. With a longer mean in m, entries that
compete, such as the bounds of two similar classes, overshoot in turns until the run ends.

Batches count by their examples in the entry, so a rare group's multiplier moves as far as any.
A deterministic problem has no noise to average out, and no reason to wait: see deterministic.py.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ..._problem.multipliers import SAFEGUARD, SharedMultipliers, rounding
from . import deterministic
from .values import BatchValue


@dataclass(frozen=True)
class DualSettings:
    """The constants of the rule above.

    Attributes:
        mean_examples: The memory of m. With fewer, the penalty would mostly act on the spread
            between single examples. A batch without counts stands for one.
        scale_parts: The memory of s is one of this many parts of the run. An untrained model's
            violation thus fades late in a run of any length, and holds lambda back until then.
        first_multiplier: a times sqrt(T), where a is what an entry of size s adds to the loss while
            lambda is still zero. It is phased in over the memory of s, while s is being found.
        growth: The sum of the dual step sizes over a run.
        share_done: Without T, or past it, this share of the run is taken to be over.
        shortest_run: And the run is taken to be at least this long.
        largest_step: The cap on eta, which only the shortest runs meet.
        largest_value: The cap on c in lambda's update, in units of s.
        unscheduled_step: Eta and a, for the adversary's constraints and deterministic problems.
        unscheduled_memory: The longest memory of their s, in steps.
        held_out_margin: The least margin on held-out batches, in units of s. The same examples come
            round again, and say no more about new data the second time.
        infeasible: A constraint looks so once lambda * c is this many times the largest loss.
    """

    mean_examples: int = 8
    scale_parts: int = 8
    first_multiplier: float = 0.6
    growth: float = 9.0
    share_done: float = 0.4
    shortest_run: int = 1000
    largest_step: float = 0.25
    largest_value: float = 10.0
    unscheduled_step: float = 0.05
    unscheduled_memory: int = 100
    held_out_margin: float = 0.2
    infeasible: float = 30.0

    def __post_init__(self) -> None:
        if min(vars(self).values()) <= 0 or max(self.largest_step, self.unscheduled_step) > 1:
            raise ValueError(f"The multiplier update's settings are out of range: {self}")


SETTINGS = DualSettings()
# `recent` is a mean over about the last of this many parts of the run.
RECENT_PARTS = 10


class Schedule(NamedTuple):
    """What the run's length sets: eta, a, and the memory of s in steps."""

    eta: float
    first_multiplier: float
    scale_steps: float
    done: float  # the share of the run that is over

    @classmethod
    def at(cls, step: int, total_steps: int | None) -> Schedule:
        """Return the schedule of a step, counted from 1."""
        assumed = max(SETTINGS.shortest_run, step / SETTINGS.share_done)
        length = total_steps if total_steps and step <= total_steps else assumed
        return cls(
            min(6 * SETTINGS.growth * step * (length - step) / length**3, SETTINGS.largest_step),
            SETTINGS.first_multiplier / length**0.5,
            max(2, length / SETTINGS.scale_parts),
            step / length,
        )


def is_scheduled(found: BatchValue) -> bool:
    """Say whether this constraint's multiplier follows the schedule.

    The adversary answers a multiplier within the step, and must keep its bounds throughout the
    run. So its constraints have no pacing, phase-in or margin.
    """
    dual = found.constraint.dual
    return isinstance(dual, SharedMultipliers) and dual.noisy and not found.constraint.on_adversary


def estimate(found: BatchValue) -> tuple[Tensor, Tensor]:
    """Return m and mu, with this value counted in."""
    dual, mean = found.constraint.dual, found.value
    if not isinstance(dual, SharedMultipliers):  # the first value only sets the penalty's scale
        return mean, torch.zeros_like(mean)
    if dual.noisy:
        # The adversary's answer to mu is complete, so a penalty that acted at once would ring.
        examples = found.examples.sign() if found.constraint.on_adversary else found.examples
        mean = dual.average.lerp(mean, (examples / SETTINGS.mean_examples).clamp_(max=1))
    # The penalty was set for values of size s. A sudden larger one must not blow mu up.
    clipped = mean.clamp(-dual.scale, dual.scale)
    return mean, dual.multiplier.addcmul(dual.penalty, clipped).clamp_(min=dual.floor)


def update(dual: SharedMultipliers, found: BatchValue, schedule: Schedule) -> None:
    """Apply the rule to one step's value. Absent entries stay as they are."""
    constraint, value = found.constraint, found.value
    scheduled = is_scheduled(found)
    memory = (
        schedule.scale_steps
        if scheduled
        else min(schedule.scale_steps, SETTINGS.unscheduled_memory)
    )
    t = dual.updates = dual.updates + 1
    present = found.examples.sign()
    dual.seen, dual.examples = dual.seen + present, dual.examples + found.examples
    share = found.examples / dual.examples.clamp(min=1e-9)  # this batch's, of all examples so far
    recent = _gain(share, RECENT_PARTS)
    dual.recent = dual.recent.lerp(value, recent)
    dual.latest = dual.latest.lerp(cast(Tensor, found.estimate), recent if scheduled else present)

    # lambda. Its s and rho are the last step's: if they depended on this c, they would bias it.
    largest = SETTINGS.largest_value * dual.scale
    push = value.clamp(-largest, largest)
    if not dual.noisy:
        push = push * deterministic.track(dual, value, present, constraint.on_adversary)
    elif scheduled and dual.floor == 0:
        steps = dual.seen.clamp(1, SETTINGS.held_out_margin**-2 if found.held_out else None)
        push = push.addcmul_(dual.scale, steps.rsqrt_())
    eta = schedule.eta if scheduled else SETTINGS.unscheduled_step
    moved = dual.multiplier.addcmul(dual.penalty, push.mul_(share), value=eta * t)
    limit = dual.peak.reciprocal().mul_(SAFEGUARD)
    dual.multiplier = moved.clamp_(-limit, limit) if dual.floor else moved.relu_().clamp_(max=limit)

    # m and s
    if dual.noisy:
        dual.average = cast(Tensor, found.mean)
        dual.mean_square = dual.mean_square.lerp(value.square(), _gain(share, t / memory))
    dual.scale = dual.mean_square.sqrt()
    dual.peak = torch.maximum(dual.peak, dual.scale)

    # rho. A value that has only ever been rounding has no scale, and must not be blown up to one.
    inverse = (dual.peak > 8 * torch.finfo(value.dtype).eps) / dual.scale.clamp(min=1e-12)
    first = (
        0.0
        if constraint.penalty
        else schedule.first_multiplier
        if scheduled
        else SETTINGS.unscheduled_step
    )
    phase_in = 1.0 if constraint.on_adversary else min(1.0, t / memory)
    size = dual.multiplier.abs() if dual.floor else dual.multiplier
    dual.penalty = size.add(inverse, alpha=first * phase_in).mul_(inverse)
    if constraint.penalty:
        dual.penalty += constraint.penalty


def _gain(share: Tensor, parts: float) -> Tensor:
    """Return a batch's weight in a running mean over the last of this many parts of the run."""
    return share if parts <= 1 else (share * parts).clamp_(max=1)


def level(dual: SharedMultipliers) -> tuple[Tensor, Tensor]:
    """Return where the constraint stands, and its standard error. Without noise, its last value."""
    if not dual.noisy:
        return dual.average, torch.zeros_like(dual.average)
    # With weights that grow as t^(k - 1), n values are worth n (2k - 1) / k^2 even ones.
    worth = (dual.seen * (2 * RECENT_PARTS - 1) / RECENT_PARTS**2).clamp(min=1)
    return dual.recent, ((dual.mean_square - dual.recent.square()).clamp(min=0) / worth).sqrt()


def looks_infeasible(dual: SharedMultipliers) -> Tensor:
    """Say whether a violation lasts although its term in the Lagrangian dwarfs the loss."""
    value, error = level(dual)
    violated = value.abs() > rounding(dual.peak) + error
    return (violated & (dual.multiplier * value > SETTINGS.infeasible * dual.largest_loss)).any()
