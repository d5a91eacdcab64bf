"""The base of the bounds on a model. One set of terms serves both training and an audit."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks, _statistics
from .._problem.bound import Bound
from ._outputs import Model, Outputs, clean_logits, counted


class Terms(NamedTuple):
    """What a bound averages. The examples run along the last dimension."""

    values: Tensor
    weights: Tensor  # of each example in each entry; a bound with one entry has one dimension


class Goal(NamedTuple):
    """What an attack on a bound seeks. By default that is any wrong class."""

    target: int | None = None  # this class
    loss: bool = False  # the highest cross-entropy


class Entry(NamedTuple):
    """One entry of a bound, measured on a whole split."""

    level: float
    lower: float
    upper: float
    examples: int


@dataclasses.dataclass(eq=False)
class ModelBound(Bound):
    """A bound on the mean of a quantity, in one entry or in several.

    A subclass gives `quantity` and `terms`. That is all that `add_constraint` and `audit` need.
    """

    bound: float
    clean: Model | None = None  # the model, if the bound is on clean inputs and not under attack

    quantity = "mean"  # its name in reports
    among = "examples"  # that it is taken among
    complement = False  # whether reports give one minus the level, as recall is of the misses
    exact = False  # whether its limits hold at any sample size
    classifies = True  # whether it needs a classifier with one label for each example
    grouped = False  # whether it needs each example's group

    @property
    def goal(self) -> Goal | None:
        """What breaks the bound; None if it is on clean inputs."""
        return Goal() if self.clean is None else None

    def terms(self, outputs: Outputs) -> Terms:
        """Return the terms at ``outputs.logits``, with the gradient that training should follow."""
        raise NotImplementedError

    def sums(self, outputs: Any) -> Tensor:
        if self.clean is not None:
            outputs = outputs._replace(logits=clean_logits(self.clean, outputs))
        return summed(self.terms(outputs))

    def entries(self, terms: Terms, risk: float) -> list[Entry]:
        """Measure each entry, in the order of the flattened value.

        Only one upper limit need be wrong for "all hold" to be, so each takes the whole risk. Any
        lower limit may claim that the bound fails, so they share it.
        """
        rows = terms.weights.reshape(-1, len(terms.values))
        return [self._entry(terms.values[row > 0], row[row > 0], risk, len(rows)) for row in rows]

    def _entry(self, values: Tensor, weights: Tensor, risk: float, entries: int) -> Entry:
        count = len(values)
        level = float(weights @ values / weights.sum())
        if count < 2 or not math.isfinite(level):
            return Entry(level, 0.0, math.inf, count)
        # The standard error of a ratio of sums, since an example may weigh as its tokens do.
        error = float((weights * (values - level)).std() * count**0.5 / weights.sum())
        lower = level - _statistics.normal_margin(error, risk / entries)
        return Entry(level, max(0.0, lower), level + _statistics.normal_margin(error, risk), count)

    def examples_to_settle(self, entry: Entry, risk: float, entries: int) -> int | None:
        """Return how many examples at this entry's level would decide it, if any number would."""
        limit = entry.upper if entry.level < self.bound else entry.lower
        margin, room = abs(limit - entry.level), abs(self.bound - entry.level)
        return _statistics.examples_by_square_root(entry.examples, margin, room)

    def fewest_examples(self, risk: float) -> int | None:
        """Return how many examples each entry needs to show the bound, even for a perfect model."""
        return 2

    def counts(self, labels: Tensor, groups: Tensor | None, classes: int) -> Tensor:
        """Return the examples in each entry, which are known before there is a model."""
        return counted(labels).sum()

    def entry_examples(self, number: int, names: Sequence[str] | None = None) -> str:
        """Return what to call the examples in an entry."""
        name = self.entry_name(number, names)
        return f"{self.among} of {name}" if name else self.among

    def entry_name(self, number: int, names: Sequence[str] | None = None) -> str:
        """Return what an entry stands for; nothing if there is only one."""
        return ""


class RateBound(ModelBound):
    """A bound on the share of examples for which something happens: its values are 0 or 1."""

    exact = True

    def _entry(self, values: Tensor, weights: Tensor, risk: float, entries: int) -> Entry:
        events, count = int(values.nan_to_num(1).sum()), len(values)  # a NaN counts against it
        lower = _statistics.rate_lower(events, count, risk / entries)
        upper = _statistics.rate_upper(events, count, risk)
        return Entry(events / count if count else math.nan, lower, upper, count)

    def examples_to_settle(self, entry: Entry, risk: float, entries: int) -> int | None:
        if entry.level > self.bound:
            return _statistics.examples_to_show(1 - entry.level, 1 - self.bound, risk / entries)
        return _statistics.examples_to_show(entry.level if entry.examples else 0, self.bound, risk)

    def fewest_examples(self, risk: float) -> int | None:
        return _statistics.examples_to_show(0.0, self.bound, risk)


def summed(terms: Terms) -> Tensor:
    """Return each entry's total and count."""
    weights = terms.weights.to(terms.values.dtype)
    return torch.stack(((weights * terms.values).sum(-1), weights.sum(-1)))


def checked_fraction(bound: float) -> float:
    """Return the bound, or raise unless it is a share."""
    if _checks.positive("bound", bound, or_zero=True) >= 1:
        raise ValueError(f"A bound on a rate is a fraction below 1, such as 0.13; got {bound!r}")
    return float(bound)
