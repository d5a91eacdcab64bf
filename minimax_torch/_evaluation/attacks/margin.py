"""The margin attack: short runs towards each target class, then long ones where they came close.

It follows the minimum-margin attack (Gao et al., 2022) in its loss, and the adaptive auto attack
(Liu et al., 2022) in giving up on hopeless examples. Every choice rests on one example's own
progress, the share of its clean margin that is gone, so batches and the logits' scale play no part.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._adversary.norms import NORMS
from ..._adversary.norms.runs import Run
from ..search import Search
from ..tasks import Classification
from .ascent import ascend
from .square import stripes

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
    for number, run in enumerate(screening + refinement):
        if number >= len(screening):
            ranking = progress.argsort(dim=1, descending=True, stable=True)
            columns = ranking[:, run.variant % len(variants)]
        elif run.variant < len(variants):
            columns = torch.full_like(search.rows, run.variant)
        else:
            continue
        chosen = possible[search.rows, columns]
        if not search.worst_case:
            chosen &= progress.amax(1) >= run.progress
            if search.settings.random:
                chosen &= progress.amax(1) < SURELY_BROKEN
        rows = search.remaining(search.rows[chosen])
        pairs = rows, columns[rows]
        highest = _ascend(search, rows, classes[pairs], run, number)
        reached = highest if search.worst_case else 1 + highest / margins[pairs]
        progress[pairs] = progress[pairs].fmax(reached)


def quick_margin_attack(search: Search) -> None:
    """Make the margin attack's two short runs."""
    margin_attack(search, quick=True)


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
        _ascend(search, rows, None if variant is None else variant[rows], run, number)


def _ascend(search: Search, rows: Tensor, variant: Tensor | None, run: Run, number: int) -> Tensor:
    if not len(rows):
        return search.loss[rows]
    start = None
    if run.start == "worst":
        start = search.delta(rows)
    elif run.start == "stripes":
        start = stripes(search, rows, number)
    elif run.start == "random":
        start = search.ball(rows, run.enlarged).region.scattered(search.noise(number))
    return ascend(search, rows, variant, run.steps, start, run.step_size, run.enlarged)
