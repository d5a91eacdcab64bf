"""Tries many perturbations of each example side by side, and keeps the worst."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...._adversary.norms import Region
from ...._adversary.tables.region import SLACK, TableRegion
from ...search import Search, query

MOST_ROWS, MOST_ENTRIES = 4096, 2**19  # in one call, unless the batch or `batch_size` rules
BISECTIONS = 12  # of how much of the earlier changes must make room for a new one

# Given a slice of the candidates' numbers, it returns them: (candidates, examples, features).
Build = Callable[[slice], Tensor]


class Candidates:
    """Some examples' region, with flat features, and the worst candidate of each so far."""

    def __init__(self, search: Search, rows: Tensor) -> None:
        self.search, self.rows = search, rows
        ball = search.ball(rows)
        self.region = _as_table(ball.region)
        self.shape = ball.inputs.shape[1:]
        self.update = search.constrained(rows, ball)
        self.delta = self.flat(torch.zeros_like(ball.inputs))
        self.loss = torch.full_like(search.loss[rows], -math.inf)

    def flat(self, tensor: Tensor) -> Tensor:
        """Return a tensor that broadcasts against the batch as (examples, features)."""
        return tensor.expand_as(self.region.inputs).reshape(len(self.rows), -1)

    def screen(self, count: int, build: Build, repair: bool = True) -> Tensor:
        """Return the losses of `count` candidates for each example; -inf where there is none.

        A candidate that holds NaN is left out. One that breaks a domain constraint is too, unless
        `repair` finds a feasible point near it.
        """
        per_call = max(1, min(MOST_ROWS, MOST_ENTRIES // self.shape.numel()) // len(self.rows))
        everyone, found = torch.arange(len(self.rows), device=self.rows.device), []
        for first in range(0, count, per_call):
            deltas = build(slice(first, min(first + per_call, count)))
            if self.update is not None:
                deltas = self._feasible(deltas, repair)
            found.append(self._losses(deltas))
            loss, best = found[-1].max(0)
            better = loss > self.loss
            self.delta = torch.where(better[:, None], deltas[best, everyone], self.delta)
            self.loss = torch.where(better, loss, self.loss)
        return torch.cat(found)

    def record(self) -> None:
        """Hand the worst candidates to the search. Only this counts, and it checks them anew."""
        ball = self.search.ball(self.rows)
        ball.delta = delta = ball.region.shrink(self.delta.view(ball.inputs.shape))
        if update := self.search.constrained(self.rows, ball):
            update.start(delta)
        outcome = self.search.query(self.rows, ball)
        self.search.record(self.rows, outcome, update.feasible if update else None)

    @property
    def budgeted(self) -> bool:
        """Whether one change can use up what another needs."""
        switches = self.region.switches
        return not self.region.ball.is_box or (switches is not None and switches.limited)

    def fitted(self, deltas: Tensor, priority: Tensor) -> Tensor:
        """Bring candidates into the region, by undoing the changes of least `priority` first.

        A priority is a whole number from 0 up, for each entry; those of one category are equal.
        """
        if not self.budgeted:
            return deltas
        region = _as_table(self.search.ball(self.rows.repeat(len(deltas))).region)
        missing = deltas.isnan().any(-1, keepdim=True)
        priority = priority.expand_as(deltas).reshape(region.inputs.shape).to(deltas.dtype)
        wanted = deltas.nan_to_num(0).reshape(region.inputs.shape)
        result = wanted * region.numeric
        if not region.ball.is_box:
            result = _within_ball(region, result, priority)
        if region.switches is not None:
            result = result + region.switches.best(wanted.sign() * (1 + priority))
        return result.view(deltas.shape).masked_fill(missing, math.nan)

    def _losses(self, deltas: Tensor) -> Tensor:
        losses = self.loss.new_full(deltas.shape[:2], -math.inf)
        numbers, examples = (~deltas.sum(-1).isnan()).nonzero().unbind(1)
        if len(examples):
            batch = self.search.batch[self.rows[examples]]
            points = batch.inputs + deltas[numbers, examples].view(batch.inputs.shape)
            found = query(batch, self.search.settings, self._bounded(points, batch.inputs)).loss
            # A NaN logit counts as a wrong answer.
            losses[numbers, examples] = found.nan_to_num(math.inf).to(losses.dtype)
        return losses

    def _bounded(self, points: Tensor, inputs: Tensor) -> Tensor:
        """Take back what rounding has added beyond the bounds."""
        if self.region.bounds is not None:
            low, high = self.region.bounds
            points = points.clamp(inputs.clamp(max=low), inputs.clamp(min=high))
        return points.to(inputs.dtype)

    def _feasible(self, deltas: Tensor, repair: bool) -> Tensor:
        assert self.update is not None
        search, rows = self.search, self.rows.repeat(len(deltas))
        inputs = search.batch.inputs[rows]
        given = deltas.reshape(inputs.shape)
        with torch.no_grad():
            points = self._bounded(inputs + given.nan_to_num(0), inputs)
            values, _ = search.settings.constraints(inputs, points)
        excess = self.update.linear.excess(values.unflatten(0, deltas.shape[:2]))
        broken = ~(excess <= 0).all(-1) & ~deltas.sum(-1).isnan()
        deltas = deltas.masked_fill(broken[..., None], math.nan)
        if repair and broken.any():
            ball = search.ball(rows[broken.flatten()])
            update = search.constrained(rows[broken.flatten()], ball)
            assert update is not None
            update.start(given[broken.flatten()])
            repaired = ball.region.rounded(ball.delta).reshape(len(ball), -1)
            deltas[broken] = repaired.where(update.feasible[:, None], math.nan)
        return deltas


def _as_table(region: Region) -> TableRegion:
    if isinstance(region, TableRegion):
        return region
    return TableRegion(region, torch.zeros_like(region.inputs[0]), None)


def _within_ball(region: TableRegion, numbers: Tensor, priority: Tensor) -> Tensor:
    """Scale the changes of low priority down, one after the other, until the rest fit."""

    def cut(level: Tensor) -> Tensor:
        return numbers * (priority + 1 - level).clamp(0, 1)

    def fits(level: Tensor) -> Tensor:
        return region.own_norm(cut(level) * region.inverse) <= 1 + SLACK

    low = torch.zeros_like(region.own_norm(numbers))
    high = torch.where(fits(low), low, priority.max() + 1)
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        inside = fits(middle)
        low, high = torch.where(inside, low, middle), torch.where(inside, middle, high)
    # Whole numbers are rounded from the other end, or the last error would cost a whole unit.
    generous = torch.where(region.unit > 0, region.rounded(cut(low), towards_zero=True), cut(high))
    inside = region.own_norm(generous * region.inverse) <= 1 + SLACK
    return torch.where(inside, generous, region.rounded(cut(high), towards_zero=True))
