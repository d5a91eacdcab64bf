"""Coordinate search: tries other values of each column alone, and then the best ones together.

A column is a category or one numeric feature.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ...search import Search
from ..ascent import Ascent, ascend
from .candidates import Candidates

LEVELS = 12  # the values that a number takes in one round, at most
MOST_CHANGES = 512  # in one round; of more, a random part is tried
MOST_NUMBERS = 256  # more, as in a picture, are left to the gradients where there are any
ROUNDS, QUICK_ROUNDS = 12, 2
RESTARTS, DRAWS = 4, 32  # each restart begins at the worst of so many random rows
STREAM = 100  # the first of the search's streams of noise that the draws use
# A last ascent, whose steps are too short to switch categories.
POLISH_STEPS, POLISH_SIZE = 15, 0.19


def coordinate_attack(search: Search, rounds: int = ROUNDS) -> None:
    """Search from each survivor's worst point."""
    rows = search.remaining()
    _climb(search, rows, search.delta(rows), rounds, 0)


def quick_coordinate_attack(search: Search) -> None:
    """Make that search's first rounds."""
    coordinate_attack(search, QUICK_ROUNDS)


def restarted_coordinate_attack(search: Search) -> None:
    """Search from random rows where not every move was tried, and let gradients finish."""
    rows = search.rows[~search.notes["settled"]]
    _restart(search, rows)
    rows = search.remaining(rows[search.had_gradient[rows]])
    if len(rows) and search.ball(rows).region.continuous.any():
        ascend(search, [Ascent(rows, None, POLISH_STEPS, search.delta(rows), POLISH_SIZE)])


def attack_without_gradients(search: Search) -> None:
    """Search the rows of a table that never gave a gradient, as under a forest."""
    if search.point.ndim == 2 and search.point.shape[1] <= MOST_CHANGES:
        rows = search.remaining(search.rows[~search.had_gradient])
        _climb(search, rows, search.delta(rows), ROUNDS, 0)
        _restart(search, rows)


def _restart(search: Search, rows: Tensor) -> None:
    for restart in range(1, RESTARTS + 1):
        rows = search.remaining(rows)
        if not len(rows) or not search.independent:
            return
        _climb(search, rows, _worst_draw(search, rows, restart), ROUNDS, restart)


def _worst_draw(search: Search, rows: Tensor, restart: int) -> Tensor:
    candidates = Candidates(search, rows)
    region = candidates.region

    def draw(number: int) -> Tensor:
        noise = search.noise(STREAM + DRAWS * restart + number)
        return candidates.flat(region.rounded(region.retract(region.scattered(1.5 * noise))))

    candidates.screen(DRAWS, lambda part: torch.stack([*map(draw, range(DRAWS)[part])]))
    return candidates.delta


def _climb(search: Search, rows: Tensor, start: Tensor, rounds: int, restart: int) -> None:
    """Make rounds from `start`, for each example while its loss rises."""
    generator = torch.Generator("cpu").manual_seed((search.settings.seed + restart) % 2**32)
    for _ in range(rounds):
        if not len(rows) or not search.independent:
            return
        candidates = Candidates(search, rows)
        before = _round(candidates, start, generator)
        candidates.record()
        goes_on = (candidates.loss > before) & search.unbroken(rows)
        rows, start = rows[goes_on], candidates.delta[goes_on]


def _round(candidates: Candidates, start: Tensor, generator: torch.Generator) -> Tensor:
    """Screen the neighbours of `start`, and return its own loss."""
    region = candidates.region
    start = candidates.flat(region.rounded(region.shrink(start.view(region.inputs.shape))))
    (before,) = candidates.screen(1, lambda _: start[None])
    changes = _Changes(candidates, generator)
    if not len(changes.positions):
        return before
    columns, count = changes.columns, len(changes.columns)

    # Where changes compete for a budget, those that are worth least make room.
    worth = torch.zeros_like(start)
    if candidates.budgeted:
        undone = candidates.screen(count, lambda part: changes.undone(start, part))
        worth = _ranks(-undone)[columns].T

    def alone(part: slice) -> Tensor:
        deltas, touched = changes.applied(start, part)
        return candidates.fitted(deltas, torch.where(touched, count, worth))

    losses = candidates.screen(len(changes.positions), alone)
    best, wanted = changes.best(losses)
    helps, ranks = (best > before)[columns].T, _ranks(best)[columns].T
    helpful = (best > before).sum(0)
    # The best 2, 3, 4, 6, 9, ... columns together, as if their gains added up.
    sizes = [2]
    while sizes[-1] < helpful.max():
        sizes.append(sizes[-1] * 3 // 2)
    smaller, larger = (ranks.new_tensor(s)[:, None, None] for s in ([1, *sizes[:-1]], sizes))

    def together(part: slice) -> Tensor:
        touched = helps & (ranks >= count - larger[part])
        deltas = torch.where(touched, wanted, start).where(
            helpful[:, None] > smaller[part], math.nan
        )
        return candidates.fitted(deltas, torch.where(touched, count + ranks, worth))

    candidates.screen(len(sizes), together)
    return before


def _ranks(values: Tensor) -> Tensor:
    """Return each entry's place along the first dimension, from 0 for the least."""
    return values.argsort(dim=0, stable=True).argsort(0)


class _Changes:
    """The single changes of one round. Each sets one feature, and clears the rest of its column.

    A column is numbered by its first feature. A change to zero gives it its clean value back.
    """

    def __init__(self, candidates: Candidates, generator: torch.Generator) -> None:
        region, flat = candidates.region, candidates.flat
        lower, upper, unit = flat(region.ball.lower), flat(region.ball.upper), flat(region.unit)
        features = torch.arange(lower.shape[1], device=lower.device)
        self.columns, self.leaving = features.clone(), torch.zeros_like(lower)

        # Evenly spaced values, with both ends. Those in between shift from round to round.
        shift = float(torch.rand((), generator=generator, device="cpu")) - 0.5
        levels = torch.arange(LEVELS, device=lower.device).to(lower.dtype)[:, None, None]
        spacing = (upper - lower) / (LEVELS - 1)
        between = (levels > 0) & (levels < LEVELS - 1) & (spacing > unit)
        values = lower + (levels + shift * between) * spacing.maximum(unit)
        values = torch.where(unit > 0, (values / unit).round() * unit, values.minimum(upper))
        values = values.where((values != 0) & (values <= upper + unit / 2), math.nan)
        had_gradient = candidates.search.had_gradient[candidates.rows]
        many = (upper > lower).sum(1) > MOST_NUMBERS
        values = values.masked_fill((had_gradient & many)[:, None], math.nan)
        if region.switches is not None:
            positions, real, _ = region.switches.groups
            self.columns[positions[real]] = positions[:, :1].expand_as(positions)[real]
            self.leaving = region.switches.lower
            values[0] = region.switches.upper.where(region.switches.upper > 0, values[0])
        movable = torch.isin(features, self.columns[~values.isnan().flatten(0, 1).all(0)])
        clean = torch.zeros_like(lower).where(movable, math.nan)
        values = torch.cat((clean[None], values)).transpose(1, 2).flatten(0, 1)

        order = torch.randperm(len(values), generator=generator, device="cpu").to(lower.device)
        kept = order[~values[order].isnan().all(1)][:MOST_CHANGES]
        self.positions, self.values = kept % len(features), values[kept]  # a value for each example

    def undone(self, start: Tensor, part: slice) -> Tensor:
        """Return `start` without each of these columns' changes; NaN where it has none."""
        numbers = torch.arange(len(self.columns), device=start.device)[part]
        return _if_other(start.masked_fill(self.columns == numbers[:, None, None], 0), start)

    def applied(self, start: Tensor, part: slice) -> tuple[Tensor, Tensor]:
        """Return `start` after each of these changes, and the features of their columns."""
        positions, values = self.positions[part, None, None], self.values[part, :, None]
        touched = self.columns == self.columns[positions]
        deltas = torch.where(touched, self.leaving * (values != 0), start)
        deltas = deltas.scatter_add(2, positions.expand_as(values), values)
        return _if_other(deltas, start), touched

    def best(self, losses: Tensor) -> tuple[Tensor, Tensor]:
        """Return each column's highest loss, and the perturbation with all their best changes."""
        own = self.columns[self.positions][:, None].expand_as(losses)
        highest = losses.new_full(self.leaving.T.shape, -math.inf).scatter_reduce(
            0, own, losses, "amax"
        )
        numbers = torch.arange(len(losses), device=own.device)[:, None].expand_as(own)
        winners = numbers.where((losses == highest.gather(0, own)) & (losses > -math.inf), -1)
        chosen = torch.full_like(highest, -1, dtype=torch.long).scatter_reduce(
            0, own, winners, "amax"
        )
        values = self.values.gather(0, chosen.clamp(min=0)).where(chosen >= 0, 0.0)
        wanted = self.leaving * (values != 0)[self.columns].T
        return highest, wanted.scatter_add(1, self.positions[chosen].T, values.T)


def _if_other(deltas: Tensor, start: Tensor) -> Tensor:
    return deltas.masked_fill((deltas == start).all(-1, keepdim=True), math.nan)
