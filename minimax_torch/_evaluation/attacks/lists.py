"""The default attack, its quick form and PGD, each as a list of attacks."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch

from ..._adversary.edits.threat_model import EditThreatModel
from ..._adversary.threat_model import ThreatModel
from .. import masking
from ..search import Attack, Search
from .blocks import block_attack
from .greedy import greedy_attack, quick_greedy_attack
from .margin import margin_attack, quick_margin_attack
from .pgd import pgd
from .square import square_attack
from .tables import coordinates
from .tables.exhaustive import exhaustive_attack


class AttackLists(NamedTuple):
    """The attacks that suit one kind of threat model."""

    default: Sequence[Attack]
    quick: Sequence[Attack]
    local: Sequence[Attack] = ()  # what follows a short ascent, where a curve tries another radius


BALL = AttackLists(
    default=(
        margin_attack,
        masking.find_suspects,
        square_attack,
        masking.judge_suspects,
        block_attack,
        coordinates.attack_without_gradients,
        masking.judge_the_rest,
    ),
    quick=(quick_margin_attack, masking.note_hidden_gradients),
)
# Rounding makes every gradient misleading, so forward passes follow without a check for masking.
TABLE = AttackLists(
    default=(
        margin_attack,
        coordinates.coordinate_attack,
        exhaustive_attack,
        coordinates.restarted_coordinate_attack,
    ),
    quick=(quick_margin_attack, coordinates.quick_coordinate_attack),
    local=(coordinates.quick_coordinate_attack,),
)
# For each class of threat model, the function that gives an instance its lists.
LISTS: dict[type, Callable[[Any], AttackLists]] = {
    EditThreatModel: lambda threat: AttackLists((greedy_attack,), (quick_greedy_attack,)),
    ThreatModel: lambda threat: TABLE if threat.discrete else BALL,
}


def default_attacks(threat: Any, quick: bool = False, worst_case: bool = False) -> list[Attack]:
    """Return the default attack or its `quick` form.

    Each stops at an example's first wrong answer. With `worst_case`, it seeks the highest loss.
    """
    if threat.idle:
        return []
    lists = LISTS[type(threat)](threat)
    attacks = list(lists.quick if quick else lists.default)
    if worst_case:
        attacks.insert(0, Search.seek_worst_case)
    return attacks


def pgd_attacks(threat: Any, steps: int, restarts: int, seed: int) -> list[Attack]:
    """Return plain PGD, for one pass over the data."""
    if isinstance(threat, EditThreatModel):
        raise ValueError("steps and restarts are PGD's, which cannot make Edits. Leave them out.")
    if threat.idle:
        return []
    generator = torch.Generator("cpu").manual_seed(seed)
    attack = functools.partial(pgd, steps=steps, restarts=restarts, generator=generator)
    return [attack, masking.note_zero_gradients]
