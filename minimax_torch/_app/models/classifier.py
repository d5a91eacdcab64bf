"""A network with its preprocessing."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..._model.outputs import logits_of
from ..errors import UsageError


class Thresholded(nn.Module):
    """A run's model. Once calibrated, it has a `logit_shift` for each class among its weights."""

    logit_shift: Tensor | None
    pretrained = False  # whether `initialization` gave it trained weights

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("logit_shift", None)
        self.register_load_state_dict_pre_hook(_make_room_for_shift)

    def logits(self, output: Any) -> Tensor:
        """Return the logits in the network's output, shifted."""
        logits = logits_of(output)
        return logits if self.logit_shift is None else logits + self.logit_shift

    @torch.no_grad()
    def add_shift(self, positive: int, shift: Tensor, inputs: Tensor) -> None:
        """Shift one class's logit. `inputs` is any batch, which shows how many there are."""
        if self.logit_shift is None:
            self.logit_shift = torch.zeros_like(self(inputs)[0])
        self.logit_shift[positive] += shift


def _make_room_for_shift(
    model: Thresholded, state: dict[str, Tensor], prefix: str, *_: Any
) -> None:
    if prefix + "logit_shift" in state:
        model.logit_shift = next(model.parameters()).new_empty(state[prefix + "logit_shift"].shape)


class Classifier(Thresholded):
    """Maps raw inputs to logits. Preprocessing happens inside, so eps is in the inputs' own units.

    Attributes:
        architecture: The arguments of `architectures.build` that make this model again.
        transform: What follows the normalization, such as resizing. It has no weights.
    """

    architecture: dict[str, Any]
    mean: Tensor
    std: Tensor

    def __init__(self, network: nn.Module, shape: Sequence[int], as_rgb: bool = False) -> None:
        super().__init__()
        self.network, self.shape, self.as_rgb = network, tuple(shape), as_rgb
        self.transform: nn.Module = nn.Identity()
        per_channel = (shape[0], *[1] * (len(shape) - 1))
        self.register_buffer("mean", torch.zeros(per_channel))
        self.register_buffer("std", torch.ones(per_channel))
        self.register_load_state_dict_pre_hook(_resize_normalization)

    def normalize(self, mean: Any, std: Any) -> None:
        """Set the mean and the standard deviation: one of each, or one for each channel."""
        for name, given in (("mean", mean), ("std", std)):
            own, values = getattr(self, name), torch.as_tensor(given, dtype=torch.float32).flatten()
            if len(values) not in (1, 3 if self.as_rgb else len(own)):
                raise UsageError(f"model.{name} has {len(values)} numbers for {len(own)} channels.")
            values = values.view(-1, *own.shape[1:])
            setattr(self, name, values.expand(max(len(own), len(values)), *own.shape[1:]).clone())

    def example_inputs(self, count: int) -> Tensor:
        """Return a batch of valid inputs, for checking and tracing the model."""
        return torch.rand(count, *self.shape, generator=torch.Generator("cpu").manual_seed(0))

    def forward(self, inputs: Tensor) -> Tensor:
        inputs = (inputs - self.mean) / self.std
        inputs = inputs.expand(-1, 3, -1, -1) if self.as_rgb else inputs
        return self.logits(self.network(self.transform(inputs)))


def _resize_normalization(
    model: Classifier, state: dict[str, Tensor], prefix: str, *_: Any
) -> None:
    """Grey inputs to a network for colour may be normalized by one channel or by three."""
    for name in ("mean", "std"):
        if model.as_rgb and prefix + name in state:
            setattr(model, name, getattr(model, name).new_empty(state[prefix + name].shape))
