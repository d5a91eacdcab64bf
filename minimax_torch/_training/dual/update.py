"""Updates the multipliers after an accepted step, and warns of infeasible constraints."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

from ..._problem.constraints import Constraint
from ..._problem.multipliers import SharedMultipliers
from ..runtime.deferred_checks import CheckResults, DeferredChecks
from ..runtime.ranks import Ranks
from . import rule
from .trends import LossTrend
from .values import BatchValue

CHECK_PERIOD = 50  # steps between looks for an infeasible constraint


def update(batch_value: BatchValue, results: CheckResults, ranks: Ranks, loss: LossTrend) -> None:
    """Move one constraint's multipliers and penalty."""
    constraint, value = batch_value.constraint, batch_value.value
    assert batch_value.estimate is not None
    constraint.earlier = batch_value.carried
    constraint.dual = constraint.dual or constraint.new_dual(value)
    if isinstance(constraint.dual, SharedMultipliers):
        rule.update(
            constraint.dual,
            value,
            batch_value.count,
            batch_value.estimate,
            constraint.penalty,
            None if constraint.on_adversary else loss,
            batch_value.held_out,
        )
        return
    value, weight = (ranks.join(rows, results.examples) for rows in (value, batch_value.estimate))
    index = None if batch_value.index is None else ranks.join(batch_value.index, results.examples)
    constraint.dual.update(value, weight, index, results.rows)


def check_feasibility(
    constraints: Sequence[Constraint], steps: int, checks: DeferredChecks
) -> None:
    """Now and then, set an alarm for each constraint being infeasible."""
    for constraint in constraints if steps % CHECK_PERIOD == 0 else ():
        if isinstance(constraint.dual, SharedMultipliers) and not constraint.warned:
            checks.flags[f"infeasible/{constraint.name}"] = rule.exhausted(constraint.dual)


def warn_of_infeasible(constraints: Sequence[Constraint], results: CheckResults) -> None:
    """Warn, once each, of the constraints whose alarm was raised."""
    for constraint in constraints if results.flags else ():
        if results.flags.get(f"infeasible/{constraint.name}"):
            constraint.warned = True
            warnings.warn(
                f"Constraint {constraint.name!r} looks infeasible: its multiplier has reached the "
                "safeguard and it is still violated. Relax it, or check it against the others.",
                RuntimeWarning,
                stacklevel=2,
            )
