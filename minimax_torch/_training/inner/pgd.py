"""The PGD updates of one batch's perturbations. Each example's problem is scaled on its own."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._adversary.linear_constraints import LinearConstraints
from ..._adversary.norms.base import Region
from ..._adversary.norms.product import ProductRegion
from ..._tensors import divide, example_norm
from .attack_schedule import DIAMETER, Plan

MOMENTUM = 0.5
PENALIZED_STEPS = 5
ROUNDS = 3  # of projecting a point onto its constraints
# The last step aims this share of a violation inside the constraint, to allow for its curvature.
OVERSHOOT = 0.2


class SteepestAscent:
    """For a loss that only the ball holds back: steps of a set length in the ball's own norm."""

    def __init__(self, region: Region, is_warm: Tensor | None, plan: Plan) -> None:
        self.region, self.is_warm, self.plan = region, is_warm, plan
        self.taken = 0
        self.velocity: Tensor | None = None

    def advance(self, delta: Tensor, gradient: Tensor) -> Tensor:
        """Return the next perturbation."""
        plan, self.taken = self.plan, self.taken + 1
        if plan.passes > 1:  # momentum on the L1-normalized gradient (Dong et al., 2018)
            gradient = gradient * divide(1.0, example_norm(gradient, 1))
            if self.velocity is not None:
                gradient = gradient.add_(self.velocity, alpha=MOMENTUM)
            self.velocity = gradient
        if self.taken > 1:
            return self.region.stepped(delta, gradient, plan.later_step)
        if self.is_warm is None:
            return self.region.stepped(delta, gradient, plan.cold_step)
        warm_step = DIAMETER if plan.restart else plan.warm_step
        length = torch.where(self.is_warm, warm_step, plan.cold_step).to(delta.dtype)
        return self.region.stepped(delta, gradient, length, None if plan.restart else self.is_warm)


class PenalizedAscent:
    """For a loss that a quadratic term or curved constraints hold back inside the ball.

    Steps are Euclidean, with each example's length taken from its own secant curvature. A
    per-example constraint gets the augmented Lagrangian step whose penalty is exact for its
    linearization. Those steps shorten as the passes run out, and the last restores feasibility.
    """

    def __init__(self, region: ProductRegion, steps: int) -> None:
        self.region, self.steps = region, steps
        self.taken = 0
        self.multipliers: Tensor | None = None  # (examples, entries), if there are constraints
        self._last: tuple[Tensor, Tensor, LinearConstraints | None, Tensor] | None = None

    def advance(
        self, delta: Tensor, gradient: Tensor, constraints: LinearConstraints | None
    ) -> Tensor:
        """Return the next perturbation, given the constraints' linearization at this one."""
        if constraints and self.taken + 1 == self.steps > 1:
            return constraints.restore(_towards_input(delta, constraints), ROUNDS, OVERSHOOT)
        length = torch.maximum(0.5 * example_norm(delta), 0.15 * self.region.radius())
        direction = gradient
        if constraints:
            length = length * (1 - self.taken / max(self.steps - 1, 1))
            # Near a constraint, it is the move along it that must be of this length.
            reach = length * torch.linalg.vector_norm(constraints.normals, dim=-1)
            direction = gradient - constraints.across(
                constraints.multipliers(delta, gradient, reach)
            )
        free = self.region.free(delta, direction)
        slope = example_norm(direction * free).clamp(min=0.1 * example_norm(gradient * free))
        size = self._step_size(delta, gradient, constraints, divide(length, slope))
        self._last = delta, gradient, constraints, size
        self.taken += 1
        delta = self.region.switched(delta + gradient * free * size, gradient)
        if not constraints:
            return self.region.retract(delta)
        delta = constraints.restore(delta, ROUNDS)
        self.multipliers = constraints.multipliers(delta, gradient)
        return delta

    def _step_size(
        self, delta: Tensor, gradient: Tensor, constraints: LinearConstraints | None, size: Tensor
    ) -> Tensor:
        if self._last is None:
            return size
        last_delta, last_gradient, last_rules, last_size = self._last
        change = gradient - last_gradient
        if constraints and last_rules and self.multipliers is not None:
            change = (
                change - constraints.across(self.multipliers) + last_rules.across(self.multipliers)
            )
        moved = example_norm(delta - last_delta)
        secant = torch.where(moved > 0, moved / example_norm(change), last_size)
        return torch.fmin(size if constraints else 2 * size, secant)


def _towards_input(delta: Tensor, constraints: LinearConstraints) -> Tensor:
    """Take a Newton step onto the violated inequalities along the way to the clean input.

    A distance is nearly linear along that ray, however curved across it, so one step lands.
    """
    values = constraints.values(delta)
    helps = (values > 0) & (constraints.at_zero < 0) & ~constraints.equality
    share = torch.where(helps, (1 + OVERSHOOT) * values / (values - constraints.at_zero), 0.0)
    return delta * (1 - share.amax(1, keepdim=True).clamp(max=1))
