"""The weight pass: the augmented Lagrangian's gradient for x, with the adversary held fixed."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass

import torch
from torch import Tensor

from .._adversary.base import Mode
from .._game.closure import Call
from .._game.constraints import Constraint
from .._game.multipliers import SharedMultipliers
from .._tensors import divide
from .passes import Passes, Reading


@dataclass(frozen=True)
class Measurement:
    """A constraint on the step's whole batch: on all ranks if it is shared, else on this one."""

    constraint: Constraint
    value: Tensor
    weight: Tensor
    index: Tensor | None = None
    count: Tensor | None = None  # per rank and micro-batch, on average


class WeightPass:
    """Leaves the gradient in `.grad`, with `loss` and `measurements` beside it."""

    def __init__(self, passes: Passes, fitted: dict[tuple[int, str], Tensor]) -> None:
        """`fitted` will hold the multipliers that the inner loop fitted to single examples."""
        self.passes, self.fitted = passes, fitted
        self.ran_backward = False
        self.loss: Tensor | None = None
        self.measurements: list[Measurement] = []

    def run(self) -> None:
        """Differentiate every micro-batch in turn."""
        passes, several = self.passes, len(self.passes.closures) > 1
        numbers = range(len(passes.closures))
        if several and passes.game.constraints:
            # A weight depends on the whole batch's value, which must be known before any backward.
            with passes.modules.muted(), passes.modules.keeping_statistics():
                self._measure([_detached(self._read(self._forward(c))) for c in numbers])
        losses = []
        for number in numbers:
            last = number == numbers[-1]
            with contextlib.nullcontext() if last else passes.modules.unsynchronized():
                result = self._forward(number, accumulating=number > 0)
                # Statistics advance in the closure alone: not in constraints or a recomputation.
                with passes.modules.keeping_statistics():
                    readings = self._read(result)
                    if not several:
                        self._measure([readings])
                    self._backward(result, readings)
            if result.loss is not None:
                losses.append(result.loss.detach())
        if losses:
            self.loss = torch.stack(losses).mean() if several else losses[0]

    def _forward(self, closure: int, accumulating: bool = False) -> Call:
        passes = self.passes
        with torch.enable_grad():
            result = passes.call(closure, Mode.FIXED, lambda: [] if accumulating else passes.x)
        if result.ran_backward and len(passes.closures) > 1:
            raise ValueError(
                "Closures for micro-batches must return their loss without calling backward."
            )
        if result.loss is not None:
            passes.checks.expect_finite("the loss", result.loss)
        return result

    def _read(self, result: Call) -> list[Reading]:
        passes = self.passes
        if not passes.game.constraints:
            return []
        with torch.enable_grad(), passes.modules.muted():
            readings = [passes.read(c, result.outputs) for c in passes.game.constraints]
        for reading in readings:
            # A constant zero is how a user may say that the group is absent from this batch.
            graphless = not (reading.value.requires_grad or reading.constraint.on_adversary)
            if graphless and reading.value.any():
                raise reading.constraint.no_gradient_error()
        return readings

    def _measure(self, micro_batches: list[list[Reading]]) -> None:
        shared, sums = [], []
        for readings in zip(*micro_batches, strict=True):
            constraint = readings[0].constraint
            if not constraint.per_example:
                shared.append(constraint)
                sums += _totals(readings)
                continue
            value = torch.cat([reading.value.detach() for reading in readings])
            weight = torch.cat([self._example_weight(reading) for reading in readings])
            indices = [reading.index for reading in readings if reading.index is not None]
            index = torch.cat(indices) if indices else None
            self.measurements.append(Measurement(constraint, value, weight, index))
        sums = self.passes.ranks.mean(sums)
        for constraint, total, count in zip(shared, sums[::2], sums[1::2], strict=True):
            value = divide(total, count)
            weight = Reading(constraint, value, None).weight()
            dual = constraint.dual
            if (
                constraint.on_adversary
                and self.passes.game.batches
                and isinstance(dual, SharedMultipliers)
            ):
                weight = dual.weight()  # the one that the perturbations were fitted to
            self.measurements.append(Measurement(constraint, value, weight, count=count))

    def _example_weight(self, reading: Reading) -> Tensor:
        fitted = self.fitted.get((reading.closure, reading.constraint.name))
        return reading.weight() if fitted is None else fitted.view_as(reading.value)

    def _coefficient(self, reading: Reading) -> Tensor:
        """Return the derivative of this micro-batch's objective with respect to the value."""
        constraint = reading.constraint
        if constraint.per_example:
            weight = self._example_weight(reading) / len(reading.value)
        else:
            whole = next(m for m in self.measurements if m.constraint is constraint)
            weight = whole.weight
            if reading.count is not None and whole.count is not None:
                weight = weight * divide(reading.count, whole.count)
        return -weight if constraint.on_adversary else weight

    def _backward(self, result: Call, readings: list[Reading]) -> None:
        passes = self.passes
        live = [reading for reading in readings if reading.value.requires_grad]
        coefficients = [self._coefficient(reading) for reading in live]
        with torch.enable_grad():
            terms = [(c * r.value).sum() for c, r in zip(coefficients, live, strict=True)]
            if result.ran_backward:
                self.ran_backward = True
                if readings:
                    self._add_gradient(sum(terms, passes.x[0].new_zeros(())))
                return
            assert result.loss is not None
            objective = sum(terms, result.loss)
            if not objective.requires_grad:
                raise ValueError(
                    "The loss has no gradient with respect to the parameters. Compute it inside "
                    "the closure and return it with its graph, not detached or under no_grad."
                )
            if len(passes.closures) > 1:
                objective = objective / len(passes.closures)
            with passes.own_precision():
                passes.scaled(objective).backward()

    def _add_gradient(self, term: Tensor) -> None:
        """Add the constraints' share after the closure's own backward, which DDP has reduced."""
        x = [tensor for tensor in self.passes.x if tensor.requires_grad]
        ranks = self.passes.ranks
        found = self.passes.gradients(term, x)
        if ranks.size > 1:
            dense = [torch.zeros_like(t) if g is None else g for t, g in zip(x, found, strict=True)]
            found = list(ranks.mean(dense))
        for tensor, gradient in zip(x, found, strict=True):
            if gradient is not None and tensor.grad is None:
                tensor.grad = gradient.clone()
            elif gradient is not None and tensor.grad is not None:
                tensor.grad.detach().add_(gradient)


def _detached(readings: list[Reading]) -> list[Reading]:
    for reading in readings:
        reading.value = reading.value.detach()
    return readings


def _totals(readings: tuple[Reading, ...]) -> list[Tensor]:
    """Return the means over micro-batches of value * count and of count."""
    values = [reading.value.detach() for reading in readings]
    counts = [torch.ones_like(r.value) if r.count is None else r.count for r in readings]
    if len(readings) == 1:
        return [values[0] * counts[0], counts[0]]
    return [(torch.stack(values) * torch.stack(counts)).mean(0), torch.stack(counts).mean(0)]
