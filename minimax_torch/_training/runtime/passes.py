"""The calls of the closure and the constraints, for the inner passes and the weight pass."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ... import _torch_internals
from ..._adversary.base import Mode
from ..._model.random_layers import Restart
from ..._problem.bound import Bound
from ..._problem.closure import Call, Closure, call
from ..._problem.constraints import Constraint
from ..._problem.game import Game
from ..._problem.multipliers import ExampleMultipliers
from .deferred_checks import DeferredChecks
from .modules import Modules
from .ranks import SINGLE_PROCESS, Ranks


class SkipBatch(Exception):
    """The closure returned None without a gradient, as Lightning's does to skip a batch."""


@dataclass
class ConstraintValue:
    """A constraint's value on one micro-batch."""

    constraint: Constraint
    value: Tensor
    count: Tensor | None
    index: Tensor | None = None
    closure: int = 0  # the micro-batch's number
    sums: Tensor | None = None  # of a `Bound`, like the next
    carried: Tensor | None = None

    def multiplier(self) -> Tensor:
        """Return the multiplier estimates of a constraint per example, without a graph."""
        value = self.value.detach()
        dual = self.constraint.dual or self.constraint.new_dual(value)
        assert isinstance(dual, ExampleMultipliers)
        return dual.estimate(value, self.index)


@dataclass
class Passes:
    """The closures of one step, one per micro-batch, and the means to call them."""

    closures: Sequence[Closure]
    held_out: Closure | None  # numbered after the others
    game: Game
    x: list[Tensor]
    modules: Modules
    scaler: Any
    checks: DeferredChecks = field(default_factory=DeferredChecks)
    inner_count: int = 0  # inner passes so far
    # The adversary's constraints' values: None once one has had a gradient in some inner pass.
    unreached: dict[str, Tensor | None] = field(default_factory=dict)
    # The multipliers that the inner loop fitted to single examples, by micro-batch and constraint.
    fitted: dict[tuple[int, str], Tensor] = field(default_factory=dict)
    _closure: int = 0  # the one called last

    @property
    def ranks(self) -> Ranks:
        """The processes that share this step; known once a DDP module has been called."""
        if not self.modules.replicas and self.modules.mesh is None:
            return SINGLE_PROCESS
        return Ranks(self.modules.replicas, self.modules.mesh)

    def call(self, closure: int, mode: Mode, leaves: Callable[[], Sequence[Tensor]]) -> Call:
        """Call the closure with this number. `leaves` are those whose gradient is wanted."""
        self._closure = closure
        # A reentrant checkpoint passes no gradient to its weights unless an input requires one.
        traced = mode is Mode.FIXED and self.modules.reentrant
        self.game.begin_call(closure, Mode.TRACED if traced else mode)
        function: Any = [*self.closures, self.held_out][closure]
        # Until the first inner pass has ended, a rank can restart without the others.
        if self.inner_count == 1 and self.modules.in_inner_pass:
            with self.modules.testing_layers(self.x[0].device):
                result = call(function, leaves)
        else:
            result = call(function, leaves)
        if result.loss is None and not result.ran_backward:
            raise SkipBatch
        return result

    def read(self, constraint: Constraint, outputs: Any) -> ConstraintValue:
        """Evaluate a constraint, and tie its entries to examples if they belong to them."""
        if isinstance(constraint.fn, Bound) and not constraint.per_example:
            constraint.require_outputs(outputs)
            sums = constraint.fn.sums(outputs)
            _move_state(constraint, sums.device)
            value, counts, carried = constraint.fn.value(sums, constraint.earlier)
            self.checks.expect_finite(f"constraint {constraint.name!r}", value)
            constraint.check_shape(value, None)
            return ConstraintValue(constraint, value, counts, sums=sums, carried=carried)
        value, count = constraint(outputs)
        _move_state(constraint, value.device)
        self.checks.expect_finite(f"constraint {constraint.name!r}", value)
        batches = self.game.used
        # Batches of one length are taken for several inputs of the same examples.
        batch = batches[0] if len({len(batch) for batch in batches}) == 1 else None
        index = batch.index if batch else None
        if constraint.index is not None and self._closure < len(self.closures):
            index = torch.as_tensor(constraint.index(), device=value.device).long()
        examples = len(batch) if batch else None
        if index is not None:
            examples = len(index)
        if len(batches) > 1 and constraint.per_example is not False:
            spans_all = value.shape[:1] == (sum(map(len, batches)),)
            if spans_all or (constraint.per_example and batch is None):
                raise _several_batches_error(constraint)
        constraint.check_shape(value, examples)
        if not constraint.per_example:
            return ConstraintValue(constraint, value, count)
        if index is None and batch is None:
            raise ValueError(
                f"Constraint {constraint.name!r} is per example, but nothing says which examples "
                "the batch holds. Register it with index=lambda: index."
            )
        for other in batches[1:]:
            if batch and batch.index is not None and other.index is not None:
                differ = (other.index != batch.index).any()
                self.checks.expect_not(differ, lambda: _several_batches_error(constraint))
        return ConstraintValue(constraint, value, None, index, self._closure)

    def scaled(self, objective: Tensor) -> Tensor:
        """Apply the loss scale, if there is one."""
        if self.scaler is None:
            return objective
        with torch.enable_grad():
            return self.scaler.scale(objective)

    def unscaled(self, gradient: Tensor) -> Tensor:
        """Take the loss scale out of a gradient that the base optimizer does not see."""
        if self.scaler is None:
            return gradient
        return gradient / self.scaler.scale(gradient.new_ones(()))

    @contextlib.contextmanager
    def without_autocast(self) -> Iterator[None]:
        """Leave the user's autocast region, which is meant for forward passes only."""
        device = self.x[0].device.type
        if torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device):
            torch.set_autocast_enabled(device, False)  # far cheaper than a nested region
            try:
                yield
            finally:
                torch.set_autocast_enabled(device, True)
            torch.clear_autocast_cache()  # its copies of x or y may have gone stale
        else:
            yield

    def gradients(
        self, objective: Tensor, leaves: Sequence[Tensor], keep_graph: bool = False
    ) -> list[Tensor | None]:
        """Return the scaled objective's gradients, None where it does not reach a leaf."""
        if not objective.requires_grad or not leaves:
            return [None] * len(leaves)
        with self.without_autocast():
            try:
                if self.modules.reentrant:
                    return _by_backward(self.scaled(objective), leaves, keep_graph)
                return list(
                    torch.autograd.grad(
                        self.scaled(objective), leaves, allow_unused=True, retain_graph=keep_graph
                    )
                )
            except RuntimeError as error:
                if (
                    _torch_internals.is_reentrant_checkpoint_error(error)
                    and not self.modules.reentrant
                ):
                    self.modules.reentrant = True
                    raise Restart from error
                if (
                    _torch_internals.is_donated_buffer_error(error)
                    and not self.modules.eager_inner_passes
                ):
                    self.modules.eager_inner_passes = True
                    raise Restart from error
                if not _torch_internals.is_freed_graph_error(error):
                    raise
                raise ValueError(
                    "A constraint shares a graph that backward() has already freed. Return "
                    "(loss, outputs) from the closure without calling backward, or let the "
                    "constraint run a forward pass of its own."
                ) from error


def _by_backward(
    objective: Tensor, leaves: Sequence[Tensor], keep_graph: bool
) -> list[Tensor | None]:
    """Do as `autograd.grad`, which a reentrant checkpoint refuses. All else must be frozen."""
    held = [leaf.grad for leaf in leaves]
    try:
        for leaf in leaves:
            leaf.grad = None
        objective.backward(retain_graph=keep_graph)
        return [leaf.grad for leaf in leaves]
    finally:
        for leaf, gradient in zip(leaves, held, strict=True):
            leaf.grad = gradient


def _move_state(constraint: Constraint, device: torch.device) -> None:
    """Bring a loaded state to its constraint's device, which a split model shows only now."""
    for owner in filter(None, (constraint, constraint.dual)):
        for name, value in vars(owner).items():
            if type(value) is Tensor and value.device != device:
                setattr(owner, name, value.to(device))


def _several_batches_error(constraint: Constraint) -> ValueError:
    return ValueError(
        f"Constraint {constraint.name!r} is per example, but the closure attacks several batches. "
        "Pass step() a list of closures, one for each micro-batch; or, if its entries do not "
        "belong to examples, register it with per_example=False."
    )
