"""Updates the multipliers after an accepted step, and warns of infeasible constraints."""

from __future__ import annotations

import warnings
from collections.abc import Iterable

from ..._problem.multipliers import SharedMultipliers
from ..runtime.deferred_checks import CheckResults, DeferredChecks
from ..runtime.ranks import Ranks
from . import deterministic, rule, tightening
from .values import BatchValue

CHECK_PERIOD = 50  # steps between looks for an infeasible constraint
# By this step a constraint without noise has been recognized as such.
NOISE_KNOWN = 25


def defer_reads(values: Iterable[BatchValue], steps: int, checks: DeferredChecks) -> None:
    """Have the step's one read fetch what `update` needs on the host."""
    for found in values:
        constraint, value = found.constraint, found.value
        if constraint.per_example:
            continue
        checks.means[f"sum/{constraint.name}"] = value.sum() if value.ndim else value
        due = steps % CHECK_PERIOD == 0 and not constraint.warned
        if due and isinstance(constraint.dual, SharedMultipliers):
            checks.means[f"infeasible/{constraint.name}"] = rule.looks_infeasible(constraint.dual)


def update(found: BatchValue, schedule: rule.Schedule, results: CheckResults, ranks: Ranks) -> None:
    """Move one constraint's multipliers and penalty."""
    constraint, value, estimate = found.constraint, found.value, found.estimate
    assert estimate is not None
    constraint.earlier = found.carried
    dual = constraint.dual = constraint.dual or constraint.new_dual(value)
    if isinstance(dual, SharedMultipliers):
        loss = results.means["loss"]
        dual.largest_loss = max(dual.largest_loss, abs(loss))
        deterministic.observe(dual, loss, results.means[f"sum/{constraint.name}"])
        rule.update(dual, found, schedule)
        if constraint.audited is not None:
            tightening.tighten(constraint, dual, schedule.done, ranks)
    else:
        value, estimate = (ranks.join(rows, results.examples) for rows in (value, estimate))
        index = None if found.index is None else ranks.join(found.index, results.examples)
        dual.update(value, estimate, index, results.rows)


def warn_of_infeasible(values: Iterable[BatchValue], results: CheckResults) -> None:
    """Warn, once each, of the constraints that were found infeasible."""
    for constraint in (found.constraint for found in values):
        if results.means.get(f"infeasible/{constraint.name}"):
            constraint.warned = True
            warnings.warn(
                f"Constraint {constraint.name!r} looks infeasible: its multiplier dwarfs the loss, "
                "and it is still violated. Relax it, or check it against the others.",
                RuntimeWarning,
                stacklevel=2,
            )


def warn_of_missing_length(values: Iterable[BatchValue], steps: int) -> None:
    """Warn, at one step of a run without `total_steps`, if a multiplier would need it."""
    names = [repr(found.constraint.name) for found in values if rule.is_scheduled(found)]
    if steps == NOISE_KNOWN and names:
        warnings.warn(
            f"Constraint {', '.join(names)} is trained on minibatches without total_steps, so its "
            "multiplier follows the schedule of a guessed length. That can leave it violated, or "
            "cost accuracy. Pass FALOptimizer the planned number of steps as total_steps.",
            UserWarning,
            stacklevel=2,
        )
