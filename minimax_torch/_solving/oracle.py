"""Presents a closure and its constraints to the loops of `solve` as a function of two vectors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from .._adversary.base import Mode
from .._adversary.calls import switched_error
from .._problem.closure import Call, Closure, UnusedAdversaryError, call
from .._problem.constraints import Constraint
from .._problem.game import Game
from .._tensors import flatten, unflatten
from ..prox import Operator
from .kkt import Duals, Point
from .term import Term

# The closure's result, and the values of the constraints on x and on y.
Forward = tuple[Call, list[Tensor], list[Tensor]]


class Player:
    """One player's tensors, its term and its constraints."""

    def __init__(
        self,
        variables: Sequence[tuple[Tensor, Operator | None]],
        constraints: Sequence[Constraint],
        like: Tensor,
    ) -> None:
        live = [(tensor, prox) for tensor, prox in variables if tensor.requires_grad]
        self.tensors = [tensor for tensor, _ in live]
        self.term = Term([tensor.shape for tensor in self.tensors], [prox for _, prox in live])
        self.constraints = list(constraints)
        self.shapes: list[torch.Size] = []  # of the constraints' values
        self._empty = like.new_zeros(0)
        self.written: Tensor | None = None  # the vector that the tensors hold

    def read(self) -> Tensor:
        """Return a copy of the tensors as one vector."""
        return self.join([tensor.detach() for tensor in self.tensors]).clone()

    def write(self, vector: Tensor) -> None:
        """Put the vector into the tensors."""
        if self.tensors and vector is not self.written:
            self.written = None  # an interrupt may fall between this and the last line
            torch._foreach_copy_(self.tensors, self.term.split(vector))
        self.written = vector

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        """Join tensors into one vector, which is empty if there are none."""
        return flatten(parts) if parts else self._empty

    def by_name(self, vector: Tensor) -> dict[str, Tensor]:
        """Cut a vector with an entry per constraint entry into the constraints' own shapes."""
        parts = unflatten(vector, self.shapes)
        return {c.name: part.clone() for c, part in zip(self.constraints, parts, strict=True)}

    def values(self, outputs: Any) -> list[Tensor]:
        """Evaluate the constraints."""
        if not self.constraints:
            return []
        values = [constraint(outputs)[0] for constraint in self.constraints]
        if not self.shapes:
            self.shapes = [value.shape for value in values]
        for constraint, value, shape in zip(self.constraints, values, self.shapes, strict=True):
            if value.shape != shape:
                raise ValueError(
                    f"Constraint {constraint.name!r} changed shape from {tuple(shape)} to "
                    f"{tuple(value.shape)}. solve() needs the same entries at every call."
                )
        return values

    def gradient(self, parts: Sequence[Tensor | None]) -> Tensor:
        """Join gradients, with zeros for tensors that are not used."""
        pairs = zip(self.tensors, parts, strict=True)
        return self.join([torch.zeros_like(t) if g is None else g.to_dense() for t, g in pairs])


class ClosureOracle:
    """Call it under `no_grad`: it turns gradients on for the user's code alone."""

    def __init__(self, closure: Closure, x: Player, y: Player, game: Game) -> None:
        self.closure, self.x, self.y, self.game = closure, x, y, game
        self._leaves = x.tensors + y.tensors
        self._c_reaches_y = False
        self._last: tuple[Tensor, Tensor, Forward] | None = None
        self.retains_graph = False
        self._batches = len(game.batches)
        # A Perturbation's quadratic term is a mean over examples, however many inputs each has.
        costs: dict[Tensor, float] = {}
        for adversary in game.adversaries:
            examples = sum(len(batch) for batch in adversary.batches if batch.position == 0)
            costs |= {batch.delta: adversary.concavity / examples for batch in adversary.batches}
        self._costs = [costs.get(tensor, 0.0) for tensor in y.tensors]

    def __call__(
        self, x: Tensor, y: Tensor, duals_c: Duals, duals_d: Duals, objective: bool
    ) -> Point:
        found = self._last[2] if self._last and self.remembers(x, y) else None
        if found is None:
            self.forget()
            self.x.write(x)
            self.y.write(y)
        return self.differentiate(x, y, found or self.forward(), duals_c, duals_d, objective)

    def forget(self) -> None:
        """Drop the last call's graph, so that the next answer comes from a new call."""
        self._last = None

    def remembers(self, x: Tensor, y: Tensor) -> bool:
        """Say whether the last call's graph is for this point. New duals then need no new call."""
        last = self._last
        return (
            last is not None and last[0] is x is self.x.written and last[1] is y is self.y.written
        )

    def forward(self) -> Forward:
        """Call the closure and the constraints at the tensors' present values."""
        self.game.begin_call(0, Mode.SOLVE)
        torch.clear_autocast_cache()
        with torch.enable_grad():
            result = call(self.closure, lambda: self._leaves)
            c, d = self.x.values(result.outputs), self.y.values(result.outputs)
        if result.loss is None:
            raise TypeError("The closure must return the loss, but returned None.")
        if self._batches:
            switched = any(check.flag for check in self.game.usage_checks())
            if switched or len(self.game.batches) != self._batches:
                raise switched_error()
        return result, c, d

    def check(self, result: Call, c: list[Tensor], d: list[Tensor]) -> None:
        """Raise if the first call shows a function cut off from the player it is meant for."""
        assert result.loss is not None
        if not (result.ran_backward or result.loss.requires_grad or c):
            raise ValueError("The loss has no gradient. Return it with its graph, not detached.")
        for player, values in ((self.x, c), (self.y, d)):
            for constraint, value in zip(player.constraints, values, strict=True):
                if not _reaches(value, player.tensors):
                    raise constraint.no_gradient_error()
        if self.y.tensors and not (
            result.ran_backward or d or _reaches(result.loss, self.y.tensors)
        ):
            raise UnusedAdversaryError
        self._c_reaches_y = any(_reaches(value, self.y.tensors) for value in c)
        self.retains_graph = bool(c or d) and not result.ran_backward

    def differentiate(
        self,
        x: Tensor,
        y: Tensor,
        found: Forward,
        duals_c: Duals,
        duals_d: Duals,
        objective: bool = True,
    ) -> Point:
        """Take the Lagrangian's gradient, as a rule in one backward pass."""
        (result, c_parts, d_parts), retain = found, self.retains_graph
        self._last = (x, y, found) if retain else None
        assert result.loss is not None
        c = self.x.join([value.detach().to(x.dtype) for value in c_parts])
        d = self.y.join([value.detach().to(x.dtype) for value in d_parts])
        multiplier_c = duals_c.estimate(c) if c_parts else c
        multiplier_d = duals_d.estimate(d) if d_parts else d
        roots: list[tuple[Tensor, Tensor | None]] = []
        if objective and not result.ran_backward:
            roots.append((result.loss, None))
        if d_parts:
            roots += zip(d_parts, unflatten(-multiplier_d, self.y.shapes), strict=True)
        own = list(zip(c_parts, unflatten(multiplier_c, self.x.shapes), strict=True))
        if self._c_reaches_y:  # c is differentiated with respect to x alone
            extra = _gradients(own, self.x.tensors, retain_graph=True) + [None] * len(
                self.y.tensors
            )
            parts = _added(_gradients(roots, self._leaves, retain), extra)
        else:
            parts = _gradients([*roots, *own], self._leaves, retain)
        if result.ran_backward:
            parts = _added(parts, [leaf.grad if objective else None for leaf in self._leaves])
            for leaf in self._leaves:
                leaf.grad = None
        split = len(self.x.tensors)
        gradient_x, gradient_y = self.x.gradient(parts[:split]), self.y.gradient(parts[split:])
        f = result.loss.item() if objective else 0.0
        if objective and any(self._costs):
            costs = list(zip(self._costs, self.y.term.split(y), strict=True))
            f -= sum(cost / 2 * part.flatten().dot(part.flatten()).item() for cost, part in costs)
            gradient_y = gradient_y - self.y.join([cost * part for cost, part in costs])
        return Point(x, y, f, c, d, multiplier_c, multiplier_d, gradient_x, gradient_y)


def _gradients(
    roots: Sequence[tuple[Tensor, Tensor | None]], leaves: list[Tensor], retain_graph: bool = False
) -> list[Tensor | None]:
    live = [pair for pair in roots if pair[0].requires_grad]
    if not live or not leaves:
        return [None] * len(leaves)
    values, weights = zip(*live, strict=True)
    return list(torch.autograd.grad(values, leaves, weights, retain_graph, allow_unused=True))


def _reaches(value: Tensor, leaves: list[Tensor]) -> bool:
    """Search the graph for a leaf. A backward pass would use up a compiled graph's buffers."""
    if not value.requires_grad:
        return False
    wanted = {get_gradient_edge(leaf).node for leaf in leaves}
    waiting = [get_gradient_edge(value).node]
    seen: set[object] = set()
    while waiting:
        node = waiting.pop()
        if node in wanted:
            return True
        earlier = {other for other, _ in node.next_functions if other is not None} - seen
        waiting += earlier
        seen |= earlier
    return False


def _added(first: Sequence[Tensor | None], second: Sequence[Tensor | None]) -> list[Tensor | None]:
    sums = list(first)
    for position, (a, b) in enumerate(zip(first, second, strict=True)):
        if b is not None:
            sums[position] = b if a is None else a + b
    return sums
