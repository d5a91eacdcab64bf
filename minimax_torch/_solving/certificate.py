"""The six residuals of an epsilon-KKT point: Definition 2 of the paper."""

from __future__ import annotations

import math

from torch import Tensor

from .problem import Point
from .term import Term


def residuals(point: Point, p: Term, q: Term, floor_c: Tensor) -> dict[str, float]:
    """Return the residuals at the point, with its weights as the multipliers."""
    stationarity_x = p.distance(point.x, point.gradient_x) if p.contains(point.x) else math.inf
    stationarity_y = q.distance(point.y, -point.gradient_y) if q.contains(point.y) else math.inf
    return {
        "stationarity_x": stationarity_x,
        "stationarity_y": stationarity_y,
        "feasibility_x": float(point.c.clamp(min=floor_c).norm()),
        "complementarity_x": abs(float(point.weight_c.dot(point.c))),
        "feasibility_y": float(point.d.clamp(min=0).norm()),
        "complementarity_y": abs(float(point.weight_d.dot(point.d))),
    }


def within(kkt: dict[str, float], tol: float) -> bool:
    """Say whether every residual is within the tolerance; a NaN is not."""
    return all(residual <= tol for residual in kkt.values())
