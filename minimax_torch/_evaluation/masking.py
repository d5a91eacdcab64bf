"""Checks for gradient masking (Athalye et al., 2018), and the attack that overcomes it.

An example that survived the gradient-based attack is suspect if its gradient is zero, or does not
predict how the loss changes over a short step. Suspects face a score-based attack, for as long as
that keeps up and may yet succeed. Masking is confirmed where that does clearly better than a
misleading gradient, or raises the loss without meeting any gradient. Dead ReLUs do neither.

Gradients can also be right nearby, and yet lead away from the worst points, as after training at a
large eps. So every other survivor faces the first stage too, and stays while that is far ahead.
A model that was trained on noisy perturbations may be weakest against one without any noise, so
under L-infinity a last ascent starts with every feature lowered, or with every feature raised.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._tensors import example_dot, per_example
from .attacks.ascent import ascend
from .attacks.square import square_attack, stripes
from .search import Search
from .tasks import Classification

STEP_LENGTH = 1 / 64  # in radii, of a finite difference
AGREEMENT = (0.4, 2.0)  # the range of actual over predicted change that counts as a match
# One mismatch may be a kink of an honest network, so a suspect fails this many of twice as many.
MISMATCHES = 2
KEEPS_UP, BEATS = 0.5, 1.25  # the score-based attack's gain, over the gradient-based one's
FAR_AHEAD = 1.75  # the same, where the gradients pass the checks
NEGLIGIBLE = 0.03  # a gain of this share of the clean loss may be rounding in half precision
# Queries; the windows' first and last share of the features; the share of the clean margin that
# must be gone. Together they are AutoAttack's 5,000 queries.
STAGES = (
    (40, (0.4, 0.05), 0.0),
    (260, (0.1, 0.02), 0.0),
    (1200, (0.03, 0.005), 0.4),
    (3500, (0.01, 0.002), 0.7),
)
QUERIES_PER_FEATURE = 15  # at most, in a stage: few features are soon exhausted
COSTLY_STAGES = 2
CORNER_STEPS, CORNER_LENGTH = 8, 0.25  # long steps would bring the noise back


def overcome_masking(search: Search) -> dict[str, Tensor]:
    """Say which examples `survived` the gradients, and which of them show `masked` ones."""
    found = _detect(search)
    rows = search.rows[search.unbroken(search.rows)]
    # This comes last: its gain would hide how far the score-based attack is ahead of the others.
    if len(rows) and search.settings.threat.norm == "linf":
        ascend(search, rows, None, CORNER_STEPS, _worse_corner(search, rows), CORNER_LENGTH)
    return found


def _worse_corner(search: Search, rows: Tensor) -> Tensor:
    ball, losses = search.ball(rows), []
    low, high = ball.region.lower, ball.region.upper
    for ball.delta in (low, high):
        losses.append(search.query(rows, ball).loss)
    return torch.where(per_example(losses[0] > losses[1], low), low, high)


def _detect(search: Search) -> dict[str, Tensor]:
    """Check the gradients, and attack by scores."""
    survived, clean = search.unbroken(search.rows), search.clean.loss
    if search.settings.random:  # whose finite differences are noise
        suspect, misleading = survived & ~search.had_gradient, torch.zeros_like(survived)
    else:
        suspect, misleading = _check_gradients(search, survived)
    tried = suspect if _costly(search) else survived
    if not tried.any():
        return {"survived": survived, "masked": tried}
    rows, by_gradient = search.rows[tried], (search.loss - clean).clamp(min=0)
    needed = by_gradient * torch.where(suspect, KEEPS_UP, FAR_AHEAD)
    by_scores = _attack_by_scores(search, rows, needed)
    rows = search.rows[suspect]
    if len(rows):  # past a dead ReLU, there is a gradient again
        ball = search.ball(rows)
        ball.delta = search.delta(rows)
        search.query(rows, ball, differentiate=True)
    beaten = by_scores > BEATS * by_gradient + NEGLIGIBLE * clean.abs()
    broken = survived & ~search.unbroken(search.rows)
    masked = (misleading & (beaten | broken)) | search.moved_without_gradient()
    return {"survived": survived, "masked": torch.where(suspect, masked, broken)}


def _costly(search: Search) -> bool:
    """Say whether each query takes many draws, or a projection onto constraints."""
    return search.settings.random or bool(search.settings.constraints)


def _attack_by_scores(search: Search, rows: Tensor, needed: Tensor) -> Tensor:
    """Return how far each example's loss was raised. It goes on while that is over `needed`."""
    clean, delta = search.clean.loss, stripes(search, rows)
    gain = torch.zeros_like(clean)
    stages = STAGES[:COSTLY_STAGES] if _costly(search) else STAGES
    for number, (queries, shares, progress) in enumerate(stages):
        if number:
            goes_on = search.unbroken(rows) & (gain > needed)[rows]
            if isinstance(search.task, Classification):
                goes_on &= (gain >= progress * -clean)[rows]
            rows, delta = rows[goes_on], delta[goes_on]
        if not len(rows):
            break
        queries = min(queries, QUERIES_PER_FEATURE * delta[0].numel())
        highest, delta = square_attack(search, rows, delta, queries, shares)
        gain[rows] = highest - clean[rows]
    return gain


def _check_gradients(search: Search, survived: Tensor) -> tuple[Tensor, Tensor]:
    """Say whose gradients fail the finite differences, and whose do so without being zero."""
    failures, misses = torch.zeros_like(search.rows), torch.zeros_like(search.rows)
    for number in range(2 * MISMATCHES):
        undecided = (failures < MISMATCHES) & ((failures > 0) | (number < MISMATCHES))
        rows = search.rows[survived & undecided]
        if len(rows):
            actual, predicted = _changes(search, rows, number)
            failed = ~((actual > AGREEMENT[0] * predicted) & (actual < AGREEMENT[1] * predicted))
            failures[rows] += failed
            misses[rows] += failed & (predicted > 0)
    return failures >= MISMATCHES, misses >= MISMATCHES


def _changes(search: Search, rows: Tensor, number: int) -> tuple[Tensor, Tensor]:
    """Return the loss's actual and predicted change over a short step from a random point."""
    ball = search.ball(rows)
    region = ball.region
    noise = (search.noise(-1 - number) * region.eps).expand_as(ball.inputs)
    ball.delta = start = region.retract(noise) / 2
    here = search.query(rows, ball, differentiate=True)
    ball.delta = region.stepped(start, here.gradient, STEP_LENGTH)
    there = search.query(rows, ball)
    predicted = example_dot(here.gradient, there.point.to(start) - here.point.to(start))
    return there.loss - here.loss, predicted.flatten()
