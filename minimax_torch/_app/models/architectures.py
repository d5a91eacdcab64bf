"""The models that a config can name. Each takes raw inputs and returns logits."""

from __future__ import annotations

import importlib.util
import itertools
import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..._evaluation.classifier import logits_of
from .. import user_code
from ..errors import UsageError, first_line

Activation = Callable[[], nn.Module]
ACTIVATIONS: dict[str, Activation] = {
    "relu": nn.ReLU,
    "silu": nn.SiLU,
    "gelu": nn.GELU,
    "elu": nn.ELU,
    "tanh": nn.Tanh,
}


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
        self.register_load_state_dict_pre_hook(_resize_normalization)

    def normalize(self, mean: Any, std: Any) -> None:
        """Set the mean and the standard deviation: one of each, or one for each channel."""
        for name, given in (("mean", mean), ("std", std)):
            own, values = getattr(self, name), torch.as_tensor(given, dtype=torch.float32).flatten()
            if len(values) not in (1, 3 if self.as_rgb else len(own)):
                raise UsageError(f"model.{name} has {len(values)} numbers for {len(own)} channels.")
            values = values.view(-1, *own.shape[1:])
            setattr(self, name, values.expand(max(len(own), len(values)), *own.shape[1:]).clone())

    def forward(self, inputs: Tensor) -> Tensor:
        inputs = (inputs - self.mean) / self.std
        return logits_of(self.network(inputs.expand(-1, 3, -1, -1) if self.as_rgb else inputs))


def _resize_normalization(
    model: Classifier, state: dict[str, Tensor], prefix: str, *_: Any
) -> None:
    """Grey inputs to a network for colour may be normalized by one channel or by three."""
    for name in ("mean", "std") if model.as_rgb else ():
        if prefix + name in state:
            setattr(model, name, getattr(model, name).new_empty(state[prefix + name].shape))


def build(name: str, activation: str, shape: Sequence[int], classes: int) -> Classifier:
    """Make a model for examples of `shape`, and check that it accepts them."""
    if name in BUILT_IN:
        if name in SMALLEST_IMAGES and (len(shape) != 3 or min(shape[1:]) < SMALLEST_IMAGES[name]):
            raise UsageError(
                f"model.name={name} needs images of {SMALLEST_IMAGES[name]} pixels a side or more, "
                f"not {tuple(shape)}. Use mlp."
            )
        return Classifier(BUILT_IN[name](shape, classes, ACTIVATIONS[activation]), shape)
    if is_from_timm(name):
        model = Classifier(from_timm(name, num_classes=classes), shape, as_rgb=shape[0] == 1)
    elif user_code.is_reference(name):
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


def is_from_timm(name: str) -> bool:
    """Say whether the name is one of timm's: marked as such, or known to nobody else."""
    if name.startswith(("timm/", "timm:")):
        return True
    if name in BUILT_IN or user_code.is_reference(name) or not importlib.util.find_spec("timm"):
        return False
    import timm
    from torchvision import models

    return name not in models.list_models(models) and timm.is_model(name)


def from_timm(name: str, **settings: Any) -> Any:
    """Return one of timm's networks."""
    if not importlib.util.find_spec("timm"):
        raise UsageError(f"model.name={name} needs timm: install the `timm` extra.")
    import timm

    name = re.sub("^timm[/:]", "", name)
    if not timm.is_model(name):
        raise UsageError(f"timm has no model {name}. timm.list_models() names those that it has.")
    return timm.create_model(name, **settings)


def _torchvision(name: str, classes: int) -> nn.Module:
    import torchvision

    if name not in torchvision.models.list_models(torchvision.models):
        raise UsageError(
            f"model.name must be one of {', '.join(BUILT_IN)}, a torchvision classifier such as "
            f"resnet18, a timm model (with the `timm` extra), or module:function; "
            f"got {name!r}."
        )
    plain = (
        {"aux_logits": False, "init_weights": True} if name in ("googlenet", "inception_v3") else {}
    )
    return torchvision.models.get_model(name, weights=None, num_classes=classes, **plain)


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
    for narrow, wide in itertools.pairwise((shape[0], 32, 64, 128)):
        layers += [nn.Conv2d(narrow, wide, 4, 2, 1, bias=False), nn.BatchNorm2d(wide), activation()]
    head = nn.Linear(128 * (shape[1] // 8) * (shape[2] // 8), classes)
    return nn.Sequential(*layers, nn.Flatten(), head)


class _PreActivationBlock(nn.Module):
    def __init__(self, narrow: int, wide: int, activation: Activation) -> None:
        super().__init__()
        stride = wide // narrow
        self.prepare = nn.Sequential(nn.BatchNorm2d(narrow), activation())
        self.body = nn.Sequential(
            nn.Conv2d(narrow, wide, 3, stride, 1, bias=False),
            nn.BatchNorm2d(wide),
            activation(),
            nn.Conv2d(wide, wide, 3, 1, 1, bias=False),
        )
        self.shortcut = nn.Conv2d(narrow, wide, 1, stride, bias=False) if stride > 1 else None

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


BUILT_IN = {
    "linear": _linear,
    "mlp": _mlp,
    "cnn": _cnn,
    "cnn_bn": _cnn_bn,
    "preact_resnet18": _preact_resnet18,
}
SMALLEST_IMAGES = {"cnn": 4, "cnn_bn": 8, "preact_resnet18": 4}
