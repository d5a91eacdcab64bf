"""What the printed method takes as known, and an estimator for it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from ... import _checks
from ..problem import Duals, Point, Problem, random_direction
from ..status import Status, Stop

SAMPLES = 4
POWER_STEPS = 12
# Sampling can only see less than the worst case, so estimates are pushed this far towards safety.
MARGIN = 1.25


@dataclass(frozen=True, kw_only=True)
class Constants:
    """The inputs of ``solve(method="paper")``. Bounds hold over the domains of p and q.

    Attributes:
        smoothness: The Lipschitz constant of f's gradient.
        concavity: f's modulus of strong concavity in y. Zero selects the paper's ALM baseline.
        diameter_y: The diameter of q's domain, needed only with a concavity of zero.
        c_lipschitz: The Lipschitz constant of c.
        c_smoothness: The Lipschitz constant of c's Jacobian; zero if c is affine.
        c_bound: The largest norm of c.
        d_lipschitz: As for c.
        d_smoothness: As for c.
        d_bound: As for c.
        tau: The factor by which the tolerance and 1 / penalty shrink in each outer iteration.
        safeguard: The largest norm of c's multipliers. The paper's experiments use 10.
        epsilon: Where the schedule ends. The default is `solve`'s ``tol``.
        feasible_point: x's tensors at a point that violates c by at most sqrt(epsilon).
    """

    smoothness: float
    concavity: float = 0.0
    diameter_y: float = math.inf
    c_lipschitz: float = 0.0
    c_smoothness: float = 0.0
    c_bound: float = 0.0
    d_lipschitz: float = 0.0
    d_smoothness: float = 0.0
    d_bound: float = 0.0
    tau: float = 0.5
    safeguard: float = 1e12
    epsilon: float | None = None
    feasible_point: Sequence[Tensor] | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            unset = value is None or (field.name == "diameter_y" and value == math.inf)
            if field.name != "feasible_point" and not unset:
                may_vanish = field.name == "concavity" or field.name[:2] in ("c_", "d_")
                _checks.positive(field.name, value, or_zero=may_vanish)
        if self.tau >= 1:
            raise ValueError(f"tau must lie between 0 and 1, got {self.tau}")

    def lagrangian_smoothness(self, rho: float, norm_x: float, norm_y: float) -> float:
        """Return the paper's L_k, given the penalty and the norms of the two multipliers."""
        return (
            self.smoothness
            + rho * (self.c_lipschitz**2 + self.d_lipschitz**2)
            + (rho * self.c_bound + norm_x) * self.c_smoothness
            + (rho * self.d_bound + norm_y) * self.d_smoothness
        )


def estimate(problem: Problem, duals_c: Duals, duals_d: Duals) -> Constants:
    """Run power iterations on finite differences, at the start and at random points."""
    start, generator = problem.accepted, torch.Generator("cpu").manual_seed(0)
    split, origin = len(start.x), torch.cat((start.x, start.y))
    reach = max(1.0, float(origin.norm()), math.sqrt(len(origin)))
    length = torch.finfo(origin.dtype).eps ** (1 / 3) * reach

    def at(z: Tensor, c: Tensor | float = 0.0, d: Tensor | float = 0.0) -> Point:
        weights = duals_c.fixed(0 * start.c + c), duals_d.fixed(0 * start.d - d)
        unclamped = [Duals(w.multiplier, w.penalty, w.floor - math.inf) for w in weights]
        point = problem.evaluate(z[:split], z[split:], *unclamped)
        if not point.is_finite():
            raise Stop(Status.NON_FINITE)
        return point

    def gradient(z: Tensor, **weights: Tensor) -> Tensor:
        point = at(z, **weights)
        return torch.cat((point.gradient_x, point.gradient_y))

    def largest(apply: Callable[[Tensor], Tensor], like: Tensor) -> float:
        vector, size = random_direction(like, generator), 0.0
        for _ in range(POWER_STEPS if len(like) else 0):
            vector = apply(vector)
            size = float(vector.norm())
            if size == 0:
                break
            vector = vector / size
        return size

    def sample(z: Tensor) -> dict[str, float]:
        here, slope = at(z), gradient(z)

        def hessian(v: Tensor) -> Tensor:
            return (gradient(z + length * v) - slope) / length

        def hessian_y(v: Tensor) -> Tensor:
            return hessian(torch.cat((0 * start.x, v)))[split:]

        found = {"smoothness": largest(hessian, z)}
        shift = MARGIN * largest(hessian_y, start.y)
        found["convexity"] = largest(lambda v: hessian_y(v) + shift * v, start.y) - shift
        for name in ("c", "d"):
            value = getattr(here, name)
            if not len(value):
                continue

            def normal(v: Tensor, name: str = name, value: Tensor = value) -> Tensor:
                image = (getattr(at(z + length * v), name) - value) / length
                return gradient(z, **{name: image}) - slope

            weights = {name: random_direction(value, generator)}
            tilted = gradient(z, **weights)

            def bend(
                v: Tensor, weights: dict[str, Tensor] = weights, tilted: Tensor = tilted
            ) -> Tensor:
                return (gradient(z + length * v, **weights) - tilted) / length - hessian(v)

            found[f"{name}_lipschitz"] = math.sqrt(largest(normal, z))
            found[f"{name}_smoothness"] = math.sqrt(len(value)) * largest(bend, z)
            found[f"{name}_bound"] = float(value.norm())
        return found

    def project(z: Tensor) -> Tensor:
        return torch.cat((problem.p.prox(z[:split], 0.0), problem.q.prox(z[split:], 0.0)))

    directions = [random_direction(origin, generator) for _ in range(SAMPLES)]
    samples = [sample(origin)] + [sample(project(origin + reach * v)) for v in directions]
    worst = {name: max(found[name] for found in samples) for name in samples[0]}
    convexity, flat = worst.pop("convexity"), 1e-3 * worst["smoothness"]
    if convexity > flat:
        raise Stop(Status.NOT_CONCAVE)
    ends = [
        [project(origin + sign * 100 * reach * v)[split:] for sign in (1, -1)] for v in directions
    ]
    worst["diameter_y"] = max(float((one - other).norm()) for one, other in ends) or 1.0
    worst["smoothness"] = worst["smoothness"] or 1.0
    scaled = {name: MARGIN * value for name, value in worst.items()}
    return Constants(concavity=-convexity / MARGIN if convexity < -flat else 0.0, **scaled)  # type: ignore[arg-type]
