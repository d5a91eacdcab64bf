"""Constraints on a step's whole batch, from their values on each micro-batch and rank."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._problem.bound import Bound
from ..._problem.constraints import Constraint
from ..._tensors import divide
from ..runtime.passes import ConstraintValue
from ..runtime.ranks import Ranks


@dataclass
class BatchValue:
    """What moves a constraint's multipliers: from all ranks if it is shared, else from this one."""

    constraint: Constraint
    value: Tensor
    count: Tensor | None = None  # of examples in each entry
    sums: Tensor | None = None  # of a `Bound`, like the next
    carried: Tensor | None = None
    index: Tensor | None = None  # of a constraint per example
    mean: Tensor | None = None  # the rule's m, with this value counted in
    estimate: Tensor | None = None  # of the multipliers, at this value
    held_out: bool = False  # whether the value is that of a held-out batch

    @functools.cached_property
    def examples(self) -> Tensor:
        """`count`; or without one, 1 for each entry but those of zero, which are absent."""
        return self.value.sign().abs_() if self.count is None else self.count

    def add_shift(self) -> None:
        """Add what tightening asks for, to the entries that are present."""
        self.constraint.check_audited(self.value, self.constraint.audited)
        if self.constraint.shift is not None:
            self.value = self.value + self.constraint.shift.to(self.value) * self.examples.sign()


def pooled(values: Sequence[Sequence[ConstraintValue]], ranks: Ranks) -> list[BatchValue]:
    """Pool each shared constraint, given its value on every micro-batch."""
    if ranks.size == 1 and all(len(parts) == 1 for parts in values):
        # The copy outlasts the update of x, of which the value may be a view.
        return [
            BatchValue(v.constraint, v.value.detach().clone(), v.count, carried=v.carried)
            for (v,) in values
        ]
    means = ranks.mean([torch.stack([*map(_sums, parts)]).sum(0) for parts in values])
    result = []
    for (first, *_), mean in zip(values, means, strict=True):
        constraint = first.constraint
        if isinstance(constraint.fn, Bound):
            sums = mean * ranks.size
            value, count, carried = constraint.fn.value(sums, constraint.earlier)
            result.append(BatchValue(constraint, value, count, sums, carried))
        else:
            counts = None if first.count is None else mean[1] * ranks.size
            result.append(BatchValue(constraint, divide(mean[0], mean[1]), counts))
    return result


def _sums(part: ConstraintValue) -> Tensor:
    if part.sums is not None:
        return part.sums.detach()
    count = torch.ones_like(part.value) if part.count is None else part.count
    return torch.stack((part.value.detach() * count, count))
