"""The built-in networks, which are trained from scratch."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence

from torch import Tensor, nn

from ..errors import UsageError

Activation = Callable[[], nn.Module]
ACTIVATIONS: dict[str, Activation] = {
    "relu": nn.ReLU,
    "silu": nn.SiLU,
    "gelu": nn.GELU,
    "elu": nn.ELU,
    "tanh": nn.Tanh,
}


def create(name: str, activation: str, shape: Sequence[int], classes: int) -> nn.Module:
    """Return one of `NETWORKS`, for examples of `shape`."""
    if name in MIN_IMAGE_SIZE and (len(shape) != 3 or min(shape[1:]) < MIN_IMAGE_SIZE[name]):
        raise UsageError(
            f"model.name={name} needs images of {MIN_IMAGE_SIZE[name]} pixels a side or more, "
            f"not {tuple(shape)}. Use mlp."
        )
    return NETWORKS[name](shape, classes, ACTIVATIONS[activation])


def _linear(shape: Sequence[int], classes: int, activation: Activation) -> nn.Module:
    return nn.Sequential(nn.Flatten(), nn.Linear(math.prod(shape), classes))


def _mlp(shape: Sequence[int], classes: int, activation: Activation) -> nn.Module:
    return nn.Sequential(
        nn.Flatten(),
        nn.Linear(math.prod(shape), 256),
        activation(),
        nn.Linear(256, 256),
        activation(),
        nn.Linear(256, classes),
    )


def _cnn(shape: Sequence[int], classes: int, activation: Activation) -> nn.Module:
    channels, height, width = shape
    return nn.Sequential(
        nn.Conv2d(channels, 16, 4, 2, 1),
        activation(),
        nn.Conv2d(16, 32, 4, 2, 1),
        activation(),
        nn.Flatten(),
        nn.Linear(32 * (height // 4) * (width // 4), 100),
        activation(),
        nn.Linear(100, classes),
    )


def _cnn_bn(shape: Sequence[int], classes: int, activation: Activation) -> nn.Module:
    layers: list[nn.Module] = []
    for in_channels, out_channels in itertools.pairwise((shape[0], 32, 64, 128)):
        convolution = nn.Conv2d(in_channels, out_channels, 4, 2, 1, bias=False)
        layers += [convolution, nn.BatchNorm2d(out_channels), activation()]
    head = nn.Linear(128 * (shape[1] // 8) * (shape[2] // 8), classes)
    return nn.Sequential(*layers, nn.Flatten(), head)


class _PreActivationBlock(nn.Module):
    def __init__(self, in_channels: int, out_channels: int, activation: Activation) -> None:
        super().__init__()
        stride = out_channels // in_channels
        self.prepare = nn.Sequential(nn.BatchNorm2d(in_channels), activation())
        self.body = nn.Sequential(
            nn.Conv2d(in_channels, out_channels, 3, stride, 1, bias=False),
            nn.BatchNorm2d(out_channels),
            activation(),
            nn.Conv2d(out_channels, out_channels, 3, 1, 1, bias=False),
        )
        self.shortcut = (
            nn.Conv2d(in_channels, out_channels, 1, stride, bias=False) if stride > 1 else None
        )

    def forward(self, inputs: Tensor) -> Tensor:
        prepared = self.prepare(inputs)
        return self.body(prepared) + (inputs if self.shortcut is None else self.shortcut(prepared))


def _preact_resnet18(shape: Sequence[int], classes: int, activation: Activation) -> nn.Module:
    widths = [64, 64, 64, 128, 128, 256, 256, 512, 512]
    return nn.Sequential(
        nn.Conv2d(shape[0], 64, 3, 1, 1, bias=False),
        *(_PreActivationBlock(a, b, activation) for a, b in itertools.pairwise(widths)),
        nn.BatchNorm2d(512),
        activation(),
        nn.AdaptiveAvgPool2d(1),
        nn.Flatten(),
        nn.Linear(512, classes),
    )


NETWORKS = {
    "linear": _linear,
    "mlp": _mlp,
    "cnn": _cnn,
    "cnn_bn": _cnn_bn,
    "preact_resnet18": _preact_resnet18,
}
MIN_IMAGE_SIZE = {"cnn": 4, "cnn_bn": 8, "preact_resnet18": 4}
