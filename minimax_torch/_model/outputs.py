"""Finds the logits in a model's output."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._tensors import upcast


def find_logits(output: Any) -> Any:
    """Return the logits in a model's output, which may be a dict or a tuple; or None."""
    if isinstance(output, Mapping):
        named = [output[key] for key in ("logits", "out") if key in output]
        entries = named or (list(output.values()) if len(output) == 1 else [])
    elif hasattr(output, "logits"):
        entries = [output.logits]
    elif isinstance(output, (tuple, list)):
        entries = list(output)
    else:
        entries = [output]
    # A scalar ahead of the logits is the model's loss.
    return next((entry for entry in entries if isinstance(entry, Tensor) and entry.ndim), None)


def tensor_of(output: Any) -> Tensor:
    """Return the logits in a model's output, in their own shape."""
    logits = find_logits(output)
    if logits is None:
        raise TypeError(
            "The model must return logits with a row for each example, or a dict with a 'logits' "
            f"entry, but returned {type(output).__name__}."
        )
    return logits


def logits_of(output: Any) -> Tensor:
    """Return the (examples, classes) logits in a model's output. One column means two classes."""
    output = tensor_of(output)
    if output.ndim not in (1, 2):
        raise TypeError(
            "The model must return logits of shape (examples, classes), but returned shape "
            f"{tuple(output.shape)}."
        )
    logits = upcast(output).reshape(output.shape[0], -1)  # `len` would fix an export's batch size
    return logits if logits.shape[1] > 1 else torch.cat((torch.zeros_like(logits), logits), 1)


def span_logits(output: Any) -> Tensor | None:
    """Return a question answerer's logits, as (examples, start and end, tokens); or None."""
    if isinstance(output, Mapping) and "start_logits" in output and "end_logits" in output:
        return upcast(torch.stack((output["start_logits"], output["end_logits"]), 1))
    return None
