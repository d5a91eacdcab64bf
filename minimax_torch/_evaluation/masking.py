"""Checks for gradient masking (Athalye et al., 2018), and the attack that overcomes it.

An example that survived the gradient-based attack is suspect if its gradient is zero, or does not
predict how the loss changes over a short step. Suspects face a score-based attack, for as long as
that keeps up and may yet succeed. Masking is confirmed where it does clearly better.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._tensors import example_dot
from .attacks.square import square_attack, stripes
from .search import Search
from .tasks import Classification

STEP_LENGTH = 1 / 64  # in radii, of a finite difference
AGREEMENT = (0.4, 2.0)  # the range of actual over predicted change that counts as a match
# One mismatch may be a kink of an honest network, so a suspect fails this many of twice as many.
MISMATCHES = 2
KEEPS_UP, BEATS = 0.6, 1.25  # the score-based attack's gain, over the gradient-based one's
NEGLIGIBLE = 0.03  # a gain of this share of the clean loss may be rounding in half precision
# Queries; the windows' first and last share of the features; the share of the clean margin that
# must be gone. Together they are AutoAttack's 5,000 queries.
STAGES = (
    (40, (0.4, 0.05), 0.0),
    (260, (0.1, 0.02), 0.0),
    (1200, (0.03, 0.005), 0.4),
    (3500, (0.01, 0.002), 0.7),
)
COSTLY_STAGES = 2  # where each query takes many draws, or a projection onto constraints


def overcome_masking(search: Search) -> dict[str, Tensor]:
    """Say which examples `survived` the gradients, and which of them show `masked` ones."""
    survived, settings, clean = search.unbroken(search.rows), search.settings, search.clean.loss
    rows, masked = search.rows[survived], torch.zeros_like(survived)
    if len(rows):  # a random model's finite differences are noise
        rows = rows[~search.had_gradient[rows] if settings.random else _is_suspect(search, rows)]
    if not len(rows):
        return {"survived": survived, "masked": masked}
    by_gradient, by_scores = search.loss - clean, torch.zeros_like(clean)
    delta = stripes(search, rows)
    costly = settings.random or settings.constraints
    for number, (queries, shares, progress) in enumerate(
        STAGES[: COSTLY_STAGES if costly else None]
    ):
        if number:
            goes_on = search.unbroken(rows) & (by_scores > KEEPS_UP * by_gradient)[rows]
            if isinstance(search.task, Classification):
                goes_on &= (by_scores >= progress * -clean)[rows]
            rows, delta = rows[goes_on], delta[goes_on]
        if not len(rows):
            break
        highest, delta = square_attack(search, rows, delta, queries, shares)
        by_scores[rows] = highest - clean[rows]
    masked = by_scores > BEATS * by_gradient.clamp(min=0) + NEGLIGIBLE * clean.abs()
    masked |= ~search.unbroken(search.rows) | search.moved_without_gradient()
    return {"survived": survived, "masked": masked & survived}


def _is_suspect(search: Search, rows: Tensor) -> Tensor:
    mismatches = torch.zeros_like(rows)
    for number in range(2 * MISMATCHES):
        undecided = (mismatches < MISMATCHES) & ((mismatches > 0) | (number < MISMATCHES))
        if undecided.any():
            mismatches[undecided] += _mismatches(search, rows[undecided], number)
    return mismatches >= MISMATCHES


def _mismatches(search: Search, rows: Tensor, number: int) -> Tensor:
    """Compare the gradient at a random point with a finite difference along it."""
    ball = search.ball(rows)
    region = ball.region
    noise = (search.noise(-1 - number) * region.eps).expand_as(ball.inputs)
    ball.delta = start = region.retract(noise) / 2
    here = search.query(rows, ball, differentiate=True)
    ball.delta = region.stepped(start, here.gradient, STEP_LENGTH)
    there = search.query(rows, ball)
    predicted = example_dot(here.gradient, (there.point - here.point).to(start)).flatten()
    ratio = (there.loss - here.loss) / predicted
    return ~((ratio > AGREEMENT[0]) & (ratio < AGREEMENT[1]))  # NaN without a gradient
