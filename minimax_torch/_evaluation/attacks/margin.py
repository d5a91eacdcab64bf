"""The default attack: short runs on the margin to each rival class, then long ones where close.

It follows the minimum-margin attack (Gao et al., 2022) in its loss, and the adaptive auto attack
(Liu et al., 2022) in giving up on hopeless examples. Every choice rests on one example's own
progress, the share of its clean margin that is gone, so batches and the logits' scale play no part.
"""

from __future__ import annotations

import math
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ..search import Search
from ..tasks import Classification
from .ascent import ascend
from .square import stripes


class Run(NamedTuple):
    """One run of `ascend`, for each example that has made enough progress."""

    variant: int  # of the loss; for a classifier, the rival's place in the ranking
    steps: int
    start: Literal["clean", "random", "stripes", "worst"] = "clean"
    length: float = 1.0
    enlarged: float = 1.0
    progress: float = -math.inf


def _screening(*steps: int) -> tuple[Run, ...]:
    """Return runs from the clean input on the second, third, ... rival."""
    return tuple(Run(rival, count) for rival, count in enumerate(steps, 1))


# The screening ranks rivals by their clean logits. Without bounds, its first step is the exact
# answer for a linear model. A network trained under L-infinity is flat near its inputs, and under
# L2 and L1 only a much larger ball reaches past that.
SCREENING = {
    "linf": (Run(0, 6), *_screening(4, 3, 2, 1, 1, 1, 1, 1)),
    "l2": (Run(0, 4), Run(0, 16, "random", 2, 12), *_screening(3, 2, 1, 1, 1, 1, 1, 1)),
    "l1": (Run(0, 2), Run(0, 16, "random", 1, 50), *_screening(2, 2, 1, 1, 1, 1, 1, 1)),
}
# The refinement ranks them by progress.
REFINEMENT = {
    "linf": (
        Run(0, 8, "stripes"),
        Run(1, 6, "stripes", 1, 1.0, 0.3),
        Run(0, 14, "random", 2, 1.4, 0.4),
        Run(1, 10, "random", 1, 1.4, 0.5),
        Run(2, 10, "random", 1, 1.4, 0.55),
        Run(3, 10, "random", 1, 1.0, 0.7),
        Run(0, 20, "random", 1, 1.0, 0.6),
        Run(1, 20, "random", 2, 1.0, 0.75),
        Run(0, 40, "random", 2, 1.4, 0.8),
        Run(0, 20, "worst", 0.25, 1.0, 0.9),
        Run(0, 60, "random", 1, 1.0, 0.93),
    ),
    "l2": (
        Run(1, 14, "random", 2, 12, 0.2),
        Run(0, 20, "random", 1, 6, 0.4),
        Run(2, 14, "random", 2, 12, 0.5),
        Run(0, 15, "worst", 0.5, 1, 0.6),
        Run(3, 14, "random", 2, 12, 0.7),
        Run(1, 20, "random", 1, 3, 0.8),
        Run(0, 40, "random", 2, 16, 0.8),
        Run(0, 30, "worst", 0.25, 1, 0.9),
    ),
    "l1": (
        Run(1, 14, "random", 1, 50, 0.2),
        Run(0, 20, "random", 0.5, 10, 0.4),
        Run(2, 14, "random", 1, 50, 0.5),
        Run(0, 15, "worst", 0.3, 1, 0.6),
        Run(3, 14, "random", 1, 50, 0.7),
        Run(1, 20, "random", 0.5, 3, 0.8),
        Run(0, 40, "random", 0.5, 30, 0.8),
        Run(0, 30, "worst", 0.1, 1, 0.9),
    ),
}
SURELY_BROKEN = 1.5  # progress beyond which a random model's noise will not save an example
QUICK = {
    "linf": (Run(0, 7, "random", 2), Run(1, 3)),
    "l2": (Run(0, 3), Run(0, 8, "random", 2, 8)),
    "l1": (Run(0, 2), Run(0, 9, "random", 1, 30)),
}
# Other tasks take the variants of their loss in turn, and end on the sharpest.
IN_TURN = {
    norm: (
        Run(0, 12),
        Run(1, 16, "random", 2),
        Run(2, 16, "random", 1, enlarged),
        Run(1, 16, "random", 2),
        Run(2, 16, "worst", 0.5),
        Run(3, 16, "worst", 0.25),
    )
    for norm, enlarged in (("linf", 1.4), ("l2", 6.0), ("l1", 20.0))
}
QUICK_IN_TURN = (Run(0, 3), Run(2, 7, "random", 2))


def margin_attack(search: Search, quick: bool = False) -> None:
    """Attack a batch. `quick` makes two short runs only."""
    task, clean, targets = search.task, search.clean.read, search.batch.targets
    norm, variants = search.settings.threat.norm, task.variants(clean, targets)
    if not isinstance(task, Classification):
        _attack_in_turn(search, variants, quick)
        return
    rivals = torch.stack(variants, 1)  # type: ignore[arg-type]
    margins = torch.stack([-task.loss(clean, targets, variant) for variant in variants], 1)
    margins = margins.clamp(min=torch.finfo(margins.dtype).tiny)
    progress = torch.zeros_like(margins).masked_fill(margins.isinf(), -math.inf)
    screening = (QUICK if quick else SCREENING)[norm]
    for number, run in enumerate(screening + (() if quick else REFINEMENT[norm])):
        if number >= len(screening):
            ranking = progress.argsort(dim=1, descending=True, stable=True)
            columns = ranking[:, run.variant % len(variants)]
        elif run.variant < len(variants):
            columns = torch.full_like(search.rows, run.variant)
        else:
            continue
        best = progress.amax(1)
        close = (best >= run.progress) & ((best < SURELY_BROKEN) | (not search.settings.random))
        possible = margins[search.rows, columns].isfinite()  # a logit of -inf rules a class out
        rows = search.rows[search.unbroken(search.rows) & close & possible]
        pairs = rows, columns[rows]
        highest = _ascend(search, rows, rivals[pairs], run, number)
        progress[pairs] = progress[pairs].fmax(1 + highest / margins[pairs])


def _attack_in_turn(search: Search, variants: list[Tensor | None], quick: bool) -> None:
    """Attack a task that has no single margin, so that every example gets every run."""
    for number, run in enumerate(QUICK_IN_TURN if quick else IN_TURN[search.settings.threat.norm]):
        rows, variant = (
            search.rows[search.unbroken(search.rows)],
            variants[run.variant % len(variants)],
        )
        _ascend(search, rows, None if variant is None else variant[rows], run, number)


def _ascend(search: Search, rows: Tensor, variant: Tensor | None, run: Run, number: int) -> Tensor:
    if not len(rows):
        return search.loss[rows]
    start = search.delta(rows) if run.start == "worst" else None
    if run.start == "stripes":
        start = stripes(search, rows, number)
    if run.start == "random":
        region = search.ball(rows, run.enlarged).region
        start = (search.noise(number) * region.eps).expand_as(region.inputs)
    return ascend(search, rows, variant, run.steps, start, run.length, run.enlarged)
