"""Calling a user's classifier without changing it."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._tensors import frozen, upcast


def tensor_of(output: Any) -> Tensor:
    """Find the logits in a model's output, which may be a dict or a tuple."""
    if isinstance(output, Mapping):
        key = next((key for key in ("logits", "out") if key in output), None)
        output = output[key] if key else next(iter(output.values())) if len(output) == 1 else output
    elif hasattr(output, "logits"):
        output = output.logits
    elif isinstance(output, (tuple, list)):  # a scalar ahead of the logits is the model's loss
        output = next((entry for entry in output if getattr(entry, "ndim", 1)), output)
    if not isinstance(output, Tensor):
        raise TypeError(
            "The model must return logits, or a dict with a 'logits' entry, but returned "
            f"{type(output).__name__}."
        )
    return output


def logits_of(output: Any) -> Tensor:
    """Find the (examples, classes) logits in a model's output. One column means two classes."""
    output = tensor_of(output)
    if output.ndim not in (1, 2):
        raise TypeError(
            "The model must return logits of shape (examples, classes), but returned shape "
            f"{tuple(output.shape)}."
        )
    logits = upcast(output).reshape(output.shape[0], -1)  # `len` would fix an export's batch size
    return logits if logits.shape[1] > 1 else torch.cat((torch.zeros_like(logits), logits), 1)


@contextlib.contextmanager
def under_attack(model: nn.Module) -> Iterator[None]:
    """Put the model in eval mode with input gradients on, whatever the caller's modes are."""
    # A frozen TorchScript module has no mode.
    modes = [(module, getattr(module, "training", False)) for module in model.modules()]
    dropouts: list[tuple[nn.RNNBase, float]] = []
    try:
        with torch.inference_mode(False), torch.enable_grad(), frozen(model.parameters()):
            _set_eval_mode(model)
            for module in model.modules():
                if isinstance(module, nn.RNNBase):
                    # cuDNN has no backward pass in eval mode. Without dropout, the modes agree.
                    dropouts.append((module, module.dropout))
                    module.training, module.dropout = True, 0.0
            yield
    finally:
        for module, training in modes:
            module.training = training
        for recurrent, dropout in dropouts:
            recurrent.dropout = dropout


def _set_eval_mode(module: nn.Module) -> None:
    try:
        module.eval()
    except NotImplementedError:  # an exported program has one mode, but its siblings have two
        module.training = False
        for child in module.children():
            _set_eval_mode(child)
