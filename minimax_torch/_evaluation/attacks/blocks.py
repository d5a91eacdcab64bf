"""Greedy search over a box's corners, in ever smaller blocks of features.

A model that was trained on noisy perturbations may be weakest against smooth ones, from which every
gradient leads away. This search finds them by the scores alone. It follows the parsimonious attack
(Moon, An and Song, 2019), with one sweep for each size of block.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from ..._adversary.norms import Region
from ..masking import is_costly, keeps_up
from ..search import Search
from .ascent import Ascent, ascend
from .climb import Climb, Move

IMAGE_CHANNELS = 4  # at most; a hidden layer has too many to cut up each of them
FIRST_CUTS = 2  # along each side of an image
# The later cuts; the share of the gradients' gain that the search must have matched by then; the
# share of the clean margin that must be gone.
SWEEPS = ((4, 0.6, 0.2), (8, 0.85, 0.4), (16, 1.01, 0.6))
WAVES = 16  # of a sweep, at most: more blocks than that go side by side
# Steps from its corner, and their size in radii. Larger ones would bring the noise back.
SHORT_STEPS, SHORT_SIZE, LONG_STEPS, LONG_SIZE = 8, 0.25, 30, 0.15


def block_attack(search: Search) -> None:
    """Search the corners, if the region is a box, and ascend from the worst one."""
    rows = search.remaining()
    if not len(rows) or not search.ball(rows).region.is_box:
        return
    # It begins with every feature lowered or every feature raised, whichever is worse.
    climb = Climb(search, rows, search.ball(rows).region.lower, plateaus=False)
    climb.run(rows, [[lambda region, _: region.upper]])

    def promising(share: float, progress: float) -> Tensor:
        return rows[keeps_up(search, climb.loss - search.clean.loss, share, progress)[rows]]

    if not is_costly(search):
        climb.run(rows, _sweep(search.point.shape[1:], FIRST_CUTS))
        for cuts, *needed in SWEEPS:
            if len(chosen := promising(*needed)):
                climb.run(chosen, _sweep(search.point.shape[1:], cuts))
    chosen = promising(*SWEEPS[-1][1:])
    short = Ascent(rows, None, SHORT_STEPS, climb.delta[rows], SHORT_SIZE)
    ascend(search, [short, Ascent(chosen, None, LONG_STEPS, climb.delta[chosen], LONG_SIZE)])


def _sweep(shape: torch.Size, cuts: int) -> list[list[Move]]:
    """Return waves that flip each of cuts^2 blocks in a channel. Those of a wave lie far apart."""
    moves: list[Move] = [functools.partial(_flip, block) for block in _blocks(shape, cuts)]
    return [moves[first::WAVES] for first in range(min(WAVES, len(moves)))]


def _flip(block: Tensor, region: Region, delta: Tensor) -> Tensor:
    raised = delta > (region.lower + region.upper) / 2
    return torch.where(raised ^ block.to(delta.device), region.upper, region.lower)


def _blocks(shape: torch.Size, cuts: int) -> Iterator[Tensor]:
    """Yield masks that tile one example: rectangles of a channel, or runs of features."""

    def parts(size: int, count: int) -> Tensor:
        return torch.arange(size, device="cpu") * count // size

    if len(shape) == 3 and shape[0] <= IMAGE_CHANNELS:
        channels, rows, columns = map(parts, shape, (shape[0], cuts, cuts))
        numbers = (channels[:, None, None] * cuts + rows[:, None]) * cuts + columns
    else:
        numbers = parts(shape.numel(), cuts**2).view(shape)
    return (numbers == number for number in numbers.unique())
