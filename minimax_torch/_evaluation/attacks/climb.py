"""Hill climbing by the model's scores alone, with several moves in each call.

The moves of a wave all start from one point. Those that raise the loss are then made together, as
if their gains added up, and the next wave's call tells whether they did. With one move in a wave,
this is the plain greedy search.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import torch
from torch import Tensor

from ..._adversary.norms import Region
from ..._tensors import per_example
from ..search import Search

Move = Callable[[Region, Tensor], Tensor]  # from one perturbation to the next
HELD = 4  # batches of candidates at a time


class Climb:
    """Each example's worst perturbation so far, `delta`, and its `loss`."""

    def __init__(self, search: Search, rows: Tensor, start: Tensor, plateaus: bool) -> None:
        """With `plateaus`, a move that leaves the loss as it is counts too."""
        self.search, self._plateaus = search, plateaus
        self.delta = start.new_zeros(search.point.shape).index_put((rows,), start)
        self.loss = torch.full_like(search.loss, -math.inf)
        # Where the next wave starts: at `delta`, unless it is a point that has yet to be tried.
        self._next = self.delta.clone()
        self._untried = torch.ones_like(search.rows, dtype=torch.bool)

    def run(self, rows: Tensor, waves: Iterable[Sequence[Move]]) -> None:
        """Try the moves on these examples. Broken ones leave after each wave."""
        for wave in waves:
            rows = self.search.remaining(rows)
            if not len(rows):
                return
            self._wave(rows, wave)
        rows = self.search.remaining(rows[self._untried[rows]])
        if len(rows):
            self._wave(rows, ())

    def _wave(self, rows: Tensor, moves: Sequence[Move]) -> None:
        search, start, before = self.search, self._next[rows], self.delta[rows]
        region, untried = search.ball(rows).region, self._untried[rows]
        candidates = [(rows[untried], start[untried])] if untried.any() else []
        checks, earlier = len(candidates), self.loss[rows]
        moved = ((rows, move(region, start)) for move in moves)
        tried = self._tried(itertools.chain(candidates, moved), len(rows))
        at_start = earlier.clone()
        if checks:
            at_start[untried] = next(tried)[1]
        change, helpful = torch.zeros_like(start), torch.zeros_like(rows)
        for delta, loss in tried:
            helps = loss > at_start
            change += torch.where(per_example(helps, delta), delta - start, 0)
            helpful += helps
        # If the last wave's gains did not add up, this one's go to the point before it.
        failed = at_start < earlier
        untried = (helpful > 1) | (failed & (helpful > 0))
        self._next[rows], self._untried[rows] = self.delta[rows], untried
        if untried.any():
            together = region.retract(start.where(~per_example(failed, start), before) + change)
            self._next[rows[untried]] = together[untried]

    def _tried(
        self, candidates: Iterator[tuple[Tensor, Tensor]], size: int
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield each candidate, made feasible, with its loss, and keep the worst ones.

        A candidate is its rows, of which there are up to `size`, and their perturbations.
        """
        search = self.search
        while held := list(itertools.islice(candidates, HELD * search.batch_size // size)):
            requests, made = [], []
            for rows, delta in held:
                ball = search.ball(rows)
                ball.delta = delta
                if update := search.constrained(rows, ball):
                    update.start(delta)
                requests.append(search.request(rows, ball))
                made.append((rows, ball.delta, update.feasible if update else None))
            outcomes = search.side_by_side(requests)
            for (rows, delta, feasible), outcome in zip(made, outcomes, strict=True):
                search.record(rows, outcome, feasible)
                loss, highest = outcome.loss, self.loss[rows]
                better = loss >= highest if self._plateaus else loss > highest
                self.loss[rows] = torch.where(better, loss, highest)
                self.delta[rows] = torch.where(per_example(better, delta), delta, self.delta[rows])
                yield delta, loss
