"""The margin attack: short runs towards each target class, then long ones where they came close.

It follows the minimum-margin attack (Gao et al., 2022) in its loss, and the adaptive auto attack
(Liu et al., 2022) in giving up on hopeless examples. Every choice rests on one example's own
progress, the share of its clean margin that is gone, so batches and the logits' scale play no part.
"""

from __future__ import annotations

import itertools
import math

import torch
from torch import Tensor

from ..._adversary.norms import NORMS
from ..._adversary.norms.runs import Run
from ..search import Search
from ..tasks import Classification
from .ascent import Ascent, ascend
from .square import stripes

RESTARTED = 4  # the best places: where there are fewer classes, their runs go round as restarts
SURELY_BROKEN = 1.5  # progress beyond which a random model's noise will not save an example


def margin_attack(search: Search, quick: bool = False) -> None:
    """Attack by the norm's schedule. `quick` makes two short runs only."""
    task, clean, targets = search.task, search.clean.read, search.batch.targets
    schedule, variants = NORMS[search.settings.threat.norm].schedule, task.variants(clean, targets)
    if not isinstance(task, Classification):
        _attack_in_turn(search, variants, quick, schedule.enlarged)
        return
    classes = torch.stack(variants, 1)  # type: ignore[arg-type]
    margins = torch.stack([-task.loss(clean, targets, variant) for variant in variants], 1)
    possible = ~margins.isposinf() & ~margins.isnan()  # a logit of -inf rules a class out
    if search.worst_case:  # progress is then the loss itself, since a margin may be negative
        progress = -margins
    else:
        margins = margins.clamp(min=torch.finfo(margins.dtype).tiny)
        progress = torch.zeros_like(margins).masked_fill(margins.isinf(), -math.inf)
    screening, refinement = schedule.screening, schedule.refinement
    if quick:
        screening, refinement = schedule.quick, ()
    numbers = itertools.count()  # of the runs, each of which has its own noise
    ranking = torch.arange(len(variants), device=classes.device).expand_as(classes)
    for index, stage in enumerate(screening + refinement):
        if index >= len(screening):
            ranking = progress.argsort(dim=1, descending=True, stable=True)
        ascents, attacked = [], []
        for run, number in zip(stage, numbers, strict=False):
            if run.variant >= len(variants) and (
                index < len(screening) or run.variant >= RESTARTED
            ):
                continue
            columns = ranking[:, run.variant % len(variants)]
            chosen = possible[search.rows, columns] & _is_promising(search, progress.amax(1), run)
            rows = search.remaining(search.rows[chosen])
            if len(rows):
                attacked.append((rows, columns[rows]))
                ascents.append(_ascent(search, rows, classes[attacked[-1]], run, number))
        for pairs, highest in zip(attacked, ascend(search, ascents), strict=True):
            reached = highest if search.worst_case else 1 + highest / margins[pairs]
            progress[pairs] = progress[pairs].fmax(reached)


def quick_margin_attack(search: Search) -> None:
    """Make the margin attack's two short runs."""
    margin_attack(search, quick=True)


def _is_promising(search: Search, progress: Tensor, run: Run) -> Tensor:
    if search.worst_case:
        return torch.ones_like(progress, dtype=torch.bool)
    if search.settings.random:
        return (progress >= run.progress) & (progress < SURELY_BROKEN)
    return progress >= run.progress


def _attack_in_turn(
    search: Search, variants: list[Tensor | None], quick: bool, enlarged: float
) -> None:
    """Attack a task that has no single margin: its loss's variants in turn, the sharpest last."""
    if quick:
        runs = [Run(0, 3), Run(2, 7, "random", 2)]
    else:
        runs = [Run(0, 12), Run(1, 16, "random", 2), Run(2, 16, "random", 1, enlarged)]
        runs += [Run(1, 16, "random", 2), Run(2, 16, "worst", 0.5), Run(3, 16, "worst", 0.25)]
    for number, run in enumerate(runs):
        rows, variant = search.remaining(), variants[run.variant % len(variants)]
        if len(rows):
            own = None if variant is None else variant[rows]
            ascend(search, [_ascent(search, rows, own, run, number)])


def _ascent(search: Search, rows: Tensor, variant: Tensor | None, run: Run, number: int) -> Ascent:
    start = None
    if run.start == "worst":
        start = search.delta(rows)
    elif run.start == "stripes":
        start = stripes(search, rows, number)
    elif run.start == "random":
        start = search.ball(rows, run.enlarged).region.scattered(search.noise(number))
    return Ascent(rows, variant, run.steps, start, run.step_size, run.enlarged, run.sparse)
