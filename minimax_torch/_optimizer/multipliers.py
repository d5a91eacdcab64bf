"""Hands a sound step's measurements to the outer loop, and warns of hopeless constraints."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

from .._loops.minibatch.outer import REVIEW_PERIOD, SharedMultipliers
from .constraints import Constraint
from .ranks import Ranks
from .verdict import Evidence, Verdict
from .weight_pass import Measurement


def update(measurement: Measurement, verdict: Verdict, ranks: Ranks) -> None:
    """Move one constraint's multipliers and penalty."""
    constraint, value = measurement.constraint, measurement.value
    constraint.dual = constraint.dual or constraint.new_dual(value)
    if isinstance(constraint.dual, SharedMultipliers):
        constraint.dual.update(value)
        return
    value, weight = (ranks.join(rows, verdict.examples) for rows in (value, measurement.weight))
    index = None if measurement.index is None else ranks.join(measurement.index, verdict.examples)
    constraint.dual.update(value, weight, index, verdict.rows)


def suspects(constraints: Sequence[Constraint], steps: int, evidence: Evidence) -> list[Constraint]:
    """List the constraints that are due a check, and set an alarm for each being infeasible."""
    due = []
    if steps % (5 * REVIEW_PERIOD) == 0:
        for constraint in constraints:
            if isinstance(constraint.dual, SharedMultipliers) and not constraint.warned:
                due.append(constraint)
                evidence.alarms.append(constraint.dual.exhausted)
    return due


def warn_infeasible(constraint: Constraint) -> None:
    """Say so, once."""
    constraint.warned = True
    warnings.warn(
        f"Constraint {constraint.name!r} looks infeasible: its penalty has reached the "
        "safeguard and it is still violated. Relax it, or check it against the others.",
        RuntimeWarning,
        stacklevel=2,
    )
