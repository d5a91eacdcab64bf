"""Looks for signs that a stationary y is not the adversary's best response."""

from __future__ import annotations

import torch

from .kkt import Point
from .problem import Problem, Steps, random_direction
from .status import Status, Stop

LANCZOS_STEPS = 5
MIN_PROBE = 0.1  # a probe that the domain cuts to less than this share shows nothing
BREAKDOWN = 1e-3  # Lanczos restarts when a new direction is this small a share of its product
CONVEX = 0.01  # upward curvature beyond this share of the downward one is no rounding
GAIN_DIVISOR = 10  # of sqrt(tol) |f|


def significant_gain(problem: Problem, at: Point) -> float:
    """Return a rise in the objective that is well beyond what the tolerance can hide."""
    return problem.tolerance.objective**0.5 * max(1.0, abs(at.f)) / GAIN_DIVISOR


def ascends_further(problem: Problem, at: Point) -> Steps[bool]:
    """Say whether a long step still gains much, as where a logarithm's slope has vanished."""
    slope, size = problem.q.distance(at.y, -at.gradient_y), float(at.y.norm())
    much = significant_gain(problem, at)
    if not len(at.y) or slope * size <= much:  # by concavity, no step of that size gains more
        return False
    held = problem.fixed_duals(at.multiplier_c, at.multiplier_d)
    far = problem.q.prox(at.y + size / slope * at.gradient_y, size / slope)
    probe = yield from problem.query(at.x, far, *held)
    gain = probe.f - at.f - float(at.multiplier_d.dot(probe.d - at.d))
    return gain - problem.q.value(far) + problem.q.value(at.y) > much


def require_concave(
    problem: Problem, at: Point, typical: float, generator: torch.Generator
) -> Steps[None]:
    """Stop if a few Lanczos steps find the Lagrangian convex along some direction of y.

    A stationary y is the maximizer only under concavity. The search can refute that, not prove it.
    """
    if not len(at.y):
        return
    held = problem.fixed_duals(at.multiplier_c, at.multiplier_d)
    length = torch.finfo(at.y.dtype).eps ** 0.25 * problem.size(at, of_x=False)
    moves, changes = at.y.new_zeros((2, 0, len(at.y)))
    direction = random_direction(at.y, generator)
    for _ in range(min(LANCZOS_STEPS, len(at.y))):
        # Probes stay in q's domain, where the closure is known to be defined.
        ends = [problem.q.prox(at.y + sign * length * direction, 0.0) for sign in (1, -1)]
        end = max(ends, key=lambda y: float((y - at.y).norm()))
        probe = yield from problem.query(at.x, end, *held)
        move, change = end - at.y, probe.gradient_y - at.gradient_y
        overlap = moves.mv(move)
        move, change = move - overlap @ moves, change - overlap @ changes
        size = float(move.norm())
        if not probe.is_finite() or size < MIN_PROBE * length:
            break
        moves = torch.cat((moves, move[None] / size))
        changes = torch.cat((changes, change[None] / size))
        direction = changes[-1] - moves.mv(changes[-1]) @ moves
        if direction.norm() <= BREAKDOWN * changes[-1].norm():
            direction = random_direction(at.y, generator)
        direction = direction / direction.norm()
    if len(moves):
        hessian = moves.mm(changes.t()).cpu()
        curvatures = torch.linalg.eigvalsh(hessian + hessian.t()) / 2
        if curvatures[-1] > CONVEX * max(typical, -float(curvatures[0])):
            raise Stop(Status.NOT_CONCAVE)
