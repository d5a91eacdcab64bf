"""Domain constraints per example, linearized: the geometry that training and evaluation share."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._tensors import divide, solved
from .norms.product import ProductRegion

# Keeps the equations solvable when constraints are redundant, as `a <= b` and `b <= a` are.
RIDGE = 1e-5
ROUNDING = 4  # the error that a value may have, in units of the last place
ACTIVE = 4  # a constraint within this many such errors of its boundary counts as active
REPAIR_ROUNDS = 2  # in which continuous features make up for the rounding of whole ones


def jacobian(values: Tensor, gradient_of: Callable[[Tensor], Tensor]) -> Tensor:
    """Return each example's gradient of each entry, (examples, entries, features).

    An example's values depend on its own perturbation alone, so one backward pass serves a column.
    """
    with torch.enable_grad():
        totals: Sequence[Tensor] = values.reshape(len(values), -1).sum(0).unbind()
    return torch.stack([gradient_of(total) for total in totals], 1)


class LinearConstraints:
    """The set of z with ``values + normals (z - at) <= 0``, or ``== 0`` for equalities.

    `normals` has the shape (examples, entries, features), or lacks the first dimension if all
    examples share it. Distances are measured in units of each feature's eps.
    """

    def __init__(
        self, region: ProductRegion, normals: Tensor, values: Tensor, at: Tensor, equality: Tensor
    ) -> None:
        self.region, self.normals, self.equality = region, normals, equality
        self.at = region.rounded(at)
        self.at_zero = values - self._along(self.at)
        size = region.magnitude * normals.abs().sum(-1)
        # What rounding alone may add to a value.
        self.tolerance = ROUNDING * torch.finfo(values.dtype).eps * size
        self._pairs = None
        if normals.ndim == 2:
            self._pairs = (normals[:, None] * normals).flatten(0, 1).mT

    def values(self, point: Tensor) -> Tensor:
        """Return each entry's value at the point that the model sees."""
        return self._relaxed(self.region.rounded(point))

    def _relaxed(self, point: Tensor) -> Tensor:
        return self.at_zero + self._along(point)

    def excess(self, values: Tensor) -> Tensor:
        """Return how far each entry is violated beyond rounding; at most zero if it is not."""
        return torch.where(self.equality, values.abs(), values) - self.tolerance

    def restore(self, point: Tensor, rounds: int, overshoot: float = 0.0) -> Tensor:
        """Restore feasibility by the shortest move within the region (an active-set method).

        A round solves for the violated or active constraints, then fixes the features that reached
        their bounds. `overshoot` aims that share of the violation inside, for nonlinear ones.
        """
        return self._roundable(self._restored(point, self.region.metric, rounds, overshoot))

    def _restored(self, point: Tensor, free: Tensor, rounds: int, overshoot: float = 0.0) -> Tensor:
        region = self.region
        inside = self.tolerance / 2 * ~self.equality
        for _ in range(rounds):
            values = self._relaxed(point)
            if overshoot:
                values = values + overshoot * values.clamp(min=0) * ~self.equality
            active = (values > -self.tolerance) | self.equality
            moved = point - free * self.across(self._solve(free, active, values + inside))
            point = moved.clamp(region.lower, region.upper)
            free = free * (moved == point)
        return region.shrink(point)

    def _roundable(self, point: Tensor) -> Tensor:
        """Return the point if it is feasible once rounded, and else the first fallback that is."""
        region = self.region
        if not region.discrete:
            return point
        continuous = region.metric * region.each(lambda part: part.continuous)
        earlier_categories = torch.where(region.metric > 0, point, self.at)
        fallbacks = (
            region.rounded(point),
            region.rounded(point, towards_zero=True),
            region.rounded(self._restored(earlier_categories, region.metric, REPAIR_ROUNDS)),
        )
        repaired = [self._restored(other, continuous, REPAIR_ROUNDS) for other in fallbacks]
        result = point
        for other in reversed([point, *repaired, self.at, torch.zeros_like(point)]):
            feasible = (self.excess(self.values(other)) <= 0).all(1, keepdim=True)
            result = torch.where(feasible, other, result)
        return result

    def backed_off(self, point: Tensor) -> Tensor:
        """Shorten the perturbation until it satisfies all that the clean input satisfies."""
        values = self.values(point)
        violated = (self.excess(values) > 0) & (self.excess(self.at_zero) <= 0)
        share = (self.at_zero / (self.at_zero - values)).clamp_(0, 1)
        return self._roundable(point * torch.where(violated, share, 1.0).amin(1, keepdim=True))

    def multipliers(self, point: Tensor, gradient: Tensor, slack: Tensor | float = 0.0) -> Tensor:
        """Return least-squares multipliers, for the constraints within `slack` of active."""
        free = self.region.metric * ((point > self.region.lower) & (point < self.region.upper))
        active = (self._relaxed(point) > -ACTIVE * self.tolerance - slack) | self.equality
        return self._dual_feasible(self._solve(free, active, self._along(free * gradient)))

    def project(self, target: Tensor, duals: Tensor, rounds: int) -> tuple[Tensor, Tensor]:
        """Approach the nearest feasible point, by accelerated ascent on `duals`."""
        metric = self.region.metric
        gram = self._gram(metric)
        inverse = divide(1.0, gram.diagonal(dim1=-2, dim2=-1).sqrt())
        # Gershgorin's bound on the dual's curvature, with each normal scaled to unit length.
        steps = divide(inverse, (gram.abs() * inverse[:, None]).sum(2))
        ahead = duals
        for done in range(rounds):
            point = self.region.retract(target - metric * self.across(ahead))
            before, duals = duals, self._dual_feasible(ahead + steps * self._relaxed(point))
            ahead = duals + done / (done + 3) * (duals - before)  # Nesterov's momentum
        return self.region.retract(target - metric * self.across(duals)), duals

    def _dual_feasible(self, multipliers: Tensor) -> Tensor:
        return torch.where(self.equality, multipliers, multipliers.clamp(min=0))

    def _along(self, point: Tensor) -> Tensor:
        if self.normals.ndim == 2:
            return point @ self.normals.mT
        return (self.normals @ point[..., None])[..., 0]

    def across(self, multipliers: Tensor) -> Tensor:
        """Return the weighted sum of each example's normals."""
        if self.normals.ndim == 2:
            return multipliers @ self.normals
        return (multipliers[:, None] @ self.normals)[:, 0]

    def _gram(self, free: Tensor) -> Tensor:
        if self._pairs is not None:
            return (free @ self._pairs).unflatten(1, (len(self.normals),) * 2)
        return (self.normals * free[:, None]) @ self.normals.mT

    def _solve(self, free: Tensor, active: Tensor, change: Tensor) -> Tensor:
        """Return the active normals' coefficients in a move that changes the values by `change`."""
        gram = self._gram(free)
        diagonal = gram.diagonal(dim1=1, dim2=2)
        scale = divide(active, diagonal.sqrt())
        gram.mul_(scale[:, None] * scale[..., None])
        diagonal.fill_(1 + RIDGE)
        return scale * solved(gram, scale * change)
