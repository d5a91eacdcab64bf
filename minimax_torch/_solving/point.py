"""What the oracle of `solve` is asked with, and what it answers."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor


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
