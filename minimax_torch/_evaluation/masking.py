"""Checks for gradient masking (Athalye et al., 2018), around the score-based attacks.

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
from .search import ROUNDING, Search
from .tasks import Classification

STEP_SIZE = 1 / 64  # in radii, of a finite difference
AGREEMENT = (0.4, 2.0)  # the range of actual over predicted change that counts as a match
# One mismatch may be a kink of an honest network, so a suspect fails this many of twice as many.
MISMATCHES = 2
BEATS = 1.25  # the score-based attack's gain over the gradients', where that confirms masking
NEGLIGIBLE = 0.03  # a gain of this share of the clean loss may be rounding in half precision


def find_suspects(search: Search) -> None:
    """Note which examples survived the gradients, and whose gradients are suspect."""
    survived = search.unbroken(search.rows)
    if search.settings.random:  # whose finite differences are noise
        suspect, misleading = survived & ~search.had_gradient, torch.zeros_like(survived)
    else:
        suspect, misleading = _check_gradients(search, survived)
    search.notes.update(survived=survived, suspect=suspect, misleading=misleading)
    search.notes["gain by gradients"] = (search.loss - search.clean.loss).clamp(min=0)
    search.notes["gain without gradients"] = torch.zeros_like(search.loss)


def judge_suspects(search: Search) -> None:
    """Note whose masking the Square Attack has confirmed."""
    notes = search.notes
    rows = search.rows[notes["suspect"]]
    if len(rows):  # past a dead ReLU, there is a gradient again
        ball = search.ball(rows)
        ball.delta = search.delta(rows)
        search.query(rows, ball, differentiate=True)
    needed = BEATS * notes["gain by gradients"] + NEGLIGIBLE * search.clean.loss.abs()
    beaten = (notes["gain without gradients"] > needed) | ~search.unbroken(search.rows)
    notes["masked"] = (notes["misleading"] & beaten) | _moved_without_gradient(search)


def judge_the_rest(search: Search) -> None:
    """Note as masked, too, the examples that passed the checks and yet fell to scores alone."""
    notes = search.notes
    broken = notes["survived"] & ~search.unbroken(search.rows)
    notes["masked"] = torch.where(notes["suspect"], notes["masked"], broken)


def note_zero_gradients(search: Search) -> None:
    """Note which examples survived without ever giving a gradient."""
    survived = torch.minimum(search.score, search.clean.score) > search.task.floor
    search.notes["flat"] = survived & ~search.had_gradient


def note_hidden_gradients(search: Search) -> None:
    """Note those of them whose loss rose all the same."""
    note_zero_gradients(search)
    search.notes["flat"] &= _moved_without_gradient(search)


def keeps_up(search: Search, gain: Tensor, share: Tensor | float, progress: float) -> Tensor:
    """Say which unbroken examples have this `share` of the gradients' gain, and this `progress`."""
    goes_on = search.unbroken(search.rows) & (gain > share * search.notes["gain by gradients"])
    if isinstance(search.task, Classification) and not search.worst_case:
        goes_on &= gain >= progress * -search.clean.loss
    return goes_on


def is_costly(search: Search) -> bool:
    """Say whether each query takes many draws, or a projection onto constraints."""
    return search.settings.random or bool(search.settings.constraints)


def _moved_without_gradient(search: Search) -> Tensor:
    """Say whose loss rose without any gradient. A constant model has none to mask."""
    return ~search.had_gradient & (search.loss - search.clean.loss > ROUNDING * search.loss.abs())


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
    noise = region.scattered(search.noise(-1 - number))
    ball.delta = start = region.retract(noise) / 2
    here = search.query(rows, ball, differentiate=True)
    ball.delta = region.stepped(start, here.gradient, STEP_SIZE)
    there = search.query(rows, ball)
    predicted = example_dot(here.gradient, there.point.to(start) - here.point.to(start))
    return there.loss - here.loss, predicted.flatten()
