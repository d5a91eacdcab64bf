"""The outer loop on minibatches: Algorithm 2's multiplier and penalty updates.

For each entry of a constraint, with c its value on the batch, every step does

    m      <- m + gain * (c - m)                           smooth the batch noise away
    weight  = [lambda + rho * clip(m + margin, -s, s)]_+   what both players feel
    lambda <- lambda + rate * (weight - lambda)            Algorithm 2 has a rate of 1

and every few steps a review sets

    gain    = 1 / (1 + (smoothing - 1) * noisiness)
    margin  = caution * (the standard deviation of c) / sqrt(steps)
    rate    = speed * gain * max(1, |m| / that deviation) * (the share of m that is not fading)
              / (the share of batches that hold the entry)
    s       shrinks while that share persists, as 1 / rho does in Algorithm 2, and grows if the
            weight swings; it is never below the root mean square of c
    rho     = stiffness * (|lambda| + unit * gain / s) / s

Only c / s enters, and weights come in units of 1 / s. So a constraint's units do not matter.
The adversary answers a weight within the step. Its constraints have no margin, and a rate of
min(speed, gain). In the margin, `steps` is at least `warm_up`. On held-out batches it stays there:
the same examples come round again, and say no more about new data the second time.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._problem.multipliers import ROUNDING, SAFEGUARD, SharedMultipliers, rounding
from ..._tensors import divide
from .trends import LossTrend, take_in_window


@dataclass(frozen=True)
class OuterSettings:
    """The constants of the constraints above.

    Attributes:
        period: Steps between reviews.
        smoothing: The steps that a value is averaged over if it is all noise.
        caution: The margin, in standard errors of the whole run's mean value. Without one, half
            of all runs would end violated.
        speed: The rate without noise.
        stiffness: How many multipliers a violation of size s adds to the weight.
        unit: What an untouched constraint of size s may add to a loss of about 1.
        warm_up: Steps over which `unit` is phased in, while s is still being found.
        growth: The factor by which a review changes s.
        progress: A violation persists if it falls by less than this share between reviews, and
            the weight swings if the value crosses zero by this share of s.
        most_fading: The cap on the share of a noisy violation that counts as fading.
        most_clarity: The cap on the factor by which a value well clear of its noise hastens lambda.
    """

    period: int = 10
    smoothing: float = 30.0
    caution: float = 2.0
    speed: float = 0.05
    stiffness: float = 2.0
    unit: float = 0.45
    warm_up: int = 100
    growth: float = 1.3
    progress: float = 0.15
    most_fading: float = 0.9
    most_clarity: float = 3.0

    def __post_init__(self) -> None:
        shares = self.speed, self.progress, self.most_fading
        if min(vars(self).values()) <= 0 or max(shares) > 1 or min(self.growth, self.smoothing) < 1:
            raise ValueError(f"The outer loop's settings are out of range: {self}")


SETTINGS = OuterSettings()


def update(
    dual: SharedMultipliers,
    value: Tensor,
    count: Tensor | None,
    weight: Tensor,
    penalty: float | None,
    loss: LossTrend | None,
    held_out: bool = False,
) -> None:
    """Take in one step's value and the weight that it had. Absent entries stay as they are.

    A given `penalty` replaces the term of rho with `unit`. `loss` is None for the adversary's
    constraints: it answers a weight within the step, so it needs no warm-up, patience or margin.
    """
    present = value.sign().abs_() if count is None else count.sign()
    gain = dual.gain * present
    if count is not None:  # multiplier_of by examples, so that a whole epoch's noise cancels
        gain = torch.fmin(gain * count / dual.usual_count, present)
    dual.average = dual.average.lerp(value, gain)
    dual.multiplier = dual.multiplier.lerp(weight, dual.rate * present)
    dual.latest = dual.latest.lerp(weight, present)
    dual.window += [value, present if count is None else count]
    dual.updates += 1
    if dual.updates < SETTINGS.period:
        dual.scale = dual.peak = torch.maximum(dual.scale, value.abs())
        dual.usual_count = torch.maximum(dual.usual_count, dual.window[-1])
    elif dual.updates % SETTINGS.period == 0:
        _review(dual, loss, held_out)
    else:
        return
    # A constraint that has only ever been rounding has no scale, and must not be blown up to one.
    inverse = divide(dual.peak > rounding(dual.peak), dual.scale)
    ramp = 1.0 if loss is None else min(1.0, dual.updates / SETTINGS.warm_up) ** 2
    least = SETTINGS.stiffness * SETTINGS.unit * ramp * dual.gain * inverse * inverse
    dual.penalty = SETTINGS.stiffness * dual.multiplier.abs() * inverse + (penalty or least)


def exhausted(dual: SharedMultipliers) -> Tensor:
    """Say whether a multiplier has reached the safeguard with its entry still violated."""
    at_limit = dual.multiplier.abs() * dual.peak >= 0.99 * SAFEGUARD
    return (at_limit & (dual.average * dual.multiplier.sign() > rounding(dual.peak))).any()


def _review(dual: SharedMultipliers, loss: LossTrend | None, held_out: bool) -> None:
    measured = take_in_window(dual)
    dual.gain = 1 / (1 + (SETTINGS.smoothing - 1) * dual.noisiness)
    noise = dual.noise
    if dual.floor == 0 and loss is not None:
        steps = dual.seen.clamp(SETTINGS.warm_up, SETTINGS.warm_up if held_out else None)
        dual.margin = SETTINGS.caution * noise * steps.rsqrt()

    now, before = dual.average + dual.margin, dual.reviewed + dual.margin
    size, fall, same_side = now.abs(), before.abs() - now.abs(), now * before > 0
    lasting = torch.ones_like(size)
    if loss is None:
        dual.rate = dual.gain.clamp(max=SETTINGS.speed)
    else:
        dual.top_speed = torch.maximum(dual.top_speed, fall * same_side)
        lasting -= _fading(dual, size, fall, loss) * (now * dual.latest > 0)
        clarity = divide(size, noise).clamp(1, SETTINGS.most_clarity)
        rarity = dual.updates / dual.seen.clamp(min=1)
        dual.rate = SETTINGS.speed * lasting * (dual.gain * clarity * rarity).clamp(max=1)

    resolved = size > noise * dual.gain.sqrt() + rounding(dual.peak)
    persists = same_side & resolved & (fall < SETTINGS.progress * size)
    swings = ~same_side & ((now - before).abs() > SETTINGS.progress * dual.scale) & resolved
    scale = dual.scale * SETTINGS.growth ** (measured * (1.0 * swings - lasting * persists))
    dual.scale = torch.maximum(scale, (dual.variance + dual.average.square()).sqrt())
    dual.peak = torch.maximum(dual.peak, dual.average.abs())
    limit = SAFEGUARD / dual.peak
    dual.multiplier, dual.reviewed = dual.multiplier.clamp(-limit, limit), dual.average


def _fading(dual: SharedMultipliers, size: Tensor, fall: Tensor, loss: LossTrend) -> Tensor:
    """Return the share of a violation that the present subproblem would remove by itself.

    Algorithm 2 updates a multiplier once its subproblem is solved. What a multiplier gathers before
    that comes back as overshoot. Without noise, x is not done while it closes in at full speed.
    With noise, it is not done while the violation and the loss both go on falling.
    """
    closing_in = divide(2 * fall, dual.top_speed) * (fall > 10 * ROUNDING * size)
    learning = divide(2 * (dual.history.abs() - dual.recent.abs()), size)
    learning = learning.clamp(0, min(loss.falling, SETTINGS.most_fading))
    return closing_in.clamp(0, 1).lerp(learning, dual.noisiness)
