"""Finds the entries of an attacked tensor that are not padding, by Hugging Face's conventions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torch import Tensor

# The floating-point inputs in order of preference, each with the name of its padding mask.
MASKS = {
    "pixel_values": "pixel_mask",
    "inputs_embeds": "attention_mask",
    "input_features": "attention_mask",
    "input_values": "attention_mask",
}


def input_mask(batch: Mapping[Any, Any], key: str) -> Tensor | None:
    """Return the mask that a batch has for one of its inputs, shaped to broadcast against it."""
    name = next((name for name in MASKS if name in key), None)
    mask = batch.get(key.replace(name, MASKS[name]) if name else "attention_mask")
    inputs = batch[key]
    if not isinstance(mask, Tensor):
        return None
    if mask.shape == inputs.shape:  # a waveform
        return mask.bool()
    channels_first = mask.shape == inputs.shape[:1] + inputs.shape[2:]  # images; Whisper's features
    if channels_first and (name == "pixel_values" or token_mask(mask, inputs) is None):
        return mask.bool()[:, None]
    return token_mask(mask, inputs)


def token_mask(mask: Any, vectors: Tensor) -> Tensor | None:
    """Shape a mask with an entry for each vector to broadcast, or return None if it is none."""
    if not isinstance(mask, Tensor) or mask.shape != vectors.shape[:-1][: mask.ndim]:
        return None
    return mask.bool()[(..., *[None] * (vectors.ndim - mask.ndim))]
