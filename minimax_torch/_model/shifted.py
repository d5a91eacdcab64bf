"""A classifier whose threshold for one class has been moved."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any, Literal

import torch
from torch import Tensor, nn

from .outputs import tensor_of
from .rows import with_entry

Ending = Literal["sigmoid", "softmax", None]


class Shifted(nn.Module):
    """Adds `shift` to one class's logit. Its arguments and the form of its output are `model`'s."""

    shift: Tensor

    def __init__(self, model: nn.Module, positive: int, ending: Ending = None) -> None:
        """`ending` is what turns the model's logits into its output."""
        super().__init__()
        self.model, self.positive, self.ending = model, positive, ending
        self.training = getattr(model, "training", False)
        like = next(model.parameters(), torch.zeros((), device="cpu"))
        self.register_buffer("shift", torch.zeros((), device=like.device))

    @property
    def __wrapped__(self) -> nn.Module:
        return self.model

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name.startswith("_") or name == "model":
                raise
            return getattr(self.model, name)  # such as a transformer's config

    def forward(self, *arguments: Any, **named: Any) -> Any:
        output = self.model(*arguments, **named)
        values = tensor_of(output)
        return _replaced(output, values, self._shifted(values))

    def _shifted(self, values: Tensor) -> Tensor:
        if values.ndim == 1 or values.shape[1] == 1:  # one logit, that of class 1
            shift = self.shift if self.positive else -self.shift
        else:
            classes = torch.arange(values.shape[1], device=values.device)
            shift = self.shift * (classes == self.positive)
        if self.ending == "sigmoid":
            return (values.logit(torch.finfo(values.dtype).eps) + shift).sigmoid()
        if self.ending == "softmax":
            return (values.clamp(min=torch.finfo(values.dtype).tiny).log() + shift).softmax(1)
        return values + shift


def _replaced(output: Any, old: Tensor, new: Tensor) -> Any:
    if output is old:
        return new
    if isinstance(output, (Mapping, tuple, list)):
        keys = output if isinstance(output, Mapping) else range(len(output))
        return with_entry(output, next(key for key in keys if output[key] is old), new)
    output = copy.copy(output)
    output.logits = new
    return output
