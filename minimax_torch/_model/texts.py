"""Batches of strings, for models that tokenize their own inputs."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor


def is_texts(value: Any) -> bool:
    """Say whether this is a list, tuple, array or column of one or more strings."""
    if isinstance(value, (str, Tensor, Mapping)) or not isinstance(value, Collection):
        return False
    return len(value) > 0 and all(isinstance(entry, str) for entry in value)


def copy_of(inputs: Any) -> Any:
    """Return a copy of a tensor or of strings, which a model may change in place."""
    return inputs.clone() if isinstance(inputs, Tensor) else list(inputs)


class NumberedTexts:
    """Gives each string a number, so that a search can hold its points in a tensor."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._texts: list[str] = []

    def encode(self, texts: Iterable[str]) -> Tensor:
        """Return new numbers for these strings."""
        start = len(self._texts)
        self._texts += texts
        return torch.arange(start, len(self._texts), device=self._device)

    def decode(self, numbers: Tensor) -> list[str]:
        """Return the strings of these numbers."""
        return [self._texts[number] for number in numbers.tolist()]
