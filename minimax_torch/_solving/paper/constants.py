"""The constants that the printed method takes as known, and an estimator for them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from ... import _checks
from ..kkt import Duals, Point
from ..problem import Problem, random_direction
from ..status import Status, Stop

SAMPLES = 4
POWER_STEPS = 12
# Sampling can only see less than the worst case, so estimates are pushed this far towards safety.
MARGIN = 1.25
FLAT = 1e-3  # curvature below this share of the smoothness counts as none
FAR = 100  # points this many times the start's size away project onto the domain's boundary
KINDS = ("lipschitz", "smoothness", "bound")  # of a constraint's constants


@dataclass(frozen=True, kw_only=True)
class Constants:
    """The inputs of ``solve(method="paper")``. Bounds hold over the domains of p and q.

    The constants of c and d that a problem needs are estimated if they are left out.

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

    Examples:
        >>> Constants(smoothness=4.0, concavity=1.0, c_lipschitz=1.0, c_smoothness=0.0).tau
        0.5
    """

    smoothness: float
    concavity: float = 0.0
    diameter_y: float = math.inf
    c_lipschitz: float | None = None
    c_smoothness: float | None = None
    c_bound: float | None = None
    d_lipschitz: float | None = None
    d_smoothness: float | None = None
    d_bound: float | None = None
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
        """Return the paper's L_k.

        Args:
            rho: The penalty.
            norm_x: The norm of c's multipliers.
            norm_y: The norm of d's.
        """
        of_c, of_d = (
            penalty_smoothness(self, *of) for of in (("c", rho, norm_x), ("d", rho, norm_y))
        )
        return self.smoothness + of_c + of_d


def penalty_smoothness(constants: Constants, name: str, rho: float, norm: float) -> float:
    """Return the smoothness of the augmented Lagrangian's term for "c" or for "d"."""
    lipschitz, smoothness, bound = (getattr(constants, f"{name}_{kind}") or 0.0 for kind in KINDS)
    return rho * lipschitz**2 + (rho * bound + norm) * smoothness


def completed(
    given: Constants | None, problem: Problem, duals_c: Duals, duals_d: Duals
) -> Constants:
    """Return the constants, with estimates for those that this problem needs and they lack."""
    if given is None:
        return estimate(problem, duals_c, duals_d)
    needed = []
    for name in ("c", "d"):
        if len(getattr(problem.accepted, name)):
            needed += [f"{name}_lipschitz", f"{name}_smoothness"]
            if getattr(given, f"{name}_smoothness") != 0:  # an affine one's bound does not enter
                needed.append(f"{name}_bound")
    missing = [name for name in needed if getattr(given, name) is None]
    found = estimate(problem, duals_c, duals_d) if missing else given
    return replace(given, **{name: getattr(found, name) for name in missing})


def estimate(problem: Problem, duals_c: Duals, duals_d: Duals) -> Constants:
    """Run power iterations on finite differences, at the start and at random points."""
    start, generator = problem.accepted, torch.Generator("cpu").manual_seed(0)
    split, origin = len(start.x), torch.cat((start.x, start.y))
    reach = max(1.0, float(origin.norm()), math.sqrt(len(origin)))
    length = torch.finfo(origin.dtype).eps ** (1 / 3) * reach

    def at(z: Tensor, c: Tensor | float = 0.0, d: Tensor | float = 0.0) -> Point:
        multipliers = duals_c.fixed(0 * start.c + c), duals_d.fixed(0 * start.d - d)
        of_c, of_d = (Duals(w.multiplier, w.penalty, w.floor - math.inf) for w in multipliers)
        point = problem.evaluate(z[:split], z[split:], of_c, of_d)
        if not point.is_finite():
            raise Stop(Status.NON_FINITE)
        return point

    def gradient(z: Tensor, **multipliers: Tensor) -> Tensor:
        point = at(z, **multipliers)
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

            multipliers = {name: random_direction(value, generator)}
            weighted = gradient(z, **multipliers)

            def constraint_hessian(
                v: Tensor, multipliers: dict[str, Tensor] = multipliers, weighted: Tensor = weighted
            ) -> Tensor:
                return (gradient(z + length * v, **multipliers) - weighted) / length - hessian(v)

            found[f"{name}_lipschitz"] = math.sqrt(largest(normal, z))
            found[f"{name}_smoothness"] = math.sqrt(len(value)) * largest(constraint_hessian, z)
            found[f"{name}_bound"] = float(value.norm())
        return found

    def project(z: Tensor) -> Tensor:
        return torch.cat((problem.p.prox(z[:split], 0.0), problem.q.prox(z[split:], 0.0)))

    directions = [random_direction(origin, generator) for _ in range(SAMPLES)]
    samples = [sample(origin)] + [sample(project(origin + reach * v)) for v in directions]
    worst = {name: max(found[name] for found in samples) for name in samples[0]}
    convexity, flat = worst.pop("convexity"), FLAT * worst["smoothness"]
    if convexity > flat:
        raise Stop(Status.NOT_CONCAVE)
    ends = [
        [project(origin + sign * FAR * reach * v)[split:] for sign in (1, -1)] for v in directions
    ]
    worst["diameter_y"] = max(float((one - other).norm()) for one, other in ends) or 1.0
    worst = {f"{name}_{kind}": 0.0 for name in "cd" for kind in KINDS} | worst
    worst["smoothness"] = worst["smoothness"] or 1.0
    scaled = {name: MARGIN * value for name, value in worst.items()}
    return Constants(concavity=-convexity / MARGIN if convexity < -flat else 0.0, **scaled)  # type: ignore[arg-type]
