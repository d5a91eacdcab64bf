"""Random search in windows, after the Square Attack (Andriushchenko et al., 2020).

It needs the model's scores only. A window is a square of an image, or a run of other features.
Under L2 and L1 it takes a step inside the window, where the paper moves mass between two windows.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._tensors import example_dot, per_example
from ..search import Search

# A step's length in radii. Under L-infinity it crosses the ball; otherwise it is drawn at random.
ACROSS, SHORTEST, LONGEST = 2.0, 0.1, 0.8


def stripes(search: Search, rows: Tensor, number: int = 0) -> Tensor:
    """Return the paper's start: vertical stripes, to which convolutional networks are sensitive."""
    region, noise = search.ball(rows).region, search.noise(number)
    pattern = (noise[:, :, :1] if noise.ndim == 4 else noise).expand_as(region.inputs)
    return region.stepped(torch.zeros_like(region.inputs), pattern, 1.0)


def square_attack(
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
            length = SHORTEST * (LONGEST / SHORTEST) ** draw
            if ball.region.order == math.inf:  # where it has these signs already, try the opposite
                window, length = (
                    torch.where(example_dot(delta, window) > 0, -window, window),
                    ACROSS,
                )
            ball.delta = ball.region.stepped(delta, window, length)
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
