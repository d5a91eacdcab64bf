"""The inner loop for one perturbation per example. Each example's problem is scaled on its own."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._adversary.joint import JointRegion
from ..._adversary.region import Region
from ..._tensors import divide, example_dot, example_norm, per_example
from .effort import Plan

MOMENTUM = 0.5
PENALIZED_STEPS = 5


class SteepestAscent:
    """For a loss that only the ball holds back: steps of a set length in the ball's own norm."""

    def __init__(self, region: Region, is_warm: Tensor | None, plan: Plan) -> None:
        self.region, self.is_warm, self.plan = region, is_warm, plan
        self.taken = 0
        self.velocity: Tensor | None = None

    def advance(self, delta: Tensor, gradient: Tensor) -> Tensor:
        """Return the next perturbation."""
        plan, self.taken = self.plan, self.taken + 1
        if plan.passes > 1:
            gradient = gradient * divide(1.0, example_norm(gradient, 1))
            if self.velocity is not None:
                gradient = gradient.add_(self.velocity, alpha=MOMENTUM)
            self.velocity = gradient
        if self.taken > 1:
            return self.region.stepped(delta, gradient, plan.later_length)
        if self.is_warm is None:
            return self.region.stepped(delta, gradient, plan.cold_length)
        length = torch.where(self.is_warm, plan.warm_length, plan.cold_length).to(delta.dtype)
        return self.region.stepped(delta, gradient, length, self.is_warm)


class PenalizedAscent:
    """For a loss that a quadratic term or constraints hold back inside the ball.

    Steps are Euclidean, with each example's length taken from its own secant curvature. A
    per-example constraint gets the augmented Lagrangian step whose penalty is exact for its
    linearization. Those steps shorten as the passes run out, and the last restores feasibility.
    """

    def __init__(self, region: JointRegion, steps: int) -> None:
        self.region, self.steps = region, steps
        self.taken = 0
        self.multipliers: list[Tensor] = []
        self._last: tuple[Tensor, Tensor, Sequence[Tensor], Tensor] | None = None

    def advance(
        self, delta: Tensor, gradient: Tensor, values: Sequence[Tensor], normals: Sequence[Tensor]
    ) -> Tensor:
        """Return the next perturbation, given each constraint entry's values and gradients."""
        if normals and self.taken + 1 == self.steps > 1:
            return self._restored(delta, values, normals)
        length = torch.maximum(0.5 * example_norm(delta), 0.15 * self.region.radius())
        if normals:
            length = length * (1 - self.taken / max(self.steps - 1, 1))
        uphill = gradient
        for value, normal in zip(values, normals, strict=True):
            # Within reach of a constraint, it is the move along it that must be of this length.
            near = per_example(value, delta) > -length * example_norm(normal)
            uphill = uphill - near * _fitted(normal, uphill) * normal
        free = self.region.free(delta, uphill)
        slope = example_norm(uphill * free).clamp(min=0.1 * example_norm(gradient * free))
        size = self._step_size(delta, gradient, normals, divide(length, slope))
        self._last = delta, gradient, normals, size
        self.taken += 1

        move, self.multipliers = gradient * free * size, []
        for value, normal in zip(values, normals, strict=True):
            normal = normal * free
            excess = (per_example(value, delta) + example_dot(normal, move)).clamp(min=0)
            move = move - divide(excess, example_dot(normal, normal)) * normal
            self.multipliers.append(_fitted(normal, gradient) * (excess > 0))
        return self.region.retract(delta + move)

    def _restored(
        self, delta: Tensor, values: Sequence[Tensor], normals: Sequence[Tensor]
    ) -> Tensor:
        """Take a Newton step onto each violated constraint, towards the clean input if that helps.

        A distance is nearly linear along that ray, however curved across it, so one step lands.
        """
        move = torch.zeros_like(delta)
        for value, normal in zip(values, normals, strict=True):
            excess = (per_example(value, delta) + example_dot(normal, move)).clamp(min=0)
            across = normal * self.region.free(delta, -normal)
            direction = torch.where(example_dot(normal, delta) > excess, delta, across)
            move = move - divide(excess, example_dot(normal, direction)) * direction
        return self.region.retract(delta + move)

    def _step_size(
        self, delta: Tensor, gradient: Tensor, normals: Sequence[Tensor], size: Tensor
    ) -> Tensor:
        if self._last is None:
            return size
        last_delta, last_gradient, last_normals, last_size = self._last
        change = gradient - last_gradient
        for weight, normal, last in zip(self.multipliers, normals, last_normals, strict=True):
            change = change - weight * (normal - last)
        moved = example_norm(delta - last_delta)
        secant = torch.where(moved > 0, moved / example_norm(change), last_size)
        return torch.fmin(size if normals else 2 * size, secant)


def _fitted(normal: Tensor, gradient: Tensor) -> Tensor:
    """Return the non-negative multiplier that best cancels each example's gradient."""
    return divide(example_dot(normal, gradient), example_dot(normal, normal)).clamp(min=0)
