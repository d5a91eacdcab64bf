"""Turns a bound's measured entries into a verdict."""

from __future__ import annotations

import math
from collections.abc import Sequence

from .._problem.verdicts import Finding, Verdict
from ..formulations._model_bound import Entry, ModelBound, Terms

# Training aims this many of the audit's margins inside a bound: one that the final test will ask
# for, and one for the luck of both samples (Thomas et al., 2019).
MARGINS = 2.0
# With few examples that aim may pass zero, where no model can follow. So it stops at this share.
LEAST_AIM = 0.25


def finding(
    bound: ModelBound,
    terms: Terms,
    confidence: float,
    attack: str | None,
    names: Sequence[str] | None = None,
) -> Finding:
    """Judge a bound by its terms on a whole split. `names` are its classes' or groups'."""
    risk = 1 - confidence
    entries = bound.entries(terms, risk)
    verdict: Verdict
    worst = max(entries, key=lambda entry: entry.lower)
    if worst.lower > bound.bound:
        verdict = "fails"
    else:
        worst = max(entries, key=lambda entry: entry.upper)
        verdict = "holds" if worst.upper <= bound.bound else "undecided"
    more = None
    if verdict == "undecided":
        needed = bound.examples_to_settle(worst, risk, len(entries))
        more = None if needed is None else max(1, needed - worst.examples)
    level, low, high, stated = worst.level, worst.lower, worst.upper, bound.bound
    if bound.complement:
        level, low, high, stated = 1 - level, 1 - high, 1 - low, round(1 - stated, 12)
    entry = bound.entry_name(entries.index(worst), names)
    return Finding(
        level,
        (low, high),
        worst.examples,
        verdict,
        more,
        stated,
        f"{bound.quantity} of {entry}" if entry else bound.quantity,
        attack,
        bound.exact,
        confidence,
        bound.complement,
        max((entry.level for entry in entries if entry.examples), default=math.nan),
        tuple(_excess(entry, bound.bound) for entry in entries),
    )


def _excess(entry: Entry, bound: float) -> float:
    if not entry.examples:
        return math.nan
    margin = min(MARGINS * (entry.upper - entry.level), (1 - LEAST_AIM) * bound)
    return entry.level + margin - bound
