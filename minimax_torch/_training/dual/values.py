"""Constraints on a step's whole batch, from their values on each micro-batch and rank."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._problem.constraints import Constraint
from ..._tensors import divide
from ..runtime.passes import ConstraintValue
from ..runtime.ranks import Ranks


@dataclass
class BatchValue:
    """What moves a constraint's multipliers: from all ranks if it is shared, else from this one."""

    constraint: Constraint
    value: Tensor
    weight: Tensor
    index: Tensor | None = None
    count: Tensor | None = None  # of examples in each entry, per rank
    held_out: bool = False  # whether the value is that of a held-out batch


def pooled(
    evaluated: Sequence[Sequence[ConstraintValue]], ranks: Ranks
) -> list[tuple[Tensor, Tensor | None]]:
    """Return each shared constraint's value and counts, given its value on every micro-batch."""
    if ranks.size == 1 and all(len(own) == 1 for own in evaluated):
        # The copy outlasts the update of x, of which the value may be a view.
        return [(part.value.detach().clone(), part.count) for (part,) in evaluated]
    sums = []
    for own in evaluated:
        values = torch.stack([part.value.detach() for part in own])
        counts = torch.stack(
            [torch.ones_like(r.value) if r.count is None else r.count for r in own]
        )
        sums += [(values * counts).sum(0), counts.sum(0)]
    sums = ranks.mean(sums)
    return [
        (divide(total, count), None if own[0].count is None else count)
        for own, total, count in zip(evaluated, sums[::2], sums[1::2], strict=True)
    ]
