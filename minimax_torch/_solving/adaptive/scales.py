"""Measures a problem's scales around a point, in place of the paper's constants.

One rule makes the method independent of units: every length, curvature and penalty is formed from
the problem's own values, and is compared only with quantities of the same dimension.
"""

from __future__ import annotations

import math
import statistics
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..kkt import Duals, Point
from ..problem import Problem, Steps, random_direction
from ..status import Status, Stop
from ..term import Term
from .tuning import PROBING


@dataclass(frozen=True)
class Scales:
    """One player's scales."""

    size: float  # a typical distance
    curvature: float
    coupling: float  # the change in the other player's gradient, per unit of distance
    gradient_norms: Tensor  # of the entries of the player's constraints
    jacobian: Tensor | None  # of those entries that are affine; the other rows are zero


class Probe(NamedTuple):
    """A point at a short distance from another, in one player's variables."""

    point: Point
    move: Tensor
    length: float


def measure(
    problem: Problem, at: Point, generator: torch.Generator
) -> Steps[tuple[Scales, Scales]]:
    """Return x's scales and y's, with the multipliers held as they are at the point."""
    held = problem.fixed_duals(at.multiplier_c, at.multiplier_d)
    probes = []
    for of_x in (True, False):
        count = 1 if _holds_jacobian(at, of_x) else PROBING.constraint_probes
        probes.append((yield from _probes(problem, at, held, of_x, count, generator)))
    yield from problem.require_repeatable(at)  # which also brings the point's graph back
    norms_c, jacobian_c = yield from _constraint_scales(problem, at, True, probes[0])
    norms_d, jacobian_d = yield from _constraint_scales(problem, at, False, probes[1])

    size_x, size_y = problem.size(at, True), problem.size(at, False)
    problem.first_sizes = problem.first_sizes or {True: size_x, False: size_y}
    curvature_x, coupling_x = _curvatures(at, True, probes[0], size_x)
    curvature_y, coupling_y = _curvatures(at, False, probes[1], size_y)
    # A player on which f does not depend here borrows the scale of f from the other one.
    change = max(curvature_x * size_x**2, max(coupling_x, coupling_y) * size_x * size_y)
    change = max(change, curvature_y * size_y**2) or abs(at.f) or 1.0
    curvature_y = curvature_y or change / size_y**2
    # x sees the max-function, which y's response curves: through f, and through the constraints
    # that y must follow as x moves.
    curvature_x += coupling_x**2 / max(curvature_y, coupling_x * size_x / size_y)
    shifts = [float(((p.point.d - at.d) / norms_d).norm()) / p.length for p in probes[0]]
    through_d = curvature_y * max(shifts, default=0.0) ** 2
    if curvature_x < PROBING.negligible * through_d:  # else this bound only slows x down
        curvature_x = through_d
    curvature_x = curvature_x or change / size_x**2

    limit = _limit(at.x)
    curvature_x, curvature_y = (min(max(c, 1 / limit), limit) for c in (curvature_x, curvature_y))
    return (
        Scales(size_x, curvature_x, min(coupling_x, limit), norms_c, jacobian_c),
        Scales(size_y, curvature_y, min(coupling_y, limit), norms_d, jacobian_d),
    )


def equilibration(term: Term, jacobian: Tensor | None, like: Tensor) -> Tensor:
    """Return powers of two, at most 1, that put a player's tensors into comparable units.

    Where affine constraints link tensors, as power balance links outputs and angles, their
    coefficients convert between the units. This is Curtis and Reid's (1972) scaling, by tensors.
    """
    sizes = [shape.numel() for shape in term.shapes]
    if jacobian is None or len(sizes) < 2 or not term.is_box:
        return torch.ones_like(like)
    norms = torch.stack([part.norm(dim=1) for part in jacobian.split(sizes, 1)], 1).cpu().double()
    present = (norms > 0).double()
    logarithms, shares = (
        norms.log2().nan_to_num(0, 0, 0),
        present / present.sum(1, True).clamp(min=1),
    )
    # The normal equations for the tensors' exponents, once those of the rows are eliminated.
    laplacian = present.sum(0).diag() - present.t() @ shares
    excess = logarithms.sum(0) - logarithms.sum(1) @ shares
    exponents = -torch.linalg.pinv(laplacian, atol=PROBING.unlinked, hermitian=True) @ excess
    linked = laplacian.diagonal() > PROBING.unlinked
    exponents = (exponents - exponents.max()).round() * linked
    return exponents.exp2().repeat_interleave(torch.tensor(sizes, device="cpu")).to(like)


def _limit(like: Tensor) -> float:
    return float(torch.finfo(like.dtype).max ** PROBING.range_exponent)


def _probes(
    problem: Problem,
    at: Point,
    duals: tuple[Duals, Duals],
    of_x: bool,
    count: int,
    generator: torch.Generator,
) -> Steps[list[Probe]]:
    """Probe in random directions. The first call also finds the player's unit of length."""
    vector, probes = at.side(of_x).vector, []
    for _ in range(count if len(vector) else 0):
        direction = random_direction(vector, generator)
        if of_x in problem.units:
            probe = yield from _probe(problem, at, duals, of_x, direction, problem.size(at, of_x))
        else:
            probe = yield from _find_unit(problem, at, duals, of_x, direction)
        if probe:
            probes.append(probe)
    return probes


def _find_unit(
    problem: Problem, at: Point, duals: tuple[Duals, Duals], of_x: bool, direction: Tensor
) -> Steps[Probe | None]:
    """Set the player's unit of length, and return a probe whose length suits that unit."""
    vector, limit = at.side(of_x).vector, _limit(at.x)
    start, width = float(vector.norm()), problem.term(of_x).width(vector, direction)
    size = start or (width if 0 < width < math.inf else 1.0)
    for attempt in range(PROBING.unit_trials):
        probe = yield from _probe(problem, at, duals, of_x, direction, size)
        unit = _natural_length(problem, at, probe) if probe else math.inf
        unit = min(unit, width) or math.inf
        unit = min(max(unit if unit < math.inf else size, 1 / limit), limit)
        problem.units[of_x], probed = unit, size
        size = problem.size(at, of_x)
        # A start at zero has no size, so the first probe's length was arbitrary.
        if (start or attempt) and 1 / PROBING.alike < size / probed < PROBING.alike:
            break
    return probe


def _natural_length(problem: Problem, at: Point, probe: Probe) -> float:
    """Return the typical distance over which a gradient or a constraint changes by its own size."""
    there, noise = probe.point, PROBING.noise * torch.finfo(at.x.dtype).eps
    ratios = [
        float(old.norm() / (new - old).norm())
        for old, new in ((at.gradient_x, there.gradient_x), (at.gradient_y, there.gradient_y))
    ]
    for old, new, floor in zip((at.c, at.d), (there.c, there.d), problem.floors, strict=True):
        rows = (old / (new - old)).abs()
        usable = (rows > noise) & (rows < 1 / noise)
        # A violated entry shows a distance that must be covered. A slack one may never matter.
        violated = usable & (old.clamp(min=floor) != 0)
        if usable.any():
            ratios.append(float(rows[violated if violated.any() else usable].median()))
    logarithms = [math.log(ratio) for ratio in ratios if noise < ratio < 1 / noise]
    return probe.length * math.exp(statistics.median(logarithms)) if logarithms else math.inf


def _probe(
    problem: Problem,
    at: Point,
    duals: tuple[Duals, Duals],
    of_x: bool,
    direction: Tensor,
    size: float,
) -> Steps[Probe | None]:
    """Evaluate a nearby point of the domain; None if the domain allows no move."""
    vector, term = at.side(of_x).vector, problem.term(of_x)
    step = PROBING.length * size * direction
    for _ in range(PROBING.trials):
        moved = term.moved(vector, step, -1.0, 0.0)
        length = float((moved - vector).norm())
        if length == 0:
            step = -PROBING.blocked_backtrack * step
            continue
        point = yield from problem.query(*at.replacing(of_x, moved), *duals)
        if point.is_finite():
            return Probe(point, moved - vector, length)
        step = step if term.switch_to_interior(moved) else -PROBING.non_finite_backtrack * step
    if length > 0:
        raise Stop(Status.NON_FINITE)
    return None


def _curvatures(at: Point, of_x: bool, probes: list[Probe], size: float) -> tuple[float, float]:
    """Return how fast the player's own gradient changes, and how fast the other's does."""

    def rate(side: bool) -> float:
        old = at.side(side).gradient
        rates = (float((p.point.side(side).gradient - old).norm()) / p.length for p in probes)
        return max(rates, default=0.0)

    # Where f is nearly linear, its slope sets the step instead.
    least = PROBING.length * float(at.side(of_x).gradient.norm()) / size
    return max(rate(of_x), least), rate(not of_x)


def _holds_jacobian(at: Point, of_x: bool) -> bool:
    """Say whether the Jacobian is worth its cost, which is a backward pass for each row."""
    side = at.side(of_x)
    rows, columns = len(side.values), len(side.vector)
    return rows <= PROBING.max_exact or (
        rows <= PROBING.max_rows and columns <= PROBING.max_columns
    )


def _constraint_scales(
    problem: Problem, at: Point, of_x: bool, probes: list[Probe]
) -> Steps[tuple[Tensor, Tensor | None]]:
    """Return the constraints' gradient norms, and the Jacobian's affine rows if it is small."""
    side, limit, jacobian = at.side(of_x), _limit(at.x), None
    if not len(side.values) or not probes:
        return torch.ones_like(side.values), None
    changes = torch.stack([p.point.side(of_x).values - side.values for p in probes])
    rates = changes / changes.new_tensor([[p.length] for p in probes])
    norms = rates.square().mean(0).sqrt()
    least = PROBING.length * side.values.abs() / problem.size(at, of_x)
    if _holds_jacobian(at, of_x):
        secant = side.vector, probes[0].move, side.values, changes[0]
        jacobian = problem.jacobians.get(of_x)
        if jacobian is None or not is_affine(jacobian, *secant).all():
            jacobian = problem.jacobians[of_x] = yield from _jacobian(problem, at, of_x)
        exact, affine = jacobian.norm(dim=1), is_affine(jacobian, *secant)
        # A nonlinear entry may be much steeper where it binds than it is here.
        norms = torch.where(affine & (exact > 0), exact, exact.maximum(norms).maximum(least))
        norms, jacobian = torch.where(norms > 0, norms, _pooled(norms)), jacobian * affine[:, None]
    else:  # a random direction sees about 1 / sqrt(size) of a gradient
        norms = _pooled(torch.maximum(norms * len(side.vector) ** 0.5, least))
    return norms.clamp(1 / limit, limit), jacobian


def is_affine(
    jacobian: Tensor, vector: Tensor, move: Tensor, values: Tensor, change: Tensor
) -> Tensor:
    """Say for each entry whether the Jacobian predicts its change over a move, up to rounding."""
    terms = jacobian.abs() @ (vector.abs() + move.abs()) + values.abs()
    return (change - jacobian @ move).abs() <= PROBING.noise * torch.finfo(move.dtype).eps * terms


def _jacobian(problem: Problem, at: Point, of_x: bool) -> Steps[Tensor]:
    """Take a backward pass for each row. That needs no new call while the graph is retained."""
    rows = []
    for unit in torch.eye(len(at.side(of_x).values), dtype=at.x.dtype, device=at.x.device):
        multipliers = (unit, torch.zeros_like(at.d)) if of_x else (torch.zeros_like(at.c), unit)
        duals = problem.fixed_duals(*multipliers)
        point = yield from problem.query(at.x, at.y, *duals, objective=False)
        rows.append(point.side(of_x).gradient)
    return torch.stack(rows).nan_to_num(0, 0, 0)


def _pooled(norms: Tensor) -> Tensor:
    """Give entries of like size one scale: a few probes cannot tell them apart."""
    measured = norms[norms > 0]
    if not len(measured):
        return torch.ones_like(norms)
    typical = measured.median()
    alike = (norms == 0) | ((norms < PROBING.alike * typical) & (norms > typical / PROBING.alike))
    return torch.where(alike, typical, norms)
