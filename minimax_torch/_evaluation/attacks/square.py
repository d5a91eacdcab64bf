"""Random search in windows, after the Square Attack (Andriushchenko et al., 2020).

It needs the model's scores only. A window is a square of an image, or a run of other features.
Under L2 and L1 it takes a step inside the window, where the paper moves mass between two windows.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from ..._adversary.norms import Region
from ..._tensors import example_dot
from ..masking import is_costly, keeps_up
from ..search import Search
from .climb import Climb, Move

# A step's size in radii. In a box it crosses to the other side; otherwise it is drawn at random.
ACROSS, SHORTEST, LONGEST = 2.0, 0.1, 0.8
# Queries; the waves that they go in; the windows' first and last share of the features; the
# share of the clean margin that must be gone. Together they are AutoAttack's 5,000 queries. Small
# windows seldom help, and seldom overlap, so more of them fit into a wave.
STAGES = (
    (40, 20, (0.4, 0.05), 0.0),
    (260, 26, (0.1, 0.02), 0.0),
    (1200, 40, (0.03, 0.005), 0.4),
    (3500, 50, (0.01, 0.002), 0.7),
)
COSTLY_STAGES = 2
QUERIES_PER_FEATURE = 15  # at most, in a stage: few features are soon exhausted
# The share of the gradients' gain that it must match to go on: where they are suspect, and else.
KEEPS_UP, FAR_AHEAD = 0.5, 1.75


def square_attack(search: Search) -> None:
    """Attack the examples with suspect gradients, and the rest unless blocks will search them."""
    suspect, clean = search.notes["suspect"], search.clean.loss
    rows = search.remaining()
    if search.ball(search.rows).region.is_box or is_costly(search):
        rows = search.rows[suspect]
    gain = search.notes["gain without gradients"]
    if not len(rows):
        return
    climb = Climb(search, rows, stripes(search, rows), plateaus=True)
    needed, shape = torch.where(suspect, KEEPS_UP, FAR_AHEAD), search.point.shape[1:]
    stages = STAGES[:COSTLY_STAGES] if is_costly(search) else STAGES
    for number, (queries, waves, shares, progress) in enumerate(stages):
        if number:
            rows = rows[keeps_up(search, gain, needed, progress)[rows]]
        if not len(rows):
            break
        queries = min(queries, QUERIES_PER_FEATURE * shape.numel())
        climb.run(rows, _waves(search, queries, waves, shares))
        gain[rows] = climb.loss[rows] - clean[rows]


def stripes(search: Search, rows: Tensor, number: int = 0) -> Tensor:
    """Return the paper's start: vertical stripes, to which convolutional networks are sensitive."""
    region, noise = search.ball(rows).region, search.noise(number)
    pattern = (noise[:, :, :1] if noise.ndim == 4 else noise).expand_as(region.inputs)
    return region.stepped(torch.zeros_like(region.inputs), pattern, 1.0)


def _waves(
    search: Search, queries: int, waves: int, shares: tuple[float, float]
) -> Iterator[list[Move]]:
    """Yield the moves. A window's share of the features falls geometrically between `shares`."""
    generator = torch.Generator("cpu").manual_seed(search.settings.seed + queries)
    for numbers in torch.arange(1, queries, device="cpu").chunk(waves):
        wave: list[Move] = []
        for number in numbers.tolist():
            share = shares[0] * (shares[1] / shares[0]) ** (number / queries)
            window = _window(search.point.shape[1:], share, generator)
            draw = float(torch.rand((), generator=generator, device="cpu"))
            wave.append(functools.partial(_step, window, SHORTEST * (LONGEST / SHORTEST) ** draw))
        yield wave


def _step(window: Tensor, size: float, region: Region, delta: Tensor) -> Tensor:
    window = window.to(delta).expand_as(delta)
    if region.is_box:  # where it has these signs already, try the opposite
        window, size = torch.where(example_dot(delta, window) > 0, -window, window), ACROSS
    return region.stepped(delta, window, size)


def _window(shape: torch.Size, share: float, generator: torch.Generator) -> Tensor:
    """Return a pattern that is zero outside a random window, with one sign for each channel."""

    def span(size: int, fraction: float) -> slice:
        width = max(1, round(size * fraction))
        offset = int(torch.randint(size - width + 1, (), generator=generator, device="cpu"))
        return slice(offset, offset + width)

    pattern = torch.zeros(shape, device="cpu")
    if len(shape) == 3:
        window = pattern[:, span(shape[1], share**0.5), span(shape[2], share**0.5)]
        signs: tuple[int, ...] = (shape[0], 1, 1)
    else:
        window = pattern.view(-1)[span(shape.numel(), share)]
        signs = window.shape
    window.copy_(2 * torch.randint(2, signs, generator=generator, device="cpu") - 1)
    # Unequal sizes break ties under L1, whose step goes to the largest entries.
    window.mul_(1 + torch.rand(window.shape, generator=generator, device="cpu") / 100)
    return pattern
