"""A deterministic problem as the loops of `solve` see it: vectors and an oracle."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .status import Status, Stop
from .term import Term


@dataclass(frozen=True)
class Duals:
    """One player's multipliers and penalties, with an entry for each constraint entry."""

    multiplier: Tensor
    penalty: Tensor
    floor: Tensor  # 0 for an inequality, -inf for an equality

    def weight(self, value: Tensor) -> Tensor:
        """Return [multiplier + penalty * value]_+, the constraints' weight in the gradient."""
        return torch.addcmul(self.multiplier, self.penalty, value).clamp_(min=self.floor)

    def slack(self, value: Tensor) -> Tensor:
        """Return (weight - multiplier) / penalty: zero only if feasible and complementary."""
        return value.clamp(min=(self.floor - self.multiplier) / self.penalty)

    def term(self, value: Tensor, weight: Tensor) -> float:
        """Return (|weight|^2 - |multiplier|^2) / (2 penalty), in a form that does not cancel."""
        if not value.numel():
            return 0.0
        return torch.dot(weight + self.multiplier, self.slack(value)).item() / 2

    def fixed(self, multiplier: Tensor) -> Duals:
        """Return duals that weigh the constraints by `multiplier`, whatever their values."""
        return replace(self, multiplier=multiplier, penalty=torch.zeros_like(self.penalty))


class Point(NamedTuple):
    """The oracle's answer. Gradients are those of f + weight_c . c - weight_d . d."""

    x: Tensor
    y: Tensor
    f: float
    c: Tensor
    d: Tensor
    weight_c: Tensor
    weight_d: Tensor
    gradient_x: Tensor
    gradient_y: Tensor

    def is_finite(self) -> bool:
        """Say whether every value and gradient is finite."""
        tensors = (self.c, self.d, self.gradient_x, self.gradient_y)
        return math.isfinite(self.f) and all(bool(t.isfinite().all()) for t in tensors)


Oracle = Callable[[Tensor, Tensor, Duals, Duals], Point]


@dataclass
class Problem:
    """Counts evaluations and remembers the last accepted point, which a failure falls back on."""

    oracle: Oracle
    p: Term
    q: Term
    max_evaluations: float
    on_accept: Callable[[Point, Duals, Duals], None] | None
    accepted: Point
    evaluations: int = 1  # the one that gave `accepted`

    def evaluate(self, x: Tensor, y: Tensor, duals_c: Duals, duals_d: Duals) -> Point:
        """Call the closure and the constraints once."""
        if self.evaluations >= self.max_evaluations:
            raise Stop(Status.BUDGET_SPENT)
        self.evaluations += 1
        return self.oracle(x, y, duals_c, duals_d)

    def accept(self, point: Point, duals_c: Duals, duals_d: Duals) -> None:
        """Make the point the answer so far."""
        self.accepted = point
        if self.on_accept is not None:
            self.on_accept(point, duals_c, duals_d)

    def require_repeatable(self, point: Point, duals_c: Duals, duals_d: Duals) -> None:
        """Evaluate the point again, and stop unless the answer is the same up to rounding."""
        again = self.evaluate(
            point.x, point.y, duals_c.fixed(point.weight_c), duals_d.fixed(point.weight_d)
        )
        if not again.is_finite():
            raise Stop(Status.NON_FINITE)
        rounding = 64 * torch.finfo(point.x.dtype).eps  # parallel sums may differ in order
        pairs = ((point.c, again.c), (point.d, again.d), (point.gradient_x, again.gradient_x))
        if abs(again.f - point.f) > rounding * abs(point.f) or any(
            (a - b).norm() > rounding * (a.norm() + abs(point.f)) for a, b in pairs
        ):
            raise Stop(Status.NOT_DETERMINISTIC)


def random_direction(like: Tensor, generator: torch.Generator) -> Tensor:
    """Return a random unit vector, without touching torch's global generator."""
    direction = torch.randn(like.shape, generator=generator, device="cpu").to(like)
    return direction / direction.norm()
