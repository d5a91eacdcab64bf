"""A primal-dual point, its six KKT residuals (the paper's Definition 2) and their tolerances."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .term import Term

Residuals = dict[str, float]


@dataclass(frozen=True)
class Duals:
    """One player's multipliers and penalties, with an entry for each constraint entry."""

    multiplier: Tensor
    penalty: Tensor
    floor: Tensor  # 0 for an inequality, -inf for an equality

    def estimate(self, value: Tensor) -> Tensor:
        """Return [multiplier + penalty * value]_+, the first-order multiplier estimate."""
        return torch.addcmul(self.multiplier, self.penalty, value).clamp_(min=self.floor)

    def slack(self, value: Tensor) -> Tensor:
        """Return (estimate - multiplier) / penalty: zero only if feasible and complementary."""
        return value.clamp(min=(self.floor - self.multiplier) / self.penalty)

    def term(self, value: Tensor, estimate: Tensor) -> float:
        """Return (|estimate|^2 - |multiplier|^2) / (2 penalty), in a form that does not cancel."""
        if not value.numel():
            return 0.0
        return torch.dot(estimate + self.multiplier, self.slack(value)).item() / 2

    def fixed(self, multiplier: Tensor) -> Duals:
        """Return duals without a penalty, whose estimate is always `multiplier`."""
        return replace(self, multiplier=multiplier, penalty=torch.zeros_like(self.penalty))


class Side(NamedTuple):
    """One player's part of a point, with the gradient of what that player minimizes."""

    vector: Tensor
    values: Tensor  # of the player's constraints
    multiplier: Tensor
    gradient: Tensor


class Point(NamedTuple):
    """The oracle's answer. Gradients are those of f + multiplier_c . c - multiplier_d . d."""

    x: Tensor
    y: Tensor
    f: float
    c: Tensor
    d: Tensor
    multiplier_c: Tensor
    multiplier_d: Tensor
    gradient_x: Tensor
    gradient_y: Tensor

    def side(self, of_x: bool) -> Side:
        """Return x's part, or y's."""
        if of_x:
            return Side(self.x, self.c, self.multiplier_c, self.gradient_x)
        return Side(self.y, self.d, self.multiplier_d, -self.gradient_y)

    def replacing(self, of_x: bool, vector: Tensor) -> tuple[Tensor, Tensor]:
        """Return x and y, with the vector in place of one of them."""
        return (vector, self.y) if of_x else (self.x, vector)

    def scaled(self, of_x: Tensor, of_y: Tensor) -> Point:
        """Return the same point, in variables that are multiplied by these factors."""
        gradients = self.gradient_x / of_x, self.gradient_y / of_y
        return Point(self.x * of_x, self.y * of_y, *self[2:7], *gradients)

    def is_finite(self) -> bool:
        """Say whether every value and gradient is finite."""
        tensors = (self.c, self.d, self.gradient_x, self.gradient_y)
        return math.isfinite(self.f) and all(bool(t.isfinite().all()) for t in tensors)


def residuals(point: Point, p: Term, q: Term, floor_c: Tensor, floor_d: Tensor) -> Residuals:
    """Return the residuals at the point, with its multiplier estimates."""
    stationarity_x = p.distance(point.x, point.gradient_x) if p.contains(point.x) else math.inf
    stationarity_y = q.distance(point.y, -point.gradient_y) if q.contains(point.y) else math.inf
    return {
        "stationarity_x": stationarity_x,
        "stationarity_y": stationarity_y,
        "feasibility_x": float(point.c.clamp(min=floor_c).norm()),
        "complementarity_x": abs(float(point.multiplier_c.dot(point.c))),
        "feasibility_y": float(point.d.clamp(min=floor_d).norm()),
        "complementarity_y": abs(float(point.multiplier_d.dot(point.d))),
    }


@dataclass(frozen=True)
class Tolerance:
    """Stationarity and complementarity are in the objective's units; feasibility is not."""

    objective: float
    feasibility_x: float
    feasibility_y: float

    @classmethod
    def at(cls, start: Point, tol: float, rtol: float) -> Tolerance:
        """Take the larger of `tol` and of `rtol` times the size that things have at the start."""
        slope = math.hypot(float(start.gradient_x.norm()), float(start.gradient_y.norm()))
        sizes = slope, float(start.c.norm()), float(start.d.norm())
        return cls(*(max(tol, rtol * size if math.isfinite(size) else 0.0) for size in sizes))

    def excess(self, kkt: Residuals) -> float:
        """Return the largest residual as a multiple of its tolerance; infinity for a NaN."""
        ratios = (value / getattr(self, name, self.objective) for name, value in kkt.items())
        return max(math.inf if math.isnan(ratio) else ratio for ratio in ratios)

    def met_by(self, kkt: Residuals) -> bool:
        """Say whether every residual is within its tolerance."""
        return self.excess(kkt) <= 1
