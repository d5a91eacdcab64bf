"""Checks for gradient masking (Athalye et al., 2018), and the attack that overcomes it.

An example that survived the gradient-based attack is suspect if its gradient is zero, or does not
predict how the loss changes over a short step. Suspects face a score-based attack, for as long as
that keeps up and may yet succeed. Masking is confirmed where that does clearly better than a
misleading gradient, or raises the loss without meeting any gradient. Dead ReLUs do neither.

Gradients can also be right nearby, and yet lead away from the worst points, as after training at a
large eps. So every other survivor faces a short score-based attack too, which goes on while it
keeps up with the gradients: a search of blocks under L-infinity, and else the Square Attack.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._tensors import example_dot
from .attacks.ascent import ascend
from .attacks.blocks import BlockSearch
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
FIRST_CUTS = 2  # of the block search, along each side of an image
# Its later cuts; the share of the gradient-based attack's gain that it must have matched by then;
# the share of the clean margin that must be gone.
SWEEPS = ((4, 0.6, 0.2), (8, 0.85, 0.4), (16, 1.01, 0.6))
# Steps from its corner, and their length in radii. Longer ones would bring the noise back.
SHORT_ASCENT, LONG_ASCENT = (8, 0.25), (30, 0.15)


def overcome_masking(search: Search) -> dict[str, Tensor]:
    """Say which examples `survived` the gradients, and which of them show `masked` ones."""
    survived, clean = search.unbroken(search.rows), search.clean.loss
    by_gradient, linf = (search.loss - clean).clamp(min=0), search.settings.threat.norm == "linf"
    if search.settings.random:  # whose finite differences are noise
        suspect, misleading = survived & ~search.had_gradient, torch.zeros_like(survived)
    else:
        suspect, misleading = _check_gradients(search, survived)
    rows = search.rows[suspect if linf or _costly(search) else survived]
    needed = by_gradient * torch.where(suspect, KEEPS_UP, FAR_AHEAD)
    by_squares = _attack_by_squares(search, rows, needed) if len(rows) else torch.zeros_like(clean)
    if len(rows := search.rows[suspect]):  # past a dead ReLU, there is a gradient again
        ball = search.ball(rows)
        ball.delta = search.delta(rows)
        search.query(rows, ball, differentiate=True)
    beaten = by_squares > BEATS * by_gradient + NEGLIGIBLE * clean.abs()
    confirmed = misleading & (beaten | ~search.unbroken(search.rows))
    confirmed |= search.moved_without_gradient()
    if linf and len(rows := search.rows[search.unbroken(search.rows)]):
        _attack_by_blocks(search, rows, by_gradient)
    broken = survived & ~search.unbroken(search.rows)
    return {"survived": survived, "masked": torch.where(suspect, confirmed, broken)}


def _attack_by_blocks(search: Search, rows: Tensor, by_gradient: Tensor) -> None:
    """Search the ball's corners in ever smaller blocks, and ascend from the worst one."""
    blocks = BlockSearch(search, rows)

    def promising(share: float, progress: float) -> Tensor:
        gain = blocks.loss - search.clean.loss
        return rows[_goes_on(search, gain, share * by_gradient, progress)[rows]]

    def ascend_from_corner(rows: Tensor, steps: int, length: float) -> None:
        if len(rows):
            ascend(search, rows, None, steps, blocks.corner(rows), length)

    if not _costly(search):
        blocks.sweep(rows, FIRST_CUTS)
        for cuts, *needed in SWEEPS:
            blocks.sweep(promising(*needed), cuts)
    ascend_from_corner(rows[search.unbroken(rows)], *SHORT_ASCENT)
    ascend_from_corner(promising(*SWEEPS[-1][1:]), *LONG_ASCENT)


def _goes_on(search: Search, gain: Tensor, needed: Tensor, progress: float) -> Tensor:
    """Say which unbroken examples have gained more than is `needed`, and this share of a margin."""
    goes_on = search.unbroken(search.rows) & (gain > needed)
    if isinstance(search.task, Classification):
        goes_on &= gain >= progress * -search.clean.loss
    return goes_on


def _costly(search: Search) -> bool:
    """Say whether each query takes many draws, or a projection onto constraints."""
    return search.settings.random or bool(search.settings.constraints)


def _attack_by_squares(search: Search, rows: Tensor, needed: Tensor) -> Tensor:
    """Return how far each example's loss was raised. It goes on while that is over `needed`."""
    clean, delta = search.clean.loss, stripes(search, rows)
    gain = torch.zeros_like(clean)
    stages = STAGES[:COSTLY_STAGES] if _costly(search) else STAGES
    for number, (queries, shares, progress) in enumerate(stages):
        if number:
            goes_on = _goes_on(search, gain, needed, progress)[rows]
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
