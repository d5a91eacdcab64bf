"""Shifts a constraint, so that its level on training batches stands for its level in an audit.

With a the value that the audit found, and r the shifted value's mean over recent batches:

    shift <- shift + gain * (a - r)

The multipliers drive r to zero, and so a too. The difference covers a stronger attack, the step to
new data and the statistical margin at once.
"""

from __future__ import annotations

import torch

from ..._problem.constraints import Constraint
from ..._problem.multipliers import SharedMultipliers
from ..runtime.ranks import Ranks
from . import rule

# An audit sees one set of weights, and r a mean over many. That noise falls with the learning rate,
# so the gain rises with the share of the run that is over, from this least value.
LEAST_GAIN = 0.5


def tighten(constraint: Constraint, dual: SharedMultipliers, done: float, ranks: Ranks) -> None:
    """Take the waiting audit into the shift. Ranks that audited other examples take their mean."""
    assert constraint.audited is not None
    audited = constraint.audited.to(dual.recent).view_as(dual.recent)
    total, count = ranks.mean([audited.nan_to_num(0, 0, 0), audited.isfinite().to(audited.dtype)])
    difference = torch.where((count > 0) & (dual.seen > 0), total / count - rule.level(dual)[0], 0)
    if constraint.shift is None:
        change = constraint.shift = difference
    else:
        change = max(LEAST_GAIN, done) * difference
        constraint.shift = constraint.shift + change
    dual.recent, dual.average = dual.recent + change, dual.average + change
    constraint.audited = None
