"""Measures a problem's scales around a point, in place of the paper's constants."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..point import Duals, Point
from ..problem import Problem, random_direction
from ..status import Status, Stop

PROBE_LENGTH = 0.1
# Up to so many constraint entries get a backward pass each. More are measured by a few probes.
MOST_EXACT, CONSTRAINT_PROBES = 16, 6


@dataclass(frozen=True)
class Scales:
    """One player's typical curvature, and the typical gradient norm of each of its constraints."""

    curvature: float
    slopes: Tensor
    coupling: float  # the change in the other player's gradient, per unit of distance


@dataclass(frozen=True)
class View:
    """One player's side of a point."""

    vector: Tensor
    values: Tensor
    gradient: Tensor
    other_gradient: Tensor

    @classmethod
    def of(cls, point: Point, of_x: bool) -> View:
        """Return x's side, or y's."""
        if of_x:
            return cls(point.x, point.c, point.gradient_x, point.gradient_y)
        return cls(point.y, point.d, point.gradient_y, point.gradient_x)


def measure(problem: Problem, at: Point, generator: torch.Generator) -> tuple[Scales, Scales]:
    """Return x's scales and y's, with the multipliers held as they are at the point."""
    floor_c, floor_d = problem.floors
    held = (
        Duals(at.weight_c, 0 * at.weight_c, floor_c),
        Duals(at.weight_d, 0 * at.weight_d, floor_d),
    )
    views = [View.of(at, of_x) for of_x in (True, False)]
    few = [problem.oracle.keeps_graphs and len(view.values) <= MOST_EXACT for view in views]
    probed = [_probed(problem, at, held, side == 0, few[side], generator) for side in range(2)]
    problem.require_repeatable(at, *held)  # which also brings the point's graph back
    for side, view in enumerate(views):
        least = 0.1 * view.values.abs() / max(1.0, float(view.vector.norm()))
        if few[side] and len(view.values):
            exact = _exact_slopes(problem, at, held, side == 0)
            slopes = torch.maximum(torch.maximum(exact, probed[side].slopes), least)
            slopes = torch.where(slopes > 0, slopes, _evened(slopes))
        else:  # a random direction sees about 1 / sqrt(size) of a gradient
            slopes = _evened(torch.maximum(probed[side].slopes * len(view.vector) ** 0.5, least))
        probed[side] = _finite(replace(probed[side], slopes=slopes))
    return probed[0], probed[1]


def _exact_slopes(problem: Problem, at: Point, duals: tuple[Duals, Duals], of_x: bool) -> Tensor:
    """Return the constraints' gradient norms. They take backward passes, but no new calls."""
    values, off = View.of(at, of_x).values, [side.fixed(0 * side.multiplier) for side in duals]
    slopes = []
    for unit in torch.eye(len(values), dtype=values.dtype, device=values.device):
        pair = (off[0].fixed(unit), off[1]) if of_x else (off[0], off[1].fixed(unit))
        point = problem.evaluate(at.x, at.y, *pair, objective=False)
        slopes.append(View.of(point, of_x).gradient.norm())
    return torch.stack(slopes).nan_to_num(0, 0)


def _probed(
    problem: Problem,
    at: Point,
    duals: tuple[Duals, Duals],
    of_x: bool,
    once: bool,
    generator: torch.Generator,
) -> Scales:
    here, term = View.of(at, of_x), problem.p if of_x else problem.q
    if not len(here.vector):
        return Scales(1.0, torch.ones_like(here.values), 0.0)
    radius = max(1.0, float(here.vector.norm()))
    curvature = coupling = 0.0
    squares = []
    for _ in range(CONSTRAINT_PROBES if len(here.values) and not once else 1):
        step = PROBE_LENGTH * radius * random_direction(here.vector, generator)
        for _ in range(12):
            moved = term.moved(here.vector, step, -1.0, 0.0)
            length = float((moved - here.vector).norm())
            if length == 0:
                step = -0.5 * step
                continue
            probe = problem.evaluate(*((moved, at.y) if of_x else (at.x, moved)), *duals)
            if probe.is_finite():
                break
            step = step if term.keep_inside(moved) else -0.1 * step
        else:
            if length > 0:
                raise Stop(Status.NON_FINITE)
            continue
        there = View.of(probe, of_x)
        curvature = max(curvature, float((there.gradient - here.gradient).norm()) / length)
        coupling = max(
            coupling, float((there.other_gradient - here.other_gradient).norm()) / length
        )
        squares.append(((there.values - here.values) / length).square())
    curvature = (
        max(curvature, PROBE_LENGTH * float(here.gradient.norm()) / radius) or coupling or 1.0
    )
    slopes = torch.stack(squares).mean(0).sqrt() if squares else 0 * here.values
    return Scales(curvature, slopes, coupling)


def _finite(scales: Scales) -> Scales:
    """Keep the scales within a range where their squares and quotients are finite."""
    limit = torch.finfo(scales.slopes.dtype).max ** 0.2
    curvature = min(max(scales.curvature, 1 / limit), limit)
    return Scales(curvature, scales.slopes.clamp(1 / limit, limit), min(scales.coupling, limit))


def _evened(slopes: Tensor) -> Tensor:
    """Give entries of like size one scale: a few probes cannot tell them apart."""
    measured = slopes[slopes > 0]
    if not len(measured):
        return torch.ones_like(slopes)
    typical = measured.median()
    alike = (slopes == 0) | ((slopes < 4 * typical) & (slopes > typical / 4))
    return torch.where(alike, typical, slopes)
