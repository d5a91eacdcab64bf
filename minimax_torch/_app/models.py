"""The models that a config can name. Each takes raw inputs in [0, 1] and returns logits."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from .._evaluation.classifier import logits_of
from . import user_code
from .errors import UsageError, first_line

Activation = Callable[[], nn.Module]
ACTIVATIONS: dict[str, Activation] = {
    "relu": nn.ReLU, "silu": nn.SiLU, "gelu": nn.GELU, "elu": nn.ELU, "tanh": nn.Tanh,
}  # fmt: skip


class Classifier(nn.Module):
    """A network behind its normalization, so that eps is in the units of the raw inputs."""

    mean: Tensor
    std: Tensor

    def __init__(self, network: nn.Module, shape: Sequence[int], as_rgb: bool = False) -> None:
        super().__init__()
        self.network, self.as_rgb = network, as_rgb
        per_channel = (shape[0], *[1] * (len(shape) - 1))
        self.register_buffer("mean", torch.zeros(per_channel))
        self.register_buffer("std", torch.ones(per_channel))

    def normalize_like(self, inputs: Tensor) -> None:
        """Take each channel's mean and standard deviation from a sample."""
        std, mean = torch.std_mean(inputs.transpose(0, 1).flatten(1), 1)
        self.mean.copy_(mean.view_as(self.mean))
        self.std.copy_(std.clamp(min=0.05).view_as(self.std))

    def forward(self, inputs: Tensor) -> Tensor:
        inputs = (inputs - self.mean) / self.std
        return logits_of(self.network(inputs.expand(-1, 3, -1, -1) if self.as_rgb else inputs))


def build(name: str, activation: str, shape: Sequence[int], classes: int) -> Classifier:
    """Make a model for examples of `shape`, and check that it accepts them."""
    if name in BUILT_IN:
        if name in ("cnn", "preact_resnet18") and (len(shape) != 3 or min(shape[1:]) < 4):
            raise UsageError(
                f"model.name={name} needs images of 4x4 or more, not {tuple(shape)}. Use mlp."
            )
        return Classifier(BUILT_IN[name](shape, classes, ACTIVATIONS[activation]), shape)
    if user_code.is_reference(name):
        network = user_code.call("model.name", name, num_classes=classes, input_shape=tuple(shape))
        if not isinstance(network, nn.Module):
            raise UsageError(
                f"model.name={name} must return an nn.Module, not {type(network).__name__}."
            )
        model = Classifier(network, shape)
    else:
        model = Classifier(_torchvision(name, classes), shape, as_rgb=shape[0] == 1)
    try:
        with torch.no_grad():
            found = model.eval()(torch.zeros(2, *shape)).shape[1]
    except (RuntimeError, AssertionError, TypeError, ValueError) as error:
        raise UsageError(
            f"model.name={name} does not accept examples of shape {tuple(shape)} "
            f"({first_line(error)}). Set data.size, or choose another model."
        ) from None
    if found < classes:
        raise UsageError(
            f"model.name={name} returns {found} logits, but the data has {classes} classes."
        )
    return model.train()


def _torchvision(name: str, classes: int) -> nn.Module:
    import torchvision

    if name not in torchvision.models.list_models(torchvision.models):
        raise UsageError(
            f"model.name must be one of {', '.join(BUILT_IN)}, a torchvision classifier such as "
            f"resnet18, or module:function; got {name!r}."
        )
    plain = (
        {"aux_logits": False, "init_weights": True} if name in ("googlenet", "inception_v3") else {}
    )
    return torchvision.models.get_model(name, weights=None, num_classes=classes, **plain)


def _linear(shape: Sequence[int], classes: int, activation: Activation) -> nn.Module:
    return nn.Sequential(nn.Flatten(), nn.Linear(math.prod(shape), classes))


def _mlp(shape: Sequence[int], classes: int, activation: Activation) -> nn.Module:
    return nn.Sequential(
        nn.Flatten(), nn.Linear(math.prod(shape), 256), activation(),
        nn.Linear(256, 256), activation(), nn.Linear(256, classes),
    )  # fmt: skip


def _cnn(shape: Sequence[int], classes: int, activation: Activation) -> nn.Module:
    channels, height, width = shape
    return nn.Sequential(
        nn.Conv2d(channels, 16, 4, 2, 1), activation(), nn.Conv2d(16, 32, 4, 2, 1), activation(),
        nn.Flatten(), nn.Linear(32 * (height // 4) * (width // 4), 100), activation(),
        nn.Linear(100, classes),
    )  # fmt: skip


class _PreActivationBlock(nn.Module):
    def __init__(self, narrow: int, wide: int, activation: Activation) -> None:
        super().__init__()
        stride = wide // narrow
        self.prepare = nn.Sequential(nn.BatchNorm2d(narrow), activation())
        self.body = nn.Sequential(
            nn.Conv2d(narrow, wide, 3, stride, 1, bias=False), nn.BatchNorm2d(wide), activation(),
            nn.Conv2d(wide, wide, 3, 1, 1, bias=False),
        )  # fmt: skip
        self.shortcut = nn.Conv2d(narrow, wide, 1, stride, bias=False) if stride > 1 else None

    def forward(self, inputs: Tensor) -> Tensor:
        prepared = self.prepare(inputs)
        return self.body(prepared) + (inputs if self.shortcut is None else self.shortcut(prepared))


def _preact_resnet18(shape: Sequence[int], classes: int, activation: Activation) -> nn.Module:
    widths = [64, 64, 64, 128, 128, 256, 256, 512, 512]
    return nn.Sequential(
        nn.Conv2d(shape[0], 64, 3, 1, 1, bias=False),
        *(_PreActivationBlock(a, b, activation) for a, b in itertools.pairwise(widths)),
        nn.BatchNorm2d(512), activation(), nn.AdaptiveAvgPool2d(1), nn.Flatten(),
        nn.Linear(512, classes),
    )  # fmt: skip


BUILT_IN = {"linear": _linear, "mlp": _mlp, "cnn": _cnn, "preact_resnet18": _preact_resnet18}
