"""One inner pass: the gradient for the adversary, and none for the weights."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._game.closure import Closure, call, unused_adversary_error
from .._tensors import widened
from .modules import frozen
from .passes import Passes, Reading, SkipBatch


@dataclass(frozen=True)
class InnerPass:
    """The loss, and the gradient of the loss less the weighted constraints."""

    loss: Tensor
    gradients: list[Tensor]
    left: list[Reading]  # constraints that were given no weight; their graphs are kept


@contextlib.contextmanager
def inner_passes(passes: Passes, y: Sequence[Tensor] = ()) -> Iterator[None]:
    """Freeze everything but the adversary."""
    with frozen(passes.x), passes.modules.muted(freeze_all_but=y):
        yield


def inner_pass(
    passes: Passes,
    closure: Closure,
    leaves: Callable[[], list[Tensor]],
    weigh: Callable[[Reading], Tensor | None],
) -> InnerPass:
    """Call one closure and the adversary's constraints, and differentiate them."""
    with torch.enable_grad():
        result = call(closure, leaves)
        if result.loss is None and not result.ran_backward:
            raise SkipBatch
        if not leaves():
            raise unused_adversary_error()
        loss = leaves()[0].new_zeros(()) if result.loss is None else result.loss
        readings = [passes.read(c, result.outputs) for c in passes.constraints if c.on_adversary]
        objective, left = loss.detach() if result.ran_backward else loss, []
        if not (result.ran_backward or loss.requires_grad):
            raise unused_adversary_error()
        for reading in readings:
            if not reading.value.requires_grad and reading.value.any():
                raise reading.constraint.no_gradient_error()
            weight = weigh(reading)
            if weight is None:
                left.append(reading)
            else:
                objective = objective - (weight * reading.value).sum()
        found = passes.gradients(objective, leaves(), keep_graph=bool(left))

    gradients = []
    for leaf, gradient in zip(leaves(), found, strict=True):
        if leaf.grad is not None:
            gradient, leaf.grad = leaf.grad if gradient is None else gradient + leaf.grad, None
        gradient = torch.zeros_like(leaf) if gradient is None else gradient
        gradients.append(passes.unscaled(widened(gradient.to_dense())))
    if not result.ran_backward and all(gradient is None for gradient in found):
        raise unused_adversary_error()
    passes.checks.expect_finite("the loss", loss)
    for gradient in gradients:
        passes.checks.expect_finite("the adversary's gradient", gradient)
    return InnerPass(widened(loss.detach()), gradients, left)
