"""The weight pass: the augmented Lagrangian's gradient for x, with the adversary held fixed."""

from __future__ import annotations

import contextlib

import torch
from torch import Tensor

from ..._adversary.base import Mode
from ..._problem.bound import Bound
from ..._problem.closure import Call
from ..._problem.multipliers import SharedMultipliers
from ..._tensors import divide
from ..dual import rule
from ..dual.values import BatchValue, pooled
from ..runtime.passes import ConstraintValue, Passes


class WeightPass:
    """Leaves the gradient in `.grad`, with `loss` and `batch_values` beside it."""

    def __init__(self, passes: Passes, fitted: dict[tuple[int, str], Tensor]) -> None:
        """`fitted` will hold the multipliers that the inner loop fitted to single examples."""
        self.passes, self.fitted = passes, fitted
        self.ran_backward = False
        self.loss: Tensor | None = None
        self.batch_values: dict[str, BatchValue] = {}
        self._trained: dict[str, BatchValue] = {}  # on the training batch, held-out one or not

    def run(self) -> None:
        """Differentiate every micro-batch in turn."""
        passes, several = self.passes, len(self.passes.closures) > 1
        numbers = range(len(passes.closures))
        if passes.held_out is not None:
            self._measure_held_out()
        if several and passes.game.constraints:
            # A multiplier needs the whole batch's value before any backward pass.
            with passes.modules.no_sync(), passes.modules.preserving_buffers():
                self._measure([_detached(self._read(self._forward(c))) for c in numbers])
        losses = []
        for number in numbers:
            last = number == numbers[-1]
            with contextlib.nullcontext() if last else passes.modules.accumulating():
                result = self._forward(number, accumulating=number > 0)
                # Buffers advance in the closure alone: not in constraints or a recomputation.
                with passes.modules.preserving_buffers():
                    evaluated = self._read(result)
                    if evaluated and not several:
                        self._measure([evaluated])
                    self._backward(result, evaluated)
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

    def _read(self, result: Call) -> list[ConstraintValue]:
        passes = self.passes
        if not passes.game.constraints:
            return []
        with torch.enable_grad(), passes.modules.no_sync():
            evaluated = [passes.read(c, result.outputs) for c in passes.game.constraints]
        for part in evaluated:
            # A constant zero is how a user may say that the group is absent from this batch.
            graphless = not (part.value.requires_grad or part.constraint.on_adversary)
            if graphless and part.value.any():
                raise part.constraint.no_gradient_error()
        return evaluated

    def _measure_held_out(self) -> None:
        passes = self.passes
        on_x = [c for c in passes.game.constraints if not (c.on_adversary or c.per_example)]
        if not on_x:
            raise ValueError(
                "held_out moves the multipliers of constraints on x that are not per example, and "
                "there is none. Register one with add_constraint."
            )
        with passes.modules.no_sync(), passes.modules.preserving_buffers():
            outputs = passes.call(len(passes.closures), Mode.FIXED, list).outputs
            evaluated = [[passes.read(constraint, outputs)] for constraint in on_x]
        for value in pooled(evaluated, passes.ranks):
            value.held_out = True
            self._record(value)

    def _measure(self, micro_batches: list[list[ConstraintValue]]) -> None:
        shared = []
        for parts in zip(*micro_batches, strict=True):
            constraint = parts[0].constraint
            if not constraint.per_example:
                shared.append(parts)
                continue
            indices = [part.index for part in parts if part.index is not None]
            self.batch_values[constraint.name] = BatchValue(
                constraint,
                torch.cat([part.value.detach() for part in parts]),
                index=torch.cat(indices) if indices else None,
                estimate=torch.cat([self._example_multiplier(part) for part in parts]),
            )
        for value in pooled(shared, self.passes.ranks):
            self._trained[value.constraint.name] = value
            if value.constraint.name not in self.batch_values:
                self._record(value)

    def _record(self, value: BatchValue) -> None:
        value.add_shift()
        value.mean, value.estimate = rule.estimate(value)
        self.batch_values[value.constraint.name] = value

    def _example_multiplier(self, part: ConstraintValue) -> Tensor:
        fitted = self.fitted.get((part.closure, part.constraint.name))
        return part.multiplier() if fitted is None else fitted.view_as(part.value)

    def _term(self, part: ConstraintValue) -> tuple[Tensor, Tensor]:
        """Return a tensor with this micro-batch's graph, and the Lagrangian's derivative for it."""
        passes, constraint = self.passes, part.constraint
        value, parts, dual = part.value, len(passes.closures), constraint.dual
        whole = self._trained.get(constraint.name)
        if whole is None:  # per example
            multiplier = self._example_multiplier(part) / (len(value) * parts)
            return value, -multiplier if constraint.on_adversary else multiplier
        multiplier = self.batch_values[constraint.name].estimate  # type: ignore[assignment]
        if constraint.on_adversary and passes.game.batches and isinstance(dual, SharedMultipliers):
            multiplier = dual.latest  # the one that the perturbations were fitted to
        if isinstance(constraint.fn, Bound) and whole.sums is not None:
            assert part.sums is not None
            with torch.enable_grad():  # the factor makes up for DDP's mean over ranks
                own = (part.sums - part.sums.detach()) * passes.ranks.size
                value = constraint.fn.value(whole.sums + own, None).value
        elif whole.count is not None and part.count is not None and whole.count is not part.count:
            multiplier = multiplier * divide(part.count * passes.ranks.size, whole.count)
        elif parts > 1:
            multiplier = multiplier / parts
        return value, -multiplier if constraint.on_adversary else multiplier

    def _backward(self, result: Call, evaluated: list[ConstraintValue]) -> None:
        passes = self.passes
        terms = [self._term(r) for r in evaluated if r.value.requires_grad]
        if result.ran_backward:
            self.ran_backward = True
            if evaluated:
                self._add_gradient(terms)
            return
        assert result.loss is not None
        if result.loss.requires_grad:
            terms.append((result.loss, torch.full_like(result.loss, 1 / len(passes.closures))))
        if not terms:
            raise ValueError(
                "The loss has no gradient with respect to the parameters. Compute it inside "
                "the closure and return it with its graph, not detached or under no_grad."
            )
        with passes.without_autocast():
            torch.autograd.backward([v for v, _ in terms], [passes.scaled(c) for _, c in terms])

    def _add_gradient(self, terms: list[tuple[Tensor, Tensor]]) -> None:
        """Add the constraints' share after the closure's own backward, which DDP has reduced."""
        x = [tensor for tensor in self.passes.x if tensor.requires_grad]
        ranks = self.passes.ranks
        with torch.enable_grad():
            total = sum(((value * factor).sum() for value, factor in terms), x[0].new_zeros(()))
        if self.passes.modules.mesh is not None:  # FSDP hands gradients over in `backward` alone
            self.passes.scaled(total).backward()
            return
        found = self.passes.gradients(total, x)
        if ranks.size > 1:
            dense = [torch.zeros_like(t) if g is None else g for t, g in zip(x, found, strict=True)]
            found = list(ranks.mean(dense))
        for tensor, gradient in zip(x, found, strict=True):
            if gradient is not None and tensor.grad is None:
                tensor.grad = gradient.clone()
            elif gradient is not None and tensor.grad is not None:
                tensor.grad.detach().add_(gradient)


def _detached(evaluated: list[ConstraintValue]) -> list[ConstraintValue]:
    for part in evaluated:
        part.value = part.value.detach()
        part.sums = None if part.sums is None else part.sums.detach()
    return evaluated
