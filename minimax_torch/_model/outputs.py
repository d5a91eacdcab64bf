"""Finds the logits in a model's output, and the tensor to attack in a layer's."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._tensors import upcast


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


def first_of(output: Any) -> Tensor:
    """Return the tensor to attack in a module's output."""
    if isinstance(output, Mapping):
        return next(iter(output.values()))
    return output[0] if isinstance(output, (tuple, list)) else output


def with_first(output: Any, value: Tensor) -> Any:
    """Return a module's output with `value` in place of the tensor that `first_of` finds."""
    if isinstance(output, Mapping):
        changed: Any = copy.copy(output)
        changed[next(iter(output))] = value
        return changed
    if hasattr(output, "_fields"):  # a named tuple
        return type(output)(value, *output[1:])
    return type(output)([value, *output[1:]]) if isinstance(output, (tuple, list)) else value
