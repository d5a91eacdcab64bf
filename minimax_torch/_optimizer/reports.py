"""Turns the loops' state into numbers and words, only when somebody asks."""

from __future__ import annotations

import torch
from torch import Tensor

from .._problem.constraints import Constraint
from .._problem.multipliers import ExampleMultipliers, SharedMultipliers, rounding
from .._training.dual import rule
from .._training.step import Stepper

CLEARLY = 2  # standard errors


def metrics(stepper: Stepper) -> dict[str, float]:
    """Return the latest scalars. A constraint shows its worst entry, or its examples' mean."""
    values = {name: v() if callable(v) else v for name, v in stepper.latest.items()}
    for constraint in stepper.game.constraints:
        dual, multiplier = constraint.dual, constraint.multiplier
        if dual is None or multiplier is None:
            continue
        if isinstance(dual, SharedMultipliers):
            level = rule.level(dual)[0].flatten()
            worst = _excess(constraint, level).argmax()
            level = level[worst]
            violation, summary = level.clamp(min=dual.floor).abs(), multiplier.abs().amax()
        else:
            level, violation, summary = dual.average, dual.violation, multiplier.abs().mean()
        values[f"value/{constraint.name}"] = level
        values[f"violation/{constraint.name}"] = violation
        values[f"multiplier/{constraint.name}"] = summary
        if constraint.shift is not None:
            values[f"shift/{constraint.name}"] = constraint.shift.flatten()[worst]
        values[f"penalty/{constraint.name}"] = dual.penalty.amax()
    return {name: float(value) for name, value in values.items() if value is not None}


def describe(constraint: Constraint) -> str:
    """Say in one line whether the constraint holds, on what value, and how surely."""
    dual = constraint.dual
    if dual is None:
        return f"{constraint.name}: not evaluated yet"
    if isinstance(dual, ExampleMultipliers):
        return f"{constraint.name}: {_describe_examples(dual)}"
    tightened = "" if constraint.shift is None else ", as tightened"
    return f"{constraint.name}: {_describe_shared(constraint, dual)}{tightened}"


def _describe_examples(dual: ExampleMultipliers) -> str:
    share = float(dual.violating)
    if share < 5e-4:
        return "holds for every example of recent batches, up to rounding"
    return (
        f"violated by {share:.1%} of the examples of recent batches, and by "
        f"{float(dual.violation):.3g} per entry on average"
    )


def _describe_shared(constraint: Constraint, dual: SharedMultipliers) -> str:
    value, error, peak = (t.flatten() for t in (*rule.level(dual), dual.peak))
    excess = _excess(constraint, value)
    # How many standard errors each entry lies over its bound.
    score = ((excess - rounding(peak)) / error).nan_to_num(-torch.inf).clamp(-CLEARLY, CLEARLY)
    worst = int(excess.masked_fill(score < score.max(), -torch.inf).argmax())
    if rule.looks_infeasible(dual):
        outcome = f"violated by {excess[worst]:.3g}, and looks infeasible"
    elif score[worst] == CLEARLY:
        outcome = f"violated by {excess[worst]:.3g}"
    elif score[worst] == -CLEARLY:
        outcome = "holds"
    else:
        outcome = "holds up to noise" if score[worst] < 1 else "too close to tell"
    entry = f"entry {worst} is" if len(value) > 1 else "value"
    wanted = "== 0" if constraint.equality else "<= 0"
    return f"{outcome} ({entry} {value[worst]:.3g} +- {error[worst]:.2g}, wanted {wanted})"


def _excess(constraint: Constraint, value: Tensor) -> Tensor:
    return value.abs() if constraint.equality else value
