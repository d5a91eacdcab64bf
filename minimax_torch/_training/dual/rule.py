"""The multiplier update on minibatches: Algorithm 2's, in small steps that the run's length paces.

For each entry of a constraint, with c its value on the batch at step t of T:

    s       = the root mean square of c over the last T / 10 steps, at most 100
    m       = the mean of c over the last T / 30 steps, at most 20
    rho     = (|lambda| + a / s) / s / (1 + k)                the penalty; a = min(0.05, 20 / T)
    mu      = [lambda + rho * m]_+                            the estimate that both players use
    eta     = 20 t / T^2                                      the dual step size; Algorithm 2 has 1
    lambda <- [lambda + eta * rho * (c + s / sqrt(t))]_+

Only c / s enters, so a constraint's units do not matter. The step sizes add up to 10, so lambda can
grow by a factor of e^10 in a run of any length. It does most of that late: early on a bound fails
because the model is untrained, and a multiplier that grew then would wind up. A long run spends
more steps so, and starts from a smaller a. The last term aims one standard error inside the bound,
since otherwise half of all runs would end outside it.

k counts the times that m has changed its sign, as in Kesten's rule (1958). Entries that compete,
such as the bounds of two similar classes, would otherwise overshoot in turns until the run ends.

Batches count by their examples in the entry, so a rare group's multiplier moves as far as any.
A deterministic problem has no noise to average out, and no reason to wait: see deterministic.py.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._problem.multipliers import SAFEGUARD, SharedMultipliers, rounding
from . import deterministic


@dataclass(frozen=True)
class DualSettings:
    """The constants of the rule above.

    Attributes:
        mean_steps: The longest memory of m.
        mean_parts: It spans at most one of this many parts of the run.
        scale_steps: The same for s, like the next.
        scale_parts: A longer memory would hold a short run's first violation until its end.
        first_multiplier: What an entry of size s adds to the loss while lambda is still zero. It
            is phased in over the memory of s, while s is still being found.
        short_run: In a run of more steps than this, that falls as 1 / T.
        growth: The sum of the dual step sizes over a run.
        shortest_run: Without T, or past it, a run is taken to be half over and at least this long.
        largest_step: The cap on eta, which only the shortest runs meet.
        largest_value: The cap on c in lambda's update, in units of s.
        clear_sign: A mean has a sign once it is this far from zero, in units of s.
        reversal: The most that a change of sign adds to k.
        reversal_examples: It adds 1 for this many examples per step. With few, it is mostly noise.
        unpaced_step: The eta of the adversary's constraints, and of deterministic problems.
        held_out_margin: The least margin on held-out batches, in units of s. The same examples come
            round again, and say no more about new data the second time.
        infeasible: A constraint looks so once lambda * m is this many times the largest loss.
    """

    mean_steps: int = 20
    mean_parts: int = 30
    scale_steps: int = 100
    scale_parts: int = 10
    first_multiplier: float = 0.05
    short_run: int = 400
    growth: float = 10.0
    shortest_run: int = 1000
    largest_step: float = 0.25
    largest_value: float = 10.0
    clear_sign: float = 0.25
    reversal: float = 0.5
    reversal_examples: int = 25
    unpaced_step: float = 0.05
    held_out_margin: float = 0.2
    infeasible: float = 30.0

    def __post_init__(self) -> None:
        if min(vars(self).values()) <= 0 or max(self.largest_step, self.unpaced_step) > 1:
            raise ValueError(f"The multiplier update's settings are out of range: {self}")


SETTINGS = DualSettings()
# `recent` is a mean over about the last of this many parts of the run.
RECENT_PARTS = 10


class Pace(NamedTuple):
    """What the run's length sets: eta, a, and the memories of m and s in steps."""

    eta: float
    first_multiplier: float
    mean_steps: float
    scale_steps: float

    @classmethod
    def at(cls, step: int, total_steps: int | None) -> Pace:
        """Return the pace of a step, counted from 1."""
        known = total_steps is not None and step <= total_steps
        length = total_steps if total_steps and known else max(SETTINGS.shortest_run, 2 * step)
        return cls(
            min(2 * SETTINGS.growth * step / length**2, SETTINGS.largest_step),
            SETTINGS.first_multiplier * min(1, SETTINGS.short_run / length),
            max(2, min(SETTINGS.mean_steps, length / SETTINGS.mean_parts)),
            max(2, min(SETTINGS.scale_steps, length / SETTINGS.scale_parts)),
        )


def update(
    dual: SharedMultipliers,
    value: Tensor,
    count: Tensor | None,
    estimate: Tensor,
    pace: Pace,
    on_adversary: bool,
    penalty: float | None,
    held_out: bool,
) -> None:
    """Apply the rule to one step's value. Absent entries stay as they are.

    Args:
        dual: The state.
        value: c.
        count: The examples behind each entry. Without it, an entry of zero is absent.
        estimate: The mu that the step used.
        pace: The step's.
        on_adversary: The adversary answers a multiplier within the step, and must keep its bounds
            throughout the run. So its constraints have no pacing, phase-in or margin.
        penalty: Replaces rho's term with `first_multiplier`.
        held_out: Whether the value is that of a held-out batch.
    """
    t = dual.updates = dual.updates + 1
    present = value.sign().abs_() if count is None else count.sign()
    counted, count = count is not None, present if count is None else count
    dual.seen, dual.examples = dual.seen + present, dual.examples + count
    share = count / dual.examples.clamp(min=1e-9)  # this batch's, of all examples so far
    dual.latest = dual.latest.lerp(estimate, present)
    dual.recent = dual.recent.lerp(value, _gain(share, RECENT_PARTS))

    # lambda. Its s and rho are the last step's: if they depended on this c, they would bias it.
    eta, largest = SETTINGS.unpaced_step, SETTINGS.largest_value * dual.scale
    push = value.clamp(-largest, largest)
    if not dual.noisy:
        push = push * deterministic.track(dual, value, present, on_adversary)
    elif not on_adversary:
        eta = pace.eta
        if dual.floor == 0:
            steps = dual.seen.clamp(1, SETTINGS.held_out_margin**-2 if held_out else None)
            push = push.addcmul_(dual.scale, steps.rsqrt_())
    moved = dual.multiplier.addcmul(dual.penalty, push.mul_(share), value=eta * t)
    limit = dual.peak.reciprocal().mul_(SAFEGUARD)
    dual.multiplier = moved.clamp_(-limit, limit) if dual.floor else moved.relu_().clamp_(max=limit)

    # m and s
    if dual.noisy:
        dual.gain = 1 / min(t + 1, pace.mean_steps)
        dual.average = dual.average.lerp(value, _gain(share, t / pace.mean_steps))
        dual.mean_square = dual.mean_square.lerp(value.square(), _gain(share, t / pace.scale_steps))
    dual.scale = dual.mean_square.sqrt()
    dual.peak = torch.maximum(dual.peak, dual.scale)

    # rho. A value that has only ever been rounding has no scale, and must not be blown up to one.
    inverse = (dual.peak > 8 * torch.finfo(value.dtype).eps) / dual.scale.clamp(min=1e-12)
    phase_in = 1.0 if on_adversary else min(1.0, t / pace.scale_steps)
    paced = dual.noisy and not on_adversary
    first = 0.0 if penalty else (pace if paced else SETTINGS).first_multiplier * phase_in
    dual.penalty = dual.multiplier.abs().add_(inverse, alpha=first).mul_(inverse)
    if paced and counted and value.numel() > 1:  # a single entry has no rival
        dual.penalty /= 1 + _count_reversals(dual)
    if penalty:
        dual.penalty += penalty


def _count_reversals(dual: SharedMultipliers) -> Tensor:
    """Update k, and return it."""
    clear = dual.average.abs() > SETTINGS.clear_sign * dual.scale
    side = dual.average.sign().where(clear, dual.side)
    weight = (dual.examples / (SETTINGS.reversal_examples * dual.updates)).clamp_(
        max=SETTINGS.reversal
    )
    overshot = (side * dual.side < 0) & (dual.multiplier != 0)
    dual.side, dual.reversals = side, dual.reversals.addcmul(weight, overshot)
    return dual.reversals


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
    term = dual.multiplier * dual.average
    violated = dual.average.abs() > rounding(dual.peak) + level(dual)[1]
    return (violated & (term > SETTINGS.infeasible * dual.largest_loss)).any()
