"""PGD with random restarts (Madry et al., 2018), with step sizes that fall along a cosine."""

from __future__ import annotations

import torch

from ..search import Search
from .ascent import Ascent, ascend, unbroken_parts


def pgd(search: Search, steps: int, restarts: int, generator: torch.Generator) -> None:
    """Attack from `restarts` random starts, each on another of the task's losses."""
    step_size = max(0.5, min(2.0, 4 / steps))  # in radii; a short run must still cross the ball
    for restart in range(restarts):
        noise = 2 * torch.rand(search.point.shape, generator=generator, device="cpu") - 1
        region, rows = search.ball(search.rows).region, unbroken_parts(search, search.rows)
        start = region.scattered(noise.to(region.inputs))[rows]
        variant = search.task.pgd_variant(search.clean.read, search.batch.targets, restart)
        variant = None if variant is None else variant[rows]
        ascend(search, [Ascent(rows, variant, steps, start, step_size)], plain=True)
