"""The one loop of projected gradient ascent, with step sizes that fall along a cosine."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._tensors import divide
from ..search import Search

MOMENTUM = 0.5  # on the L1-normalized gradient (Dong et al., 2018)
SHRINKING = 0.45  # the share of a run in which an enlarged ball shrinks to its true radius
# Plain PGD drops broken examples this often, and only in quarters of the batch. In between, nothing
# waits for the device, and a model meets few different shapes.
DROP_EVERY, PARTS = 10, 4


def ascend(
    search: Search,
    rows: Tensor,
    variant: Tensor | None,
    steps: int,
    start: Tensor | None = None,
    step_size: float = 1.0,
    enlarged: float = 1.0,
    plain: bool = False,
) -> Tensor:
    """Ascend the task's loss, and return each row's highest value. Broken examples leave.

    Args:
        search: The batch, which records the worst points.
        rows: The examples to attack.
        variant: The variant of the loss for each of them.
        steps: The number of gradients.
        start: Their first perturbations; zero by default.
        step_size: The first step's, in radii.
        enlarged: The first radius, as a multiple of the true one. A larger ball reaches past flat
            parts of the loss, and shrinking it keeps the entries that matter, as in L1-APGD
            (Croce and Hein, 2021).
        plain: Makes it plain PGD: on the task's `pgd_loss`, and without momentum.
    """
    highest = torch.full_like(search.loss[rows], -math.inf)
    if not len(rows):
        return highest
    live = torch.arange(len(rows), device=rows.device)  # positions in `rows`
    loss = search.task.pgd_loss if plain else search.task.loss
    factor = 1.0 if search.settings.constraints else enlarged
    ball = search.ball(rows, factor)
    velocity = torch.zeros_like(ball.inputs)
    ball.delta = velocity if start is None else ball.region.retract(start)
    if update := search.constrained(rows, ball):
        update.start(velocity if start is None else start)
    for step in range(steps + 1):
        own = None if variant is None else variant[live]
        outcome = search.query(rows[live], ball, loss=loss, variant=own, differentiate=step < steps)
        if factor == 1:
            search.record(rows[live], outcome, update, latest=plain)
            losses = outcome.ascended
            if update:
                losses = losses.where(update.feasible, -math.inf)
            highest[live] = highest[live].fmax(losses)
        if step == steps:
            break
        if not plain:
            kept = search.unbroken(rows[live]).nonzero()[:, 0]
        elif (step + 1) % DROP_EVERY == 0 and step + 1 < steps:
            kept = unbroken_parts(search, rows[live])
        else:
            kept = torch.arange(len(live), device=rows.device)
        if not len(kept):
            break

        size = step_size * (1 + math.cos(math.pi * step / steps)) / 2
        if update:
            update.step(outcome.gradient, outcome.ascended, size)
        elif plain:
            ball.delta = ball.region.stepped(ball.delta, outcome.gradient, size)
        else:
            gradient = ball.region.usable(ball.delta, outcome.gradient)
            velocity = MOMENTUM * velocity + gradient * divide(1.0, ball.region.norm(gradient, 1))
            ball.delta = ball.region.stepped(ball.delta, velocity, size)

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


def unbroken_parts(search: Search, rows: Tensor) -> Tensor:
    """Return the unbroken rows' positions, and others to fill whole parts of the batch."""
    unbroken, part = search.unbroken(rows), math.ceil(len(search.rows) / PARTS)
    size = part * math.ceil(int(unbroken.sum()) / part)
    return unbroken.float().argsort(descending=True, stable=True)[:size]
