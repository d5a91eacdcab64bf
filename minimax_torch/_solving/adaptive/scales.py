"""Measures a problem's scales around its start, in place of the paper's constants."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..problem import Duals, Point, Problem, random_direction
from ..status import Status, Stop

PROBE_LENGTH = 0.1
CONSTRAINT_PROBES = 6


@dataclass(frozen=True)
class Scales:
    """One player's typical curvature, and the typical gradient norm of each of its constraints."""

    curvature: float
    slopes: Tensor
    coupling: float  # the change in the other player's gradient, per unit of distance


def measure(
    problem: Problem, at: Point, duals: tuple[Duals, Duals], of_x: bool, generator: torch.Generator
) -> Scales:
    """Probe along random directions, with the multipliers held as they are at the start."""

    def view(point: Point) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        if of_x:
            return point.x, point.c, point.gradient_x, point.gradient_y
        return point.y, point.d, point.gradient_y, point.gradient_x

    vector, values, gradient, other = view(at)
    if not len(vector):
        return Scales(1.0, torch.ones_like(values), 0.0)
    radius = max(1.0, float(vector.norm()))
    term = problem.p if of_x else problem.q
    curvature = coupling = 0.0
    squares = []
    for _ in range(CONSTRAINT_PROBES if len(values) else 1):
        step = PROBE_LENGTH * radius * random_direction(vector, generator)
        for _ in range(12):
            moved = term.prox(vector + step, 0.0)
            length = float((moved - vector).norm())
            if length == 0:
                step = -0.5 * step
                continue
            probe = problem.evaluate(*((moved, at.y) if of_x else (at.x, moved)), *duals)
            if probe.is_finite():
                break
            step = -0.1 * step
        else:
            if length > 0:
                raise Stop(Status.NON_FINITE)
            continue
        _, new_values, new_gradient, new_other = view(probe)
        curvature = max(curvature, float((new_gradient - gradient).norm()) / length)
        coupling = max(coupling, float((new_other - other).norm()) / length)
        squares.append(((new_values - values) / length).square())
    curvature = max(curvature, PROBE_LENGTH * float(gradient.norm()) / radius) or coupling or 1.0
    slopes = torch.stack(squares).mean(0).mul(len(vector)).sqrt() if squares else 0 * values
    return Scales(curvature, _evened(torch.maximum(slopes, 0.1 * values.abs() / radius)), coupling)


def _evened(slopes: Tensor) -> Tensor:
    """Give entries of like size one scale: a few probes cannot tell them apart."""
    measured = slopes[slopes > 0]
    if not len(measured):
        return torch.ones_like(slopes)
    typical = measured.median()
    alike = (slopes == 0) | ((slopes < 4 * typical) & (slopes > typical / 4))
    return torch.where(alike, typical, slopes)
