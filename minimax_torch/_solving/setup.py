"""Builds the loops' `Problem` from an optimizer, and hands the answer back to it."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor

from .._adversary.base import Mode
from .._problem.closure import Closure, UnusedAdversaryError
from .._problem.constraints import Constraint
from .._problem.game import Game
from .._problem.multipliers import SharedMultipliers
from .._tensors import is_sharded, without_tf32
from .._torch_internals import uncompiled
from ..prox import Operator
from .kkt import Duals, Point
from .oracle import ClosureOracle, Player
from .problem import Problem


class Setup:
    """The problem at the optimizer's present point and multipliers, evaluated once."""

    def __init__(self, game: Game, closure: Closure) -> None:
        self.game = game
        x = [(tensor, group.get("prox")) for group in game.groups for tensor in group["params"]]
        y = self._adversary_variables(closure)
        kinds = {(t.dtype, t.device) for t, _ in x + y if t.requires_grad}
        if len(kinds) != 1 or next(iter(kinds))[0] not in (torch.float32, torch.float64):
            raise ValueError(
                "solve() needs variables that require gradients, all on one device and all float64 "
                f"or all float32; got {sorted(f'{dtype} on {device}' for dtype, device in kinds)}."
            )
        like = next(t for t, _ in x + y if t.requires_grad).detach()
        self.x = Player(x, [c for c in game.constraints if not c.on_adversary], like)
        self.y = Player(y, [c for c in game.constraints if c.on_adversary], like)
        self.oracle = ClosureOracle(closure, self.x, self.y, game)
        self.given = self.x.read(), self.y.read()

    def start(self, project: bool) -> tuple[Problem, Duals, Duals]:
        """Evaluate the present point, after moving it into the domains if `project` is set."""
        x, y = self.given
        if project:
            x, y = self.x.term.prox(x, 0.0), self.y.term.prox(y, 0.0)
            self.write(x, y)
        _, c, d = found = self.oracle.forward()
        self.oracle.check(*found)
        duals = self._duals(self.x, c, x), self._duals(self.y, d, x)
        point = self.oracle.differentiate(x, y, found, *duals)
        calls = 2 if self.game.batches else 1
        floors = duals[0].floor, duals[1].floor
        return Problem(self.oracle, self.x.term, self.y.term, floors, point, calls), *duals

    def write(self, x: Tensor, y: Tensor) -> None:
        """Put a point into the user's tensors."""
        self.x.write(x)
        self.y.write(y)
        torch.clear_autocast_cache()

    def commit(self, point: Point, with_multipliers: bool) -> None:
        """Make the point, and perhaps its multipliers, the optimizer's state."""
        self.write(point.x, point.y)
        if not point.is_finite():
            return
        indices = [batch.index for batch in self.game.batches if batch.index is not None]
        if indices:
            self.game.commit(1 + max(int(index.max()) for index in indices))
        sides = ((self.x, point.c, point.multiplier_c), (self.y, point.d, point.multiplier_d))
        for player, values, estimates in sides:
            named = zip(
                player.by_name(values).values(), player.by_name(estimates).values(), strict=True
            )
            for constraint, (value, estimate) in zip(player.constraints, named, strict=True):
                self._commit_multiplier(constraint, value, estimate * with_multipliers)

    def _adversary_variables(self, closure: Closure) -> list[tuple[Tensor, Operator | None]]:
        game = self.game
        if any(adversary.per_example for adversary in game.adversaries):
            game.begin_call(0, Mode.ASCEND)  # in which a second input gets a batch of its own
            with torch.enable_grad():
                closure()  # shows which batches are attacked
            for tensor in game.x + [block.tensor for block in game.blocks]:
                tensor.grad = None
            if not game.batches:
                raise UnusedAdversaryError
        for batch in game.batches:
            if batch.overshoot() > 0:
                raise batch.bounds_error()
        return [(b.tensor, b.prox) for adversary in game.adversaries for b in adversary.variables()]

    def _index(self, constraint: Constraint, value: Tensor) -> Tensor | None:
        """Return the examples that a constraint's rows stand for; None if it is shared."""
        batches = self.game.batches
        index = constraint.index() if constraint.index else None
        if index is None and len(batches) == 1:
            index = batches[0].index
            if index is None:
                index = torch.arange(len(batches[0]), device=value.device)
        constraint.check_shape(value, None if index is None else len(index))
        if not constraint.per_example:
            return None
        rows = torch.arange(len(value), device=value.device) if index is None else index
        return torch.as_tensor(rows, device=value.device)

    def _duals(self, player: Player, values: list[Tensor], like: Tensor) -> Duals:
        multipliers, floors = [], []
        for constraint, value in zip(player.constraints, values, strict=True):
            index, dual = self._index(constraint, value), constraint.dual
            multiplier = torch.zeros_like(value)
            if isinstance(dual, SharedMultipliers):
                multiplier = dual.latest
            elif dual is not None and index is not None:
                multiplier = dual.lookup(index) / len(index)  # step() averages over examples
            multipliers.append(multiplier.to(like))
            floors.append(like.new_full(value.shape, constraint.floor))
        multiplier = player.join(multipliers)
        return Duals(multiplier, torch.zeros_like(multiplier), player.join(floors))

    def _commit_multiplier(self, constraint: Constraint, value: Tensor, estimate: Tensor) -> None:
        index = self._index(constraint, value)
        constraint.dual = dual = constraint.new_dual(value)
        if isinstance(dual, SharedMultipliers):
            dual.resume(estimate)
        elif index is not None:
            dual.update(value, estimate * len(index), index, int(index.max()) + 1)


@contextlib.contextmanager
def opened(game: Game, closure: Closure) -> Iterator[Setup]:
    """Set the problem up, and leave the tensors' `.grad` as it was."""
    if not callable(closure):
        raise TypeError("Pass a closure that computes the objective, such as `lambda: f(x, y)`.")
    if any(map(is_sharded, game.x)):
        raise ValueError("solve() and certificate() take whole tensors, not FSDP's shards.")
    tensors = game.x + [block.tensor for block in game.blocks]
    gradients = [tensor.grad for tensor in tensors]
    try:
        for tensor in tensors:
            tensor.grad = None
        # Constraints take further backward passes, for which a compiled graph may be unfit.
        stance = uncompiled() if game.constraints else contextlib.nullcontext()
        with torch.no_grad(), without_tf32(), stance, game.opened():
            yield Setup(game, closure)
    finally:
        for tensor, gradient in zip(tensors, gradients, strict=True):
            tensor.grad = gradient
