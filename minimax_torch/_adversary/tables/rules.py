"""A `Perturbation`'s arguments for tables: checked once, and applied to each batch's region."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ... import _checks
from ..limits import Bound, as_limit, check_broadcast, checked_pair, everywhere
from ..norms.base import Limit, Region
from .region import SLACK, TableRegion
from .switches import TOLERANCE, Groups, Switches

ROUNDING = 4  # the error that a normalized value may have, in units of the last place


class TableRules:
    """The arguments `integer`, `direction`, `one_hot`, `max_switches` and `changes`."""

    def __init__(
        self,
        integer: Bound | None,
        direction: Bound | None,
        one_hot: Sequence[Sequence[int]] | None,
        max_switches: int | None,
        changes: tuple[Bound, Bound] | None,
    ) -> None:
        self.integer = _per_feature("integer", integer, (0, 1), "True or False") > 0
        self.direction = _per_feature("direction", direction, (-1, 0, 1), "1, -1 or 0")
        self.changes = (
            (-math.inf, math.inf) if changes is None else checked_pair("changes", changes)
        )
        if not everywhere((self.changes[0] <= 0) & (self.changes[1] >= 0)):
            raise ValueError(f"changes must be (low, high) with low <= 0 <= high, got {changes!r}")
        self.one_hot = [] if one_hot is None else _checked_groups(one_hot)
        self.max_switches = len(self.one_hot)
        if max_switches is not None:
            if not self.one_hot:
                raise ValueError("max_switches counts switched categories, so it needs one_hot.")
            given = _checks.count("max_switches", max_switches, least=0)
            self.max_switches = min(given, len(self.one_hot))
        self.discrete = bool(self.one_hot) or bool(self.integer.any())

    def cast(self, like: Tensor, mean: Limit, std: Limit) -> CastRules:
        """Return the rules for batches like this one, whose `mean` and `std` are on the host."""
        check_broadcast("integer", self.integer, like.shape)
        check_broadcast("direction", self.direction, like.shape)
        for limit in self.changes:
            check_broadcast("changes", limit, like.shape)
        ones = torch.ones(like.shape[1:], dtype=torch.float64, device="cpu")
        unit, numeric, groups = ones / std, ones.clone(), None
        least = (ones * self.changes[0]).masked_fill(self.direction > 0, 0) * unit
        most = (ones * self.changes[1]).masked_fill(self.direction < 0, 0) * unit
        if self.one_hot:
            groups = self._groups(like)
            numeric[list(itertools.chain(*self.one_hot))] = 0
        step = unit * self.integer * numeric
        tensors = (t.to(like) for t in (least, most, unit, step, numeric, ones * mean))
        return CastRules(self.discrete, groups, *tensors)

    def _groups(self, like: Tensor) -> Groups:
        last = max(map(max, self.one_hot))
        if like.ndim != 2 or last >= like.shape[1]:
            raise ValueError(
                f"one_hot names the position {last}, so it needs a batch of shape (examples, "
                f"features) with at least {last + 1} features, got {tuple(like.shape)}."
            )
        width = max(map(len, self.one_hot))
        padded = [group + [-1] * (width - len(group)) for group in self.one_hot]
        positions = torch.tensor(padded, device=like.device)
        return Groups(positions.clamp(min=0), positions >= 0, self.max_switches)


class CastRules(NamedTuple):
    """The rules on a batch's device. Each tensor has one example's shape, and the inputs' units."""

    discrete: bool
    groups: Groups | None
    least: Tensor  # change
    most: Tensor
    unit: Tensor  # a raw 1
    step: Tensor  # the same for whole numbers, and zero for the other features
    numeric: Tensor  # 0 for the features of categories, and else 1
    mean: Tensor  # raw

    def applied(self, ball: Region, mask: Tensor | None) -> Region:
        """Return the part of a ball that keeps to the rules. Its eps must be 0 for categories."""
        ball.lower, ball.upper = ball.lower.maximum(self.least), ball.upper.minimum(self.most)
        if not self.discrete:
            return ball
        raw = ball.inputs / self.unit + self.mean
        ball.lower, ball.upper = (
            -self._whole(-ball.lower, ball, raw),
            self._whole(ball.upper, ball, raw),
        )
        if self.groups is None:
            return TableRegion(ball, self.step, None)
        least, most = self.least.expand_as(raw), self.most.expand_as(raw)
        if ball.bounds is not None:
            least = least.maximum(ball.bounds[0] - ball.inputs)
            most = most.minimum(ball.bounds[1] - ball.inputs)
        rises, falls = most >= (1 - TOLERANCE) * self.unit, -least >= (1 - TOLERANCE) * self.unit
        if mask is not None:
            rises, falls = rises & mask, falls & mask
        return TableRegion(ball, self.step, Switches(self.groups, raw, self.unit, rises, falls))

    def _whole(self, room: Tensor, ball: Region, raw: Tensor) -> Tensor:
        """Round the room of whole numbers down, but not for an error of floating point alone."""
        counts = room / self.unit
        error = ROUNDING * torch.finfo(raw.dtype).eps * (raw.abs() + self.mean.abs() + counts)
        counts = (counts + error.clamp(max=0.25)).minimum(ball.eps / self.unit * (1 + SLACK / 2))
        return torch.where(self.step > 0, counts.floor() * self.unit, room)


def _per_feature(name: str, value: Bound | None, allowed: Sequence[int], words: str) -> Tensor:
    values = torch.as_tensor(as_limit(name, 0 if value is None else value), device="cpu")
    if not set(values.unique().tolist()) <= set(allowed):
        raise ValueError(f"{name} must be {words} for each feature, got {value!r}")
    return values


def _checked_groups(one_hot: Any) -> list[list[int]]:
    try:
        groups = [list(map(operator.index, group)) for group in one_hot]
    except TypeError:
        raise ValueError(
            "one_hot must hold a list of feature positions for each category, as in "
            f"[[2, 3, 4], [5, 6]], got {one_hot!r}"
        ) from None
    if any(len(group) < 2 for group in groups):
        raise ValueError(
            "Each list in one_hot needs at least two positions. For a single column of 0 and 1, "
            "use integer= with an eps of 1 and bounds of 0 and 1."
        )
    positions = list(itertools.chain(*groups))
    if len(set(positions)) < len(positions) or any(position < 0 for position in positions):
        raise ValueError(f"one_hot's positions must be >= 0 and occur once each, got {one_hot!r}")
    return groups
