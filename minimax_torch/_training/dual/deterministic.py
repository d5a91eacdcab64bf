"""Recognizes a constraint without batch noise, whose m and s need no averaging.

As in other augmented Lagrangian methods, the multiplier then waits for x to solve its subproblem,
and the penalty grows only while the violation makes too little progress.
"""

from __future__ import annotations

from torch import Tensor

from ..._problem.multipliers import SharedMultipliers, rounding

# The turning-point test and s each remember this many steps.
MEMORY = 20
# Values count as smooth once they turn at fewer steps than the first share, and as noisy above the
# second. Ringing near a solution lies between, and switching back and forth would feed it.
SMOOTH_TURNS, NOISY_TURNS = 1 / 3, 0.45
# Progress is a fall by this share per step. A well-sized penalty gives about twice that.
PROGRESS = 0.025
# x is still approaching while the violation's fall is steady: between these multiples of the last
# one, and over this share of s. A multiplier that grew meanwhile would wind up.
STEADY, LEAST_FALL = (0.99, 1.11), 1.5e-3
# Below this share of s, a violation of the adversary's no longer raises the penalty.
SETTLED = 0.05


def observe(dual: SharedMultipliers, loss: float, total: float) -> None:
    """Run the turning-point test on the loss and on the sum of a constraint's entries.

    Independent values change direction at two steps in three, and a smooth path hardly ever.
    """
    if total == 0:  # absent from this batch
        return
    if len(dual.trace) == 2:
        paths = zip(*dual.trace, (loss, total), strict=True)
        dual.turns += (any((b - a) * (c - b) < 0 for a, b, c in paths) - dual.turns) / MEMORY
        dual.noisy = dual.turns > (SMOOTH_TURNS if dual.noisy else NOISY_TURNS)
    dual.trace = [*dual.trace[-1:], [loss, total]]


def track(dual: SharedMultipliers, value: Tensor, present: Tensor, on_adversary: bool) -> Tensor:
    """Set m to the value and update s. Return which multipliers may move."""
    size, square = value.abs(), value.square()
    fall = dual.average.abs() - size
    steady = (fall > STEADY[0] * dual.fall) & (fall < STEADY[1] * dual.fall)
    approaching = steady & (fall > LEAST_FALL * dual.scale)
    stalled = (fall >= 0) & (fall < PROGRESS * size) & (size > rounding(dual.peak))
    if on_adversary:  # it answers the last step's multiplier in full, so a large penalty rings
        stalled &= size > SETTLED * dual.scale
    rescaled = (square > dual.mean_square) | (stalled & ~approaching)
    gain = present * rescaled / min(dual.updates, MEMORY)
    dual.mean_square = dual.mean_square.lerp(square, gain)
    dual.average, dual.fall = dual.average.lerp(value, present), fall
    return ~approaching
