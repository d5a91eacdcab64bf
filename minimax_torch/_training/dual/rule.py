"""The multiplier update on minibatches: Algorithm 2's, in small steps that the run's length paces.

For each entry of a constraint, with c its value on the batch at step t of T:

    s       = the root mean square of c over the last 100 steps
    m       = the mean of c over the last 20
    rho     = (|lambda| + 0.03 / s) / s                    the penalty
    mu      = [lambda + rho * m]_+                         the estimate that both players use
    eta     = 16 t / T^2                                   the dual step size; Algorithm 2 has 1
    lambda <- [lambda + eta * rho * (c + s / sqrt(t))]_+

Only c / s enters, so a constraint's units do not matter. The step sizes add up to 8, so lambda can
grow by a factor of e^8 in a run of any length. It does most of that late: early on a bound fails
because the model is untrained, and a multiplier that grew then would wind up. The last term aims
one standard error inside the bound, since otherwise half of all runs would end outside it.

Batches count by their examples in the entry, so a rare group's multiplier moves as far as any.
A deterministic problem has no noise to average out, and no reason to wait: see `_track_exactly`.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._problem.multipliers import SAFEGUARD, SharedMultipliers, rounding


@dataclass(frozen=True)
class DualSettings:
    """The constants of the rule above.

    Attributes:
        mean_steps: The memory of m.
        scale_steps: The memory of s.
        first_multiplier: What an entry of size s adds to the loss while lambda is still zero.
        warm_up: Steps over which that is phased in, while s is still being found.
        growth: The sum of the dual step sizes over a run.
        shortest_run: Without T, or past it, a run is taken to be half over and at least this long.
        largest_step: The cap on eta, which only the shortest runs meet.
        unpaced_step: The eta of the adversary's constraints, and of deterministic problems.
        margin: In standard errors of the run's mean value.
        held_out_margin: Its least size on held-out batches, in units of s. The same examples come
            round again, and say no more about new data the second time.
        progress: Without noise, the penalty grows while a violation falls by less than this share
            per step. A well-sized penalty makes it fall by nearly `unpaced_step`.
        steady: Without noise, lambda waits while the fall changes by less than this share.
        infeasible: A constraint looks so once lambda * m is this many times the largest loss.
    """

    mean_steps: int = 20
    scale_steps: int = 100
    first_multiplier: float = 0.03
    warm_up: int = 50
    growth: float = 8.0
    shortest_run: int = 1000
    largest_step: float = 0.25
    unpaced_step: float = 0.05
    margin: float = 1.0
    held_out_margin: float = 0.2
    progress: float = 0.03
    steady: float = 0.07
    infeasible: float = 30.0

    def __post_init__(self) -> None:
        if min(vars(self).values()) <= 0 or max(self.largest_step, self.unpaced_step) > 1:
            raise ValueError(f"The multiplier update's settings are out of range: {self}")


SETTINGS = DualSettings()
# `recent` is a mean over about the last of this many parts of the run.
RECENT_PARTS = 10


def step_size(step: int, total_steps: int | None) -> float:
    """Return eta for a step, counted from 1."""
    known = total_steps is not None and step <= total_steps
    length = total_steps if total_steps and known else max(SETTINGS.shortest_run, 2 * step)
    return min(2 * SETTINGS.growth * step / length**2, SETTINGS.largest_step)


def update(
    dual: SharedMultipliers,
    value: Tensor,
    count: Tensor | None,
    estimate: Tensor,
    eta: float | None,
    penalty: float | None,
    held_out: bool,
) -> None:
    """Apply the rule to one step's value. Absent entries stay as they are.

    Args:
        dual: The state.
        value: c.
        count: The examples behind each entry. Without it, an entry of zero is absent.
        estimate: The mu that the step used.
        eta: None for the adversary's constraints. It answers a multiplier within the step, and must
            keep its bounds throughout the run: so there is no pacing, warm-up or margin.
        penalty: Replaces rho's term with `first_multiplier`.
        held_out: Whether the value is that of a held-out batch.
    """
    t = dual.updates = dual.updates + 1
    present = value.sign().abs_() if count is None else count.sign()
    count = present if count is None else count
    dual.seen, dual.examples = dual.seen + present, dual.examples + count
    share = count / dual.examples.clamp(min=1e-9)  # this batch's, of all examples so far
    dual.latest = dual.latest.lerp(estimate, present)
    dual.recent = dual.recent.lerp(value, _gain(share, RECENT_PARTS))
    warmed_up = 1.0 if eta is None else min(1.0, t / SETTINGS.warm_up)

    # m and s
    if dual.noisy:
        dual.gain = 1 / min(t + 1, SETTINGS.mean_steps)
        dual.average = dual.average.lerp(value, _gain(share, t / SETTINGS.mean_steps))
        square_gain = _gain(share, t / SETTINGS.scale_steps)
        dual.mean_square = dual.mean_square.lerp(value.square(), square_gain)
    else:
        eta, value = None, _track_exactly(dual, value, present)
    scale = dual.scale = dual.mean_square.sqrt()
    dual.peak = torch.maximum(dual.peak, scale)

    # rho. A value that has only ever been rounding has no scale, and must not be blown up to one.
    inverse = (dual.peak > 8 * torch.finfo(scale.dtype).eps) / scale.clamp(min=1e-12)
    first = 0.0 if penalty else SETTINGS.first_multiplier * warmed_up
    dual.penalty = dual.multiplier.abs().add_(inverse, alpha=first).mul_(inverse)
    if penalty:
        dual.penalty += penalty

    # lambda
    if eta is not None and dual.floor == 0:
        margin = dual.seen.clamp(1, SETTINGS.held_out_margin**-2 if held_out else None).rsqrt_()
        value = value.addcmul(scale, margin, value=SETTINGS.margin)
    eta = SETTINGS.unpaced_step if eta is None else eta
    moved = dual.multiplier.addcmul(dual.penalty, value * share, value=eta * t)
    limit = dual.peak.reciprocal().mul_(SAFEGUARD)
    dual.multiplier = moved.clamp_(-limit, limit) if dual.floor else moved.relu_().clamp_(max=limit)


def _gain(share: Tensor, parts: float) -> Tensor:
    """Return a batch's weight in a running mean over the last of this many parts of the run."""
    return share if parts <= 1 else (share * parts).clamp_(max=1)


def _track_exactly(dual: SharedMultipliers, value: Tensor, present: Tensor) -> Tensor:
    """Update m and s from a value without noise, and return what lambda should follow.

    m is the value itself. As in other augmented Lagrangian methods, lambda waits for x to solve its
    subproblem (anti-windup), and the penalty grows only while the violation makes no progress.
    """
    size, square = value.abs(), value.square()
    fall = dual.average.abs() - size
    approaching = (fall - dual.fall).abs() < SETTINGS.steady * fall  # at a steady speed
    stalled = (fall >= 0) & (fall < SETTINGS.progress * size) & (size > rounding(dual.peak))
    rescaled = (square > dual.mean_square) | (stalled & ~approaching)
    gain = present * rescaled / min(dual.updates, SETTINGS.mean_steps)
    dual.mean_square = dual.mean_square.lerp(square, gain)
    dual.average, dual.fall, dual.gain = dual.average.lerp(value, present), fall, 1.0
    return value * ~approaching


def observe(dual: SharedMultipliers, loss: float, total: float) -> None:
    """Run the turning-point test on the loss and on the sum of a constraint's entries.

    Independent values change direction at two steps in three, and a smooth path hardly ever.
    """
    if len(dual.trace) == 2:
        turned = any(
            (b - a) * (c - b) < 0 for a, b, c in zip(*dual.trace, (loss, total), strict=True)
        )
        dual.turns += (turned - dual.turns) / SETTINGS.mean_steps
    dual.trace = [*dual.trace[-1:], [loss, total]]
    dual.largest_loss = max(dual.largest_loss, abs(loss))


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
