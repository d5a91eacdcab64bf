"""How a run reaches a statement at a confidence: the command line and the Trainer share this."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..formulations._model_bound import ModelBound
from ..formulations._rates import ClassRate

# The tenths of the run after which it is audited. Before them the model is too far from its end.
AUDITED_TENTHS = range(2, 10)


def is_audited(steps: int, total_steps: int, ramp: tuple[float, float] | None = None) -> bool:
    """Say whether the run is tightened after this many steps.

    Under a ramp of eps, an audit at the full eps would take the weaker training for a gap to new
    data. So the audits wait for its end, but for the last one.
    """
    *earlier, last = AUDITED_TENTHS
    tenths = [tenth for tenth in earlier if ramp is None or tenth >= 10 * ramp[1]]
    return steps > 0 and steps in {total_steps * tenth // 10 for tenth in (*tenths, last)}


def thresholded(bounds: Mapping[str, Any]) -> str | None:
    """Return the name of the bound that a threshold serves. That is a lone bound on one rate."""
    rates = [name for name, bound in bounds.items() if isinstance(bound, ClassRate)]
    return rates[0] if len(rates) == len(bounds) == 1 else None


def shortfall(
    bound: ModelBound,
    labels: Tensor,
    groups: Tensor | None,
    confidence: float,
    classes: Sequence[str],
    group_names: Sequence[str] = (),
) -> tuple[str, float] | None:
    """Say why not even a perfect model could show the bound on these examples, if that is so.

    The result also has the factor by which they must grow; infinity if none would do.
    """
    needed = bound.fewest_examples(1 - confidence)
    if needed is None:
        return "no number of examples can show that a rate is zero", math.inf
    counts = bound.counts(labels.cpu(), groups, len(classes)).flatten()
    entry = int(torch.argmin(counts))
    present = int(counts[entry])
    if present >= needed:
        return None
    which = bound.entry_examples(entry, group_names if bound.grouped else classes)
    reason = f"even a perfect model needs {needed} {which}, and there are {present}"
    return reason, needed / present if present else math.inf
