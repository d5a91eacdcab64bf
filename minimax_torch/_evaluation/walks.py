"""How the evaluation attack's perturbations move: freely in the ball, or under a user's rules."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._adversary.batch import Batch
from .._adversary.linear_constraints import LinearConstraints, jacobian
from .._adversary.norms.product import ProductRegion
from .._tensors import divide, example_norm, upcast

Rule = Callable[[Tensor, Tensor], Tensor]
DUAL_ROUNDS = 20  # per projection; each goes on from the last one's multipliers
NEWTON_STEPS, HALVINGS = 4, 6


class FreeWalk:
    """Steepest ascent, with steps that shorten along a cosine."""

    def __init__(self, batch: Batch, steps: int) -> None:
        self.batch, self.steps = batch, steps
        self.allowed = torch.ones(len(batch), dtype=torch.bool, device=batch.inputs.device)

    def start(self, delta: Tensor) -> None:
        """Begin as near to this perturbation as is allowed."""
        self.batch.delta = self.batch.region.retract(delta)

    def advance(self, gradient: Tensor, losses: Tensor, step: int) -> None:
        """Take a step, given the losses and their gradient at the present point."""
        length = (
            max(0.5, min(2.0, 4 / self.steps)) * (1 + math.cos(math.pi * step / self.steps)) / 2
        )
        self.batch.delta = self.batch.region.stepped(self.batch.delta, gradient, length)


class Rules:
    """A user's inequalities and equalities, as functions of the clean and the perturbed inputs."""

    def __init__(self, constraint: Rule | None, equality: Rule | None) -> None:
        self._given = [(fn, same) for fn, same in ((constraint, False), (equality, True)) if fn]

    def __bool__(self) -> bool:
        return bool(self._given)

    def __call__(self, inputs: Tensor, perturbed: Tensor) -> tuple[Tensor, Tensor]:
        """Return the values, a row per example, and which columns are equalities."""
        columns, kinds = [], []
        for fn, same in self._given:
            values = fn(inputs, perturbed)
            if not isinstance(values, Tensor) or values.shape[:1] != inputs.shape[:1]:
                raise ValueError(
                    "A constraint must return a tensor with a row for each example, such as "
                    "torch.stack(rules, dim=1)."
                )
            if perturbed.requires_grad and not values.requires_grad:
                raise ValueError(
                    "A constraint has no gradient with respect to the perturbed inputs. Write a "
                    "rule such as `a <= b` as `a - b`."
                )
            columns.append(upcast(values).reshape(len(inputs), -1))
            kinds += [same] * columns[-1].shape[1]
        return torch.cat(columns, 1), torch.tensor(kinds, device=inputs.device)


class RuledWalk(FreeWalk):
    """Projected gradient ascent on the rules' linearization, from one allowed point to the next.

    Each example has its own step length, which grows while its loss does.
    """

    def __init__(self, batch: Batch, steps: int, inputs: Tensor, rules: Rules) -> None:
        super().__init__(batch, steps)
        self.inputs, self.rules, self.region = inputs, rules, ProductRegion([batch.region])
        self.point = self.region.lower * 0
        self.linear = self._linearized(self.point)
        self.allowed = self._obeys(self.point)
        self.duals = torch.zeros_like(self.linear.at_zero)
        self.length = self.region.radius() + 0 * self.point[:, :1]
        self.losses = self.length - math.inf

    def start(self, delta: Tensor) -> None:
        self._go(self.linear.restore(self.region.retract(self.region.join([delta])), 4))

    def advance(self, gradient: Tensor, losses: Tensor, step: int) -> None:
        losses, region = losses[:, None], self.region
        length = self.length * torch.where(losses > self.losses, 1.3, 0.5)
        length = torch.minimum(length, 8 * region.radius())
        self.duals = self.duals * divide(length, self.length)
        self.losses, self.length = losses, length
        uphill = region.join([gradient]) * region.metric
        uphill = uphill * divide(1.0, example_norm(uphill, torch.inf))  # squares could underflow
        target = self.point + uphill * divide(length, example_norm(uphill))
        point, self.duals = self.linear.project(target, self.duals, DUAL_ROUNDS)
        self._go(self.linear.restore(point, 4))

    def _go(self, point: Tensor) -> None:
        """Move to the point once it obeys the rules, else as far towards it as does."""
        obeys = self._obeys(point)
        for attempt in range(NEWTON_STEPS + HALVINGS):
            if obeys.all():
                break
            if attempt < NEWTON_STEPS:
                nearer = self._linearized(point).restore(point, 3, overshoot=0.1 * attempt)
            else:
                nearer = torch.where(self.allowed[:, None], (point + self.point) / 2, point)
            point = torch.where(obeys[:, None], point, nearer)
            obeys = self._obeys(point)
        stays = (self.allowed & ~obeys) | ~point.isfinite().all(1)
        self.point = torch.where(stays[:, None], self.point, point)
        self.allowed = self.allowed | obeys
        self.linear = self._linearized(self.point)

    def _perturbed(self, point: Tensor, differentiable: bool) -> Tensor:
        (self.batch.delta,), self.batch.leaf = self.region.split(point), None
        return self.batch.perturbed(self.inputs, differentiable)

    def _obeys(self, point: Tensor) -> Tensor:
        with torch.no_grad():
            values, _ = self.rules(self.inputs, self._perturbed(point, False))
        return (self.linear.excess(values) <= 0).all(1)

    def _linearized(self, point: Tensor) -> LinearConstraints:
        perturbed = self._perturbed(point, True)
        values, kinds = self.rules(self.inputs, perturbed)

        def gradient_of(total: Tensor) -> Tensor:
            (found,) = torch.autograd.grad(
                total, perturbed, retain_graph=True, materialize_grads=True
            )
            return self.region.join([upcast(found).nan_to_num(0, 0, 0)])

        normals = jacobian(values, gradient_of)
        return LinearConstraints(
            self.region, normals, values.detach().to(point.dtype), point, kinds
        )
