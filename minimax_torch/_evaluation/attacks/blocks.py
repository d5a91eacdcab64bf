"""Greedy search over a box's corners, in ever smaller blocks of features.

A model that was trained on noisy perturbations may be weakest against smooth ones, from which every
gradient leads away. This search finds them by the scores alone. It follows the parsimonious attack
(Moon, An and Song, 2019), with one sweep for each size of block.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..._tensors import per_example
from ..masking import is_costly, keeps_up
from ..search import Search
from .ascent import ascend

IMAGE_CHANNELS = 4  # at most; a hidden layer has too many to cut up each of them
FIRST_CUTS = 2  # along each side of an image
# The later cuts; the share of the gradients' gain that the search must have matched by then; the
# share of the clean margin that must be gone.
SWEEPS = ((4, 0.6, 0.2), (8, 0.85, 0.4), (16, 1.01, 0.6))
# Steps from its corner, and their size in radii. Larger ones would bring the noise back.
SHORT_STEPS, SHORT_SIZE, LONG_STEPS, LONG_SIZE = 8, 0.25, 30, 0.15


def block_attack(search: Search) -> None:
    """Search the corners, if the region is a box, and ascend from the worst one."""
    rows = search.remaining()
    if not len(rows) or not search.ball(rows).region.is_box:
        return
    blocks = BlockSearch(search, rows)

    def promising(share: float, progress: float) -> Tensor:
        return rows[keeps_up(search, blocks.loss - search.clean.loss, share, progress)[rows]]

    if not is_costly(search):
        blocks.sweep(rows, FIRST_CUTS)
        for cuts, *needed in SWEEPS:
            blocks.sweep(promising(*needed), cuts)
    blocks.ascend(search.remaining(rows), SHORT_STEPS, SHORT_SIZE)
    blocks.ascend(promising(*SWEEPS[-1][1:]), LONG_STEPS, LONG_SIZE)


class BlockSearch:
    """Each example's worst corner so far, and its loss."""

    def __init__(self, search: Search, rows: Tensor) -> None:
        """Begin with every feature lowered or every feature raised, whichever is worse."""
        self.search = search
        self.raised = torch.zeros_like(search.point, dtype=torch.bool)
        self.loss = torch.full_like(search.loss, -math.inf)
        self._try(rows, self.raised[rows])
        self._try(rows, torch.ones_like(self.raised[rows]))

    def ascend(self, rows: Tensor, steps: int, step_size: float) -> None:
        """Follow the gradient from these examples' corners."""
        if len(rows):
            region = self.search.ball(rows).region
            corner = torch.where(self.raised[rows], region.upper, region.lower)
            ascend(self.search, rows, None, steps, corner, step_size)

    def sweep(self, rows: Tensor, cuts: int) -> None:
        """Flip each block to the ball's other side, with cuts^2 of them in a channel."""
        if not len(rows):  # as in most later sweeps
            return
        for block in _blocks(self.raised.shape[1:], cuts):
            rows = self.search.remaining(rows)
            if not len(rows):
                break
            self._try(rows, self.raised[rows] ^ block.to(rows.device))

    def _try(self, rows: Tensor, raised: Tensor) -> None:
        search, ball = self.search, self.search.ball(rows)
        ball.delta = torch.where(raised, ball.region.upper, ball.region.lower)
        outcome = search.query(rows, ball)
        if not search.settings.constraints:  # which a corner need not obey
            search.record(rows, outcome, None)
        better = per_example(outcome.loss > self.loss[rows], raised)
        self.raised[rows] = torch.where(better, raised, self.raised[rows])
        self.loss[rows] = self.loss[rows].fmax(outcome.loss)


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
