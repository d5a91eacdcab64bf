"""One inner pass: the gradient for the adversary, and none for the weights."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._adversary.base import Mode
from ..._problem.closure import UnusedAdversaryError
from ..._tensors import upcast
from ..dual import rule
from ..dual.values import BatchValue
from ..runtime.passes import ConstraintValue, Passes


@dataclass(frozen=True)
class InnerPass:
    """The loss, and the gradient of the loss less the weighted constraints."""

    loss: Tensor
    gradients: list[Tensor]
    reached: list[bool]  # whether each leaf has any part in the objective
    unweighted: list[ConstraintValue]  # constraints without a multiplier; their graphs are kept


@contextlib.contextmanager
def inner_passes(passes: Passes, y: Sequence[Tensor] = ()) -> Iterator[None]:
    """Freeze all weights and all of the adversary's tensors, but for `y`."""
    spared = {id(tensor) for tensor in y}
    others = [*passes.x, *(block.tensor for block in passes.game.blocks)]
    with (
        passes.modules.frozen(t for t in others if id(t) not in spared),
        passes.modules.no_sync(freeze_all_but=y),
    ):
        yield


def inner_pass(
    passes: Passes,
    closure: int,
    mode: Mode,
    leaves: Callable[[], list[Tensor]],
    multiplier_of: Callable[[ConstraintValue], Tensor | None],
) -> InnerPass:
    """Call one closure and the adversary's constraints, and differentiate them."""
    with torch.enable_grad():
        result = passes.call(closure, mode, leaves)
        if not leaves():
            raise UnusedAdversaryError
        loss = leaves()[0].new_zeros(()) if result.loss is None else result.loss
        evaluated = [
            passes.read(c, result.outputs) for c in passes.game.constraints if c.on_adversary
        ]
        objective = loss.detach() if result.ran_backward else loss
        unweighted = []
        if not (result.ran_backward or loss.requires_grad):
            raise UnusedAdversaryError
        for part in evaluated:
            name = part.constraint.name
            if not part.value.requires_grad:
                passes.unreached.setdefault(name, part.value)
                continue
            passes.unreached[name] = None
            multiplier = multiplier_of(part)
            if multiplier is None:
                unweighted.append(part)
            else:
                objective = objective - (multiplier * part.value).sum()
        found = passes.gradients(objective, leaves(), keep_graph=bool(unweighted))

    gradients = []
    reached = [
        g is not None or leaf.grad is not None for leaf, g in zip(leaves(), found, strict=True)
    ]
    for leaf, gradient in zip(leaves(), found, strict=True):
        if leaf.grad is not None:
            gradient = leaf.grad if gradient is None else gradient + leaf.grad
            leaf.grad = None
        if gradient is None:
            gradient = torch.zeros_like(leaf)
        gradients.append(passes.unscaled(upcast(gradient.to_dense())))
    if not any(reached):
        raise UnusedAdversaryError
    passes.checks.expect_finite("the loss", loss)
    for gradient in gradients:
        passes.checks.expect_finite("the adversary's gradient", gradient)
    return InnerPass(upcast(loss.detach()), gradients, reached, unweighted)


def mean_gradients(passes: Passes, y: list[Tensor]) -> list[Tensor]:
    """Make one pass over the micro-batches for tensors that they all share."""

    def multiplier_of(part: ConstraintValue) -> Tensor:
        if part.constraint.per_example:
            return part.multiplier() / len(part.value)
        return rule.estimate(BatchValue(part.constraint, part.value.detach(), part.count))[1]

    passes.inner_count += 1
    for tensor in y:
        tensor.grad = None
    totals: list[Tensor] = []  # a running sum, so that memory is flat in the micro-batches
    for closure in range(len(passes.closures)):
        part = inner_pass(passes, closure, Mode.FIXED, lambda: y, multiplier_of).gradients
        totals = list(torch._foreach_add(totals, part)) if totals else part
        del part
    return [total / len(passes.closures) for total in totals]
