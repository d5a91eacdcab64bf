"""A user's domain constraints, and the PGD update that keeps to them."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._adversary.batch import Batch
from .._adversary.linear_constraints import LinearConstraints, jacobian
from .._adversary.norms.product import ProductRegion
from .._tensors import divide, example_norm, upcast

Constraint = Callable[[Tensor, Tensor], Tensor]
DUAL_ROUNDS = 20  # per projection; each goes on from the last one's multipliers
RESTORE_ROUNDS = 4
# To get back onto a curved constraint: Newton steps, each aimed further inside, then backtracking.
NEWTON_STEPS, NEWTON_ROUNDS, OVERSHOOT, HALVINGS = 4, 3, 0.1, 6
GROWTH, SHRINKAGE, LONGEST = 1.3, 0.5, 8  # of the step size; the last is in radii


class DomainConstraints:
    """A user's inequalities and equalities, as functions of the clean and the perturbed inputs."""

    def __init__(self, constraint: Constraint | None, equality: Constraint | None) -> None:
        self._given = [pair for pair in ((constraint, False), (equality, True)) if pair[0]]

    def __bool__(self) -> bool:
        return bool(self._given)

    def __call__(self, inputs: Tensor, perturbed: Tensor) -> tuple[Tensor, Tensor]:
        """Return the values, a row per example, and which columns are equalities."""
        columns, kinds = [], []
        for fn, is_equality in self._given:
            assert fn is not None
            values = fn(inputs, perturbed)
            if not isinstance(values, Tensor) or values.shape[:1] != inputs.shape[:1]:
                raise ValueError(
                    "A constraint must return a tensor with a row for each example, such as "
                    "torch.stack(values, dim=1)."
                )
            if perturbed.requires_grad and not values.requires_grad:
                raise ValueError(
                    "A constraint has no gradient with respect to the perturbed inputs. Write a "
                    "condition such as `a <= b` as `a - b`."
                )
            columns.append(upcast(values).reshape(len(inputs), -1))
            kinds += [is_equality] * columns[-1].shape[1]
        return torch.cat(columns, 1), torch.tensor(kinds, device=inputs.device)


class ConstrainedUpdate:
    """Projected gradient ascent on the linearized constraints, from one feasible point to the next.

    Each example has its own step size, which grows while its loss does.
    """

    def __init__(self, ball: Batch, inputs: Tensor, constraints: DomainConstraints) -> None:
        self.ball, self.inputs, self.constraints = ball, inputs, constraints
        self.region = ProductRegion([ball.region])
        self.point = self.region.lower * 0
        self.linear = self._linearized(self.point)
        self.feasible = self._is_feasible(self.point)
        self.duals = torch.zeros_like(self.linear.at_zero)
        self.step_size = self.region.radius() + 0 * self.point[:, :1]
        self.losses = self.step_size - math.inf

    def start(self, delta: Tensor) -> None:
        """Begin at a feasible point near this perturbation."""
        point = self.region.retract(self.region.join([delta]))
        self._move(self.linear.restore(point, RESTORE_ROUNDS))

    def resume(self, earlier: ConstrainedUpdate, rows: Tensor) -> None:
        """Go on where some rows of an earlier update stopped."""
        for name in ("point", "feasible", "duals", "step_size", "losses"):
            setattr(self, name, getattr(earlier, name)[rows])
        self.linear = self._linearized(self.point)

    def step(self, gradient: Tensor, losses: Tensor, size: float) -> None:
        """Take a step, given the losses and their gradient at the present point.

        The scheduled `size` decides only whether categories switch.
        """
        losses, region = losses[:, None], self.region
        step_size = self.step_size * torch.where(losses > self.losses, GROWTH, SHRINKAGE)
        step_size = torch.minimum(step_size, LONGEST * region.radius())
        self.duals = self.duals * divide(step_size, self.step_size)
        self.losses, self.step_size = losses, step_size
        direction = region.join([gradient]) * region.metric
        # Squares could underflow.
        direction = direction * divide(1.0, example_norm(direction, torch.inf))
        target = self.point + direction * divide(step_size, example_norm(direction))
        target = region.switched(target, region.join([gradient]), size)
        point, self.duals = self.linear.project(target, self.duals, DUAL_ROUNDS)
        self._move(self.linear.restore(point, RESTORE_ROUNDS))

    def _move(self, point: Tensor) -> None:
        """Move to the point once it is feasible, or else as far towards it as is."""
        feasible = self._is_feasible(point)
        for attempt in range(NEWTON_STEPS + HALVINGS):
            if feasible.all():
                break
            if attempt < NEWTON_STEPS:
                nearer = self._linearized(point).restore(point, NEWTON_ROUNDS, OVERSHOOT * attempt)
            else:
                nearer = torch.where(self.feasible[:, None], (point + self.point) / 2, point)
            point = torch.where(feasible[:, None], point, nearer)
            feasible = self._is_feasible(point)
        rejected = (self.feasible & ~feasible) | ~point.isfinite().all(1)
        self.point = torch.where(rejected[:, None], self.point, point)
        self.feasible = self.feasible | feasible
        self.linear = self._linearized(self.point)

    def _perturbed(self, point: Tensor, differentiable: bool) -> Tensor:
        (self.ball.delta,), self.ball.leaf = self.region.split(point), None
        return self.ball.perturbed(self.inputs, differentiable)

    def _is_feasible(self, point: Tensor) -> Tensor:
        with torch.no_grad():
            values, _ = self.constraints(self.inputs, self._perturbed(point, False))
        return (self.linear.excess(values) <= 0).all(1)

    def _linearized(self, point: Tensor) -> LinearConstraints:
        perturbed = self._perturbed(point, True)
        values, kinds = self.constraints(self.inputs, perturbed)

        def gradient_of(total: Tensor) -> Tensor:
            (found,) = torch.autograd.grad(
                total, perturbed, retain_graph=True, materialize_grads=True
            )
            return self.region.join([upcast(found).nan_to_num(0, 0, 0)])

        normals = jacobian(values, gradient_of)
        return LinearConstraints(
            self.region, normals, values.detach().to(point.dtype), point, kinds
        )
