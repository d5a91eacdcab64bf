"""The six residuals of an epsilon-KKT point, Definition 2 of the paper, and their tolerances."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from .point import Point
from .term import Term

Residuals = dict[str, float]


def residuals(point: Point, p: Term, q: Term, floor_c: Tensor, floor_d: Tensor) -> Residuals:
    """Return the residuals at the point, with its weights as the multipliers."""
    stationarity_x = p.distance(point.x, point.gradient_x) if p.contains(point.x) else math.inf
    stationarity_y = q.distance(point.y, -point.gradient_y) if q.contains(point.y) else math.inf
    return {
        "stationarity_x": stationarity_x,
        "stationarity_y": stationarity_y,
        "feasibility_x": float(point.c.clamp(min=floor_c).norm()),
        "complementarity_x": abs(float(point.weight_c.dot(point.c))),
        "feasibility_y": float(point.d.clamp(min=floor_d).norm()),
        "complementarity_y": abs(float(point.weight_d.dot(point.d))),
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
