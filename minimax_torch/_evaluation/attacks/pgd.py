"""PGD with random restarts (Madry et al., 2018), with steps that shorten along a cosine."""

from __future__ import annotations

import math

import torch

from ..search import Search

# Broken examples are dropped this often, and only in quarters of the batch. In between, nothing
# waits for the device, and a model meets few different shapes.
DROP_EVERY, PARTS = 10, 4


def pgd(search: Search, steps: int, restarts: int, generator: torch.Generator) -> None:
    """Attack from `restarts` random starts, each on another of the task's losses."""
    task, inputs = search.task, search.batch.inputs
    part = math.ceil(len(inputs) / PARTS)
    first_length = max(0.5, min(2.0, 4 / steps))  # in radii; a short run must still cross the ball
    for restart in range(restarts):
        noise = (2 * torch.rand(inputs.shape, generator=generator, device="cpu") - 1).to(
            inputs.device
        )
        variant = task.pgd_variant(search.clean.read, search.batch.targets, restart)
        rows, ball = search.rows, search.ball(search.rows)
        ball.delta = noise.to(ball.inputs) * ball.region.eps
        for step in range(steps + 1):
            if step % DROP_EVERY == 0 and step < steps:
                unbroken = search.unbroken(rows)
                size = min(len(rows), part * math.ceil(int(unbroken.sum()) / part))
                if size == 0:
                    break
                if step == 0 or size < len(rows):
                    kept = unbroken.float().argsort(descending=True, stable=True)[:size]
                    rows, delta = rows[kept], ball.delta[kept]
                    ball = search.ball(rows)
                    ball.delta = ball.region.retract(delta)
                    if update := search.constrained(rows, ball):
                        update.start(delta)
            outcome = search.query(
                rows,
                ball,
                loss=task.pgd_loss,
                variant=None if variant is None else variant[rows],
                differentiate=step < steps,
            )
            search.record(rows, outcome, update, latest=True)
            if step < steps and update:
                update.step(outcome.gradient, outcome.ascended)
            elif step < steps:
                length = first_length * (1 + math.cos(math.pi * step / steps)) / 2
                ball.delta = ball.region.stepped(ball.delta, outcome.gradient, length)
