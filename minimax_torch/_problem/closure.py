"""Calls a closure, in our convention or in torch's."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from .constraints import NO_OUTPUTS

Closure = Callable[[], Any]


class Call(NamedTuple):
    """A closure's result. If it ran `backward` itself, the gradients are in `.grad`."""

    loss: Tensor | None
    outputs: Any
    ran_backward: bool


def call(closure: Closure, leaves: Callable[[], Sequence[Tensor]]) -> Call:
    """Call the closure. `leaves` lists, afterwards, tensors whose `.grad` was None before."""
    loss, outputs = closure(), NO_OUTPUTS
    if isinstance(loss, tuple) and len(loss) == 2:
        loss, outputs = loss
    ran_backward = any(leaf.grad is not None for leaf in leaves())
    if ran_backward and isinstance(loss, float):
        loss = leaves()[0].new_tensor(loss)
    if loss is not None and (not isinstance(loss, Tensor) or loss.numel() != 1):
        kind = f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else type(loss).__name__
        raise TypeError(
            f"The closure must return a scalar loss tensor, or (loss, outputs), but returned "
            f"{kind}. Reduce the loss with .mean(), and do not call .item() on it."
        )
    return Call(loss if loss is None or loss.ndim == 0 else loss.reshape(()), outputs, ran_backward)


class UnusedAdversaryError(ValueError):
    """The adversary cannot change the loss."""

    def __str__(self) -> str:
        return (
            "The loss has no gradient with respect to the adversary. Use the adversary inside the "
            "closure, as in `model(attack(inputs, index))`, and return the loss with its graph. No "
            "layer may run under no_grad or detach its output: freeze a backbone with "
            "requires_grad_(False). To train without an attack for a while, set `attack.eps = 0`."
        )
