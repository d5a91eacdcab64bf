"""One run of projected gradient ascent with momentum (Dong et al., 2018), in a shrinking ball."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._tensors import divide
from ..search import Search

MOMENTUM = 0.5
SHRINKING = 0.45  # the share of a run in which an enlarged ball shrinks to its true radius


def ascend(
    search: Search,
    rows: Tensor,
    variant: Tensor | None,
    steps: int,
    start: Tensor | None = None,
    length: float = 1.0,
    enlarged: float = 1.0,
) -> Tensor:
    """Ascend the task's loss, and return each row's highest value. Broken examples leave at once.

    Args:
        search: The batch, which records the worst points.
        rows: The examples to attack.
        variant: The variant of the loss for each of them.
        steps: The number of gradients.
        start: Their first perturbations; zero by default.
        length: The first step's length, in radii. It falls to zero along a cosine.
        enlarged: The first radius, as a multiple of the true one. A larger ball reaches past flat
            parts of the loss, and shrinking it keeps the entries that matter, as in L1-APGD
            (Croce and Hein, 2021).
    """
    highest = torch.full_like(search.loss[rows], -math.inf)
    live = torch.arange(len(rows), device=rows.device)  # positions in `rows`
    factor = 1.0 if search.settings.constraints else enlarged
    ball = search.ball(rows, factor)
    velocity = torch.zeros_like(ball.inputs)
    ball.delta = velocity if start is None else ball.region.retract(start)
    if update := search.constrained(rows, ball):
        update.start(velocity if start is None else start)
    for step in range(steps + 1):
        own = None if variant is None else variant[live]
        outcome = search.query(rows[live], ball, variant=own, differentiate=step < steps)
        if factor == 1:
            search.record(rows[live], outcome, update)
            losses = (
                outcome.ascended.where(update.feasible, -math.inf) if update else outcome.ascended
            )
            highest[live] = highest[live].fmax(losses)
        kept = search.unbroken(rows[live]).nonzero()[:, 0]
        if step == steps or not len(kept):
            break

        if update:
            update.step(outcome.gradient, outcome.ascended)
        else:
            gradient = outcome.gradient
            if ball.region.order == 2:  # an entry that a bound stops would use up step length
                gradient = gradient * ball.region.free(ball.delta, gradient)
            gradient = gradient * divide(1.0, ball.region.norm(gradient, 1))
            velocity = MOMENTUM * velocity + gradient
            decay = (1 + math.cos(math.pi * step / steps)) / 2
            ball.delta = ball.region.stepped(ball.delta, velocity, length * decay)

        shrinks = factor > 1
        if shrinks:
            factor = enlarged ** max(0.0, 1 - (step + 1) / (SHRINKING * steps))
        if shrinks or len(kept) < len(live):
            live, velocity, delta = live[kept], velocity[kept], ball.delta[kept]
            ball = search.ball(rows[live], factor)
            ball.delta = ball.region.retract(delta) if shrinks else delta
            earlier, update = update, search.constrained(rows[live], ball)
            if earlier and update:
                update.resume(earlier, kept)
    return highest
