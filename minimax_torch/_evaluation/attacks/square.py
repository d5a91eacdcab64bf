"""Random search in windows, after the Square Attack (Andriushchenko et al., 2020).

It needs the model's scores only. A window is a square of an image, or a run of other features.
Under L2 and L1 it takes a step inside the window, where the paper moves mass between two windows.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._tensors import example_dot, per_example
from ..masking import is_costly, keeps_up
from ..search import Search

# A step's size in radii. In a box it crosses to the other side; otherwise it is drawn at random.
ACROSS, SHORTEST, LONGEST = 2.0, 0.1, 0.8
# Queries; the windows' first and last share of the features; the share of the clean margin that
# must be gone. Together they are AutoAttack's 5,000 queries.
STAGES = (
    (40, (0.4, 0.05), 0.0),
    (260, (0.1, 0.02), 0.0),
    (1200, (0.03, 0.005), 0.4),
    (3500, (0.01, 0.002), 0.7),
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
    delta, needed = stripes(search, rows), torch.where(suspect, KEEPS_UP, FAR_AHEAD)
    stages = STAGES[:COSTLY_STAGES] if is_costly(search) else STAGES
    for number, (queries, shares, progress) in enumerate(stages):
        if number:
            goes_on = keeps_up(search, gain, needed, progress)[rows]
            rows, delta = rows[goes_on], delta[goes_on]
        if not len(rows):
            break
        queries = min(queries, QUERIES_PER_FEATURE * delta[0].numel())
        highest, delta = _search_windows(search, rows, delta, queries, shares)
        gain[rows] = highest - clean[rows]


def stripes(search: Search, rows: Tensor, number: int = 0) -> Tensor:
    """Return the paper's start: vertical stripes, to which convolutional networks are sensitive."""
    region, noise = search.ball(rows).region, search.noise(number)
    pattern = (noise[:, :, :1] if noise.ndim == 4 else noise).expand_as(region.inputs)
    return region.stepped(torch.zeros_like(region.inputs), pattern, 1.0)


def _search_windows(
    search: Search, rows: Tensor, start: Tensor, queries: int, shares: tuple[float, float]
) -> tuple[Tensor, Tensor]:
    """Return each row's highest loss and its perturbation. Broken examples leave at once.

    The window's share of the features falls geometrically from one of `shares` to the other.
    """
    generator = torch.Generator("cpu").manual_seed(search.settings.seed + queries)
    best, highest = start.clone(), torch.full_like(search.loss[rows], -math.inf)
    live = torch.arange(len(rows), device=rows.device)  # positions in `rows`
    ball = search.ball(rows)
    update = search.constrained(rows, ball)
    for number in range(queries):
        ball.delta = delta = best[live]
        if number:
            share = shares[0] * (shares[1] / shares[0]) ** (number / queries)
            window = _window(delta.shape[1:], share, generator).to(delta).expand_as(delta)
            draw = float(torch.rand((), generator=generator, device="cpu"))
            size = SHORTEST * (LONGEST / SHORTEST) ** draw
            if ball.region.is_box:  # where it has these signs already, try the opposite
                window = torch.where(example_dot(delta, window) > 0, -window, window)
                size = ACROSS
            ball.delta = ball.region.stepped(delta, window, size)
        if update:
            update.start(ball.delta)
        outcome = search.query(rows[live], ball)
        search.record(rows[live], outcome, update)
        better = outcome.loss >= highest[live]  # moving on a plateau may lead off it
        highest[live] = torch.where(better, outcome.loss, highest[live])
        best[live] = torch.where(per_example(better, delta), ball.delta, delta)
        unbroken = search.unbroken(rows[live])
        if not unbroken.any():
            break
        if not unbroken.all():
            live = live[unbroken]
            ball = search.ball(rows[live])
            update = search.constrained(rows[live], ball)
    return highest, best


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
