"""Holds a solve whose budget ran out, so that the next call goes on from the same step."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from .kkt import Point
from .problem import Problem, Steps, agree
from .setup import Setup
from .starts import Multistart

_PAUSED = WeakIdKeyDictionary()  # by game, so that an entry goes when its optimizer does


@dataclass
class Paused:
    """A suspended solve, and what shows whether the next call poses the same problem."""

    search: Multistart
    steps: Steps[None]
    returned: Point  # as it was left in the parameters
    domains: list[Tensor]

    def is_for(self, fresh: Problem, starts: int) -> bool:
        """Say whether the values, gradients and multipliers at the returned point are as before."""
        old, new, floors = self.returned, fresh.accepted, self.search.problem.floors
        multipliers = (old.multiplier_c, new.multiplier_c), (old.multiplier_d, new.multiplier_d)
        return (
            starts == self.search.count
            and all(map(torch.equal, floors, fresh.floors))
            and all(torch.allclose(a, b, atol=0) for a, b in multipliers)
            and agree(old, new)
        )


def pause(setup: Setup, search: Multistart, steps: Steps[None], returned: Point) -> None:
    """Keep the solve for the next call."""
    # These two refer to the game, and would keep it alive.
    del search.problem.oracle
    search.problem.on_accept = None
    _PAUSED[setup.game] = Paused(search, steps, returned, _domains(setup))


def take(setup: Setup) -> Paused | None:
    """Remove the game's paused solve, and return it if the variables and terms are unchanged."""
    paused: Paused | None = _PAUSED.pop(setup.game, None)
    if paused is None:
        return None
    if not all(map(_identical, paused.domains, _domains(setup))):
        return None
    # A Perturbation without indices stores nothing, so its part of y comes from the paused solve.
    deltas = {batch.delta for batch in setup.game.batches}
    parts = zip(setup.y.tensors, setup.y.term.split(paused.returned.y), strict=True)
    y = setup.y.join([old if tensor in deltas else tensor.detach() for tensor, old in parts])
    if not (_identical(setup.given[0], paused.returned.x) and _identical(y, paused.returned.y)):
        return None
    setup.given = paused.returned.x, paused.returned.y
    setup.write(*setup.given)
    return paused


def _identical(one: Tensor, other: Tensor) -> bool:
    return (one.dtype, one.device) == (other.dtype, other.device) and torch.equal(one, other)


def _domains(setup: Setup) -> list[Tensor]:
    """Return where the proximal operators take some fixed points, which tells operators apart."""
    found = []
    for player, like in zip((setup.x, setup.y), setup.given, strict=True):
        ramp = torch.linspace(1, 2, len(like), dtype=like.dtype, device=like.device)
        ramp = ramp / torch.finfo(like.dtype).eps ** 0.5  # beyond the bounds of most domains
        found += [player.term.prox(ramp, 1.0), player.term.prox(-ramp, 1.0)]
    return found
