"""Turns the loops' state into numbers and words, only when somebody asks."""

from __future__ import annotations

from torch import Tensor

from .._game.constraints import Constraint
from .._game.multipliers import SMOOTHING, SharedMultipliers
from .._training.step import Stepper


def metrics(stepper: Stepper) -> dict[str, float]:
    """Return the latest scalars. A constraint shows its largest entry, or its examples' mean."""
    values = {name: v() if callable(v) else v for name, v in stepper.latest.items()}
    for constraint in stepper.game.constraints:
        multiplier = constraint.multiplier
        if constraint.dual is not None and multiplier is not None:
            summary = Tensor.mean if constraint.per_example else Tensor.amax
            level = constraint.dual.average
            values[f"value/{constraint.name}"] = level.flatten()[
                level.abs().argmax() if constraint.equality else level.argmax()
            ]
            values[f"violation/{constraint.name}"] = constraint.violation
            values[f"multiplier/{constraint.name}"] = summary(multiplier.abs())
            values[f"penalty/{constraint.name}"] = constraint.dual.penalty.amax()
    return {name: float(value) for name, value in values.items() if value is not None}


def describe(constraint: Constraint) -> str:
    """Say in one line whether the constraint holds."""
    dual, violation = constraint.dual, constraint.violation
    if dual is None or violation is None:
        return f"{constraint.name}: not evaluated yet"
    missed = float(violation)
    if not isinstance(dual, SharedMultipliers):
        outcome = "holds" if missed == 0 else f"violated by {missed:.3g} per example on average"
    elif dual.exhausted:
        outcome = f"violated by {missed:.3g}, and looks infeasible"
    elif missed == 0:
        outcome = "holds"
    elif (
        dual.average.clamp(min=dual.floor).abs()
        <= 2 * dual.error * (dual.updates >= SMOOTHING) + 1e-4 * dual.peak
    ).all():
        outcome = f"holds up to noise (over by {missed:.2g})"
    else:
        outcome = f"violated by {missed:.3g}"
    return f"{constraint.name}: {outcome}"
