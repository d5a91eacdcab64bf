"""The one loop of projected gradient ascent, with step sizes that fall along a cosine."""

from __future__ import annotations

import math
from collections.abc import Generator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._tensors import divide
from ..search import Outcome, Request, Search

MOMENTUM = 0.5  # on the L1-normalized gradient (Dong et al., 2018)
SHRINKING = 0.45  # the share of a run in which an enlarged ball shrinks to its true radius
# Plain PGD drops broken examples this often, and only in quarters of the batch. In between, nothing
# waits for the device, and a model meets few different shapes.
DROP_EVERY, PARTS = 10, 4


class Ascent(NamedTuple):
    """One run on the task's loss. Broken examples leave it.

    A ball that is `enlarged` reaches past flat parts of the loss, and shrinking it keeps the
    entries that matter, as in L1-APGD (Croce and Hein, 2021).
    """

    rows: Tensor  # the examples to attack
    variant: Tensor | None  # of the loss, for each of them
    steps: int  # the number of gradients
    start: Tensor | None = None  # their first perturbations; zero by default
    step_size: float = 1.0  # the first, in radii
    enlarged: float = 1.0  # the first radius, as a multiple of the true one
    sparse: bool = False  # whether it takes the region's sparse steps


def ascend(search: Search, ascents: Sequence[Ascent], plain: bool = False) -> list[Tensor]:
    """Make the runs side by side, and return the highest loss of each one's rows.

    Shorter runs begin later, so that all share the last call, which needs no gradient. `plain`
    makes them plain PGD: on the task's `pgd_loss`, and without momentum.
    """
    loss = search.task.pgd_loss if plain else search.task.loss
    highest = [torch.full_like(search.loss[ascent.rows], -math.inf) for ascent in ascents]
    waiting: dict[Generator[Request, Outcome, None], Request] = {}
    for left in range(max((ascent.steps for ascent in ascents), default=-1), -1, -1):
        for ascent, own in zip(ascents, highest, strict=True):
            if ascent.steps == left:
                run = _steps(search, ascent, own, plain)
                if request := next(run, None):
                    waiting[run] = request
        if not waiting:
            continue
        outcomes = search.side_by_side(list(waiting.values()), loss, differentiate=left > 0)
        for run, outcome in zip(list(waiting), outcomes, strict=True):
            try:
                waiting[run] = run.send(outcome)
            except StopIteration:
                del waiting[run]
    return highest


def _steps(
    search: Search, ascent: Ascent, highest: Tensor, plain: bool
) -> Generator[Request, Outcome, None]:
    """Yield each point of a run, and take the model's answer there. It fills in `highest`."""
    rows, variant, steps, start, step_size, enlarged, sparse = ascent
    live = torch.arange(len(rows), device=rows.device)  # positions in `rows`
    if not plain:
        live = live[search.unbroken(rows)]
        start = None if start is None else start[live]
    if not len(live):
        return
    factor = 1.0 if search.settings.constraints else enlarged
    ball = search.ball(rows[live], factor)
    velocity = torch.zeros_like(ball.inputs)
    ball.delta = velocity if start is None else ball.region.retract(start)
    if update := search.constrained(rows[live], ball):
        update.start(velocity if start is None else start)
    for step in range(steps + 1):
        own = None if variant is None else variant[live]
        outcome = yield search.request(rows[live], ball, own)
        if factor == 1:
            search.record(rows[live], outcome, update.feasible if update else None, latest=plain)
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
            move = ball.region.sparsely_stepped if sparse else ball.region.stepped
            ball.delta = move(ball.delta, velocity, size)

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


def unbroken_parts(search: Search, rows: Tensor) -> Tensor:
    """Return the unbroken rows' positions, and others to fill whole parts of the batch."""
    unbroken, part = search.unbroken(rows), math.ceil(len(search.rows) / PARTS)
    size = part * math.ceil(int(unbroken.sum()) / part)
    return unbroken.float().argsort(descending=True, stable=True)[:size]
