"""Hands a sound step's measurements to the outer loop, and warns of hopeless constraints."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

from .._game.constraints import Constraint
from .._game.multipliers import REVIEW_PERIOD, SharedMultipliers
from .deferred import CheckResults, DeferredChecks
from .ranks import Ranks
from .weight_pass import Measurement


def update(measurement: Measurement, results: CheckResults, ranks: Ranks) -> None:
    """Move one constraint's multipliers and penalty."""
    constraint, value = measurement.constraint, measurement.value
    constraint.dual = constraint.dual or constraint.new_dual(value)
    if isinstance(constraint.dual, SharedMultipliers):
        constraint.dual.update(value)
        return
    value, weight = (ranks.join(rows, results.examples) for rows in (value, measurement.weight))
    index = None if measurement.index is None else ranks.join(measurement.index, results.examples)
    constraint.dual.update(value, weight, index, results.rows)


def check_feasibility(
    constraints: Sequence[Constraint], steps: int, checks: DeferredChecks
) -> list[Constraint]:
    """List the constraints that are due a check, and set an alarm for each being infeasible."""
    due = []
    if steps % (5 * REVIEW_PERIOD) == 0:
        for constraint in constraints:
            if isinstance(constraint.dual, SharedMultipliers) and not constraint.warned:
                due.append(constraint)
                checks.alarms.append(constraint.dual.exhausted)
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
