"""Measures a problem's scales around a point, in place of the paper's constants."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..kkt import Duals, Point
from ..problem import Problem, random_direction
from ..status import Status, Stop
from .tuning import PROBING


@dataclass(frozen=True)
class Scales:
    """One player's typical curvature, and the typical gradient norm of each of its constraints."""

    curvature: float
    gradient_norms: Tensor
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
        Duals(at.multiplier_c, 0 * at.multiplier_c, floor_c),
        Duals(at.multiplier_d, 0 * at.multiplier_d, floor_d),
    )
    views = [View.of(at, of_x) for of_x in (True, False)]
    few = [problem.oracle.retains_graph and len(view.values) <= PROBING.max_exact for view in views]
    probed = [_probed(problem, at, held, side == 0, few[side], generator) for side in range(2)]
    problem.require_repeatable(at, *held)  # which also brings the point's graph back
    for side, view in enumerate(views):
        least = PROBING.length * view.values.abs() / max(1.0, float(view.vector.norm()))
        if few[side] and len(view.values):
            exact = _exact_gradient_norms(problem, at, held, side == 0)
            gradient_norms = torch.maximum(torch.maximum(exact, probed[side].gradient_norms), least)
            gradient_norms = torch.where(
                gradient_norms > 0, gradient_norms, _pooled(gradient_norms)
            )
        else:  # a random direction sees about 1 / sqrt(size) of a gradient
            gradient_norms = _pooled(
                torch.maximum(probed[side].gradient_norms * len(view.vector) ** 0.5, least)
            )
        probed[side] = _finite(replace(probed[side], gradient_norms=gradient_norms))
    return probed[0], probed[1]


def _exact_gradient_norms(
    problem: Problem, at: Point, duals: tuple[Duals, Duals], of_x: bool
) -> Tensor:
    """Return the constraints' gradient norms. They take backward passes, but no new calls."""
    values, off = View.of(at, of_x).values, [side.fixed(0 * side.multiplier) for side in duals]
    gradient_norms = []
    for unit in torch.eye(len(values), dtype=values.dtype, device=values.device):
        pair = (off[0].fixed(unit), off[1]) if of_x else (off[0], off[1].fixed(unit))
        point = problem.evaluate(at.x, at.y, *pair, objective=False)
        gradient_norms.append(View.of(point, of_x).gradient.norm())
    return torch.stack(gradient_norms).nan_to_num(0, 0)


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
    for _ in range(PROBING.constraint_probes if len(here.values) and not once else 1):
        step = PROBING.length * radius * random_direction(here.vector, generator)
        for _ in range(PROBING.trials):
            moved = term.moved(here.vector, step, -1.0, 0.0)
            length = float((moved - here.vector).norm())
            if length == 0:
                step = -PROBING.blocked_backtrack * step
                continue
            probe = problem.evaluate(*((moved, at.y) if of_x else (at.x, moved)), *duals)
            if probe.is_finite():
                break
            step = step if term.switch_to_interior(moved) else -PROBING.non_finite_backtrack * step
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
        max(curvature, PROBING.length * float(here.gradient.norm()) / radius) or coupling or 1.0
    )
    gradient_norms = torch.stack(squares).mean(0).sqrt() if squares else 0 * here.values
    return Scales(curvature, gradient_norms, coupling)


def _finite(scales: Scales) -> Scales:
    """Keep the scales within a range where their squares and quotients are finite."""
    limit = torch.finfo(scales.gradient_norms.dtype).max ** PROBING.range_exponent
    curvature = min(max(scales.curvature, 1 / limit), limit)
    return Scales(
        curvature, scales.gradient_norms.clamp(1 / limit, limit), min(scales.coupling, limit)
    )


def _pooled(gradient_norms: Tensor) -> Tensor:
    """Give entries of like size one scale: a few probes cannot tell them apart."""
    measured = gradient_norms[gradient_norms > 0]
    if not len(measured):
        return torch.ones_like(gradient_norms)
    typical = measured.median()
    alike = (gradient_norms == 0) | (
        (gradient_norms < PROBING.alike * typical) & (gradient_norms > typical / PROBING.alike)
    )
    return torch.where(alike, typical, gradient_norms)
