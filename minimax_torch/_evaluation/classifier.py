"""Calling a user's classifier without changing it."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._tensors import frozen, widened


def logits_of(output: Any) -> Tensor:
    """Find the (examples, classes) logits in a model's output. One column means two classes."""
    if isinstance(output, Mapping):
        output = output.get("logits", next(iter(output.values())) if len(output) == 1 else output)
    elif not isinstance(output, Tensor):
        output = (
            output[0] if isinstance(output, (tuple, list)) else getattr(output, "logits", output)
        )
    if not isinstance(output, Tensor) or output.ndim not in (1, 2):
        kind = (
            f"shape {tuple(output.shape)}" if isinstance(output, Tensor) else type(output).__name__
        )
        raise TypeError(
            f"The model must return logits of shape (examples, classes), or a dict with a 'logits' "
            f"entry, but returned {kind}."
        )
    logits = widened(output).reshape(len(output), -1)
    return logits if logits.shape[1] > 1 else torch.cat((torch.zeros_like(logits), logits), 1)


@contextlib.contextmanager
def under_attack(model: nn.Module) -> Iterator[None]:
    """Put the model in eval mode with input gradients on, whatever the caller's modes are."""
    modes = [(module, module.training) for module in model.modules()]
    try:
        with torch.inference_mode(False), torch.enable_grad(), frozen(model.parameters()):
            model.eval()
            yield
    finally:
        for module, training in modes:
            module.training = training
