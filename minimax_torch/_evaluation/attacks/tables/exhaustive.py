"""Tries every combination of categories and whole numbers, where they are few enough."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ...._adversary.tables.region import SLACK
from ...search import Search
from ...tasks import Classification
from .candidates import Candidates

# The most moves that every survivor faces; and that one faces with half of its logit margin gone.
FOR_ALL, FOR_CLOSE, CLOSE = 5000, 50_000, 0.5
MOST_ENTRIES = 2**24  # in the list of moves


def exhaustive_attack(search: Search) -> None:
    """Try all moves, with continuous features at their worst so far. Note who is `settled`."""
    search.notes["settled"] = torch.zeros_like(search.had_gradient)
    rows = search.remaining()
    if not len(rows) or not search.independent:
        return
    moves = _moves(Candidates(search, rows), FOR_ALL if search.settings.random else FOR_CLOSE)
    if moves is None:
        return
    if len(moves) > FOR_ALL:
        if not isinstance(search.task, Classification):
            return
        rows = rows[(search.loss >= (1 - CLOSE) * search.clean.loss)[rows]]
    for part in moves.split(FOR_ALL):
        rows = search.remaining(rows)
        if not len(rows):
            return
        _try(Candidates(search, rows), part)
    continuous = search.ball(rows).region.continuous
    search.notes["settled"][rows] = ~continuous.reshape(len(rows), -1).any(1)


def _try(candidates: Candidates, moves: Tensor) -> None:
    region, flat = candidates.region, candidates.flat
    continuous, switches = flat(region.continuous), region.switches
    held = flat(candidates.search.delta(candidates.rows)) * continuous
    mixed = bool(continuous.any())
    # Half a unit of room tells a move that is possible from one that is not, despite rounding.
    slack = flat(region.unit if switches is None else switches.unit) / 2
    lower, upper = flat(region.lower) - slack, flat(region.upper) + slack

    def build(numbers: slice) -> Tensor:
        deltas = moves[numbers, None].expand(-1, len(held), -1)
        possible = ((deltas >= lower) & (deltas <= upper)).all(-1, keepdim=True)
        if switches is not None:
            deltas = deltas + switches.leaving(moves[numbers])
        if not region.ball.is_box:
            scaled = (deltas.unflatten(-1, candidates.shape) * region.inverse).unbind()
            sizes = torch.stack([flat(region.own_norm(part)).amax(1) for part in scaled])
            possible = possible & (sizes[..., None] <= 1 + SLACK)
        deltas = torch.where(possible, deltas + held, math.nan)
        return candidates.fitted(deltas, ~continuous) if mixed else deltas

    candidates.screen(len(moves), build, repair=mixed)
    candidates.record()


def _moves(candidates: Candidates, most: int) -> Tensor | None:
    """List the moves that are open to any of the examples, or return None if there are more.

    A move holds the changes of the whole numbers, and a unit at each category that it switches to.
    """
    region, flat, switches = candidates.region, candidates.flat, candidates.region.switches
    unit, features = flat(region.unit)[0], candidates.shape.numel()
    lowest, highest = flat(region.ball.lower).amin(0), flat(region.ball.upper).amax(0)
    widest = (torch.zeros_like(region.inputs) + region.eps).amax(0)
    most = min(most, MOST_ENTRIES // features)

    def joined(moves: Tensor, positions: Tensor, changes: Tensor) -> Tensor:
        """Return each move with each of these changes."""
        options = moves.new_zeros(len(changes), features).scatter(
            1, positions[:, None], changes[:, None]
        )
        return (moves[:, None] + options).flatten(0, 1)

    numbers = unit.new_zeros(1, features)
    for position in ((unit > 0) & (highest > lowest)).nonzero()[:, 0]:
        first, last = (round(float(end[position] / unit[position])) for end in (lowest, highest))
        if len(numbers) * (last - first + 1) * features > MOST_ENTRIES:
            return None
        changes = torch.arange(first, last + 1, device=unit.device) * unit[position]
        numbers = joined(numbers, position.expand(len(changes)), changes)
        shaped = numbers.unflatten(1, candidates.shape)
        ball = type(region.ball)(widest, shaped, None, region.per_token)
        numbers = numbers[ball.size(shaped).flatten() <= 1 + SLACK]
        if len(numbers) > most:
            return None
    if switches is None:
        return numbers
    moves, switched = numbers, torch.zeros_like(numbers[:, 0])
    for positions, allowed in zip(switches.groups.positions, switches.allowed.any(0), strict=True):
        targets, may_switch = positions[allowed], switched < switches.groups.max_switches
        if len(moves) + int(may_switch.sum()) * len(targets) > most:
            return None
        moves = torch.cat((moves, joined(moves[may_switch], targets, switches.unit[targets])))
        switched = torch.cat((switched, switched[may_switch].repeat_interleave(len(targets)) + 1))
    return moves
