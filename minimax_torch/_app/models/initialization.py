"""The model that a run starts from: its weights, and the normalization that goes with them."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from .. import user_code
from ..config.schema import Config, Model
from ..data.splits import Splits
from ..errors import UsageError
from ..text import listed
from . import architectures, weights

SAMPLE, SAMPLED_NUMBERS = 5000, 2**24  # that the data's own normalization is taken from


def architecture(config: Config, data: Splits) -> dict[str, Any]:
    """Return the arguments of `models.build`, as a checkpoint keeps them."""
    name, activation = config.model.name, config.model.activation
    return {
        "name": name,
        "activation": activation,
        "shape": data.shape,
        "classes": len(data.classes),
    }


def build(config: Config, data: Splits) -> tuple[architectures.Classifier, str]:
    """Return the model, and a line that says how it starts. Without training data, it must fit."""
    settings, plan = config.model, architecture(config, data)
    torch.manual_seed(config.seed)
    model, own = architectures.build(**plan), None
    if settings.weights is not None:
        state, own = _weights(settings)
        weights.load(model.network, state, settings.weights, new_head=len(data.train) > 0)
    pretrained = settings.weights is not None or _ignores_the_seed(model, plan, config.seed)
    if not pretrained and not len(data.train):
        raise UsageError("To evaluate a model without a run folder, set model.weights.")

    if settings.mean or settings.std:
        own, note = (
            (_numbers("mean", settings.mean, 0), _numbers("std", settings.std, 1)),
            "as stated",
        )
    elif settings.normalize or (settings.normalize is None and not pretrained):
        own, note = _moments(data), "by the data's mean and deviation"
    elif own is not None and settings.normalize is None:
        note = "as these weights expect"
    else:
        own, note = (0.0, 1.0), "not at all (model.mean and model.std state a normalization)"
    model.normalize(*own)
    origin = settings.weights or ("its own code" if pretrained else "scratch")
    size = sum(weight.numel() for weight in model.parameters())
    return (
        model,
        f"Model: {settings.name}, {size:,} weights from {origin}; inputs normalized {note}",
    )


def laid_out(model: nn.Module, config: Config) -> nn.Module:
    """Put kernels' channels last, which is quicker, unless a user's code may rely on the order."""
    name = config.model.name
    if config.class_weights.enabled or (
        user_code.is_reference(name) and not architectures.is_from_timm(name)
    ):
        return model
    return model.to(memory_format=torch.channels_last)  # type: ignore[call-overload]


def _weights(settings: Model) -> tuple[weights.State, weights.Normalization | None]:
    name = str(settings.weights)
    if name.lower() != "default" or not architectures.is_from_timm(settings.name):
        return weights.read(name, settings.name)
    try:
        network = architectures.from_timm(settings.name, pretrained=True)
    except (OSError, RuntimeError) as error:
        raise UsageError(
            f"timm could not fetch the weights of {settings.name} ({type(error).__name__}). "
            "Download them elsewhere, and set model.weights to the file."
        ) from None
    return network.state_dict(), (network.pretrained_cfg["mean"], network.pretrained_cfg["std"])


def _ignores_the_seed(model: architectures.Classifier, plan: dict[str, Any], seed: int) -> bool:
    """Say whether a user's function loads weights: then they are the same under another seed."""
    if not user_code.is_reference(plan["name"]) or architectures.is_from_timm(plan["name"]):
        return False
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed + 1)
        twin = architectures.build(**plan)
    pairs = zip(model.parameters(), twin.parameters(), strict=True)
    return any(a.ndim > 1 and a.std() > 0 and torch.equal(a, b) for a, b in pairs)


def _moments(data: Splits) -> tuple[Tensor, Tensor]:
    """Return each channel's, or each feature's, mean and standard deviation."""
    examples = data.train if len(data.train) else data.test
    if data.table is None:
        examples = examples.sample(min(SAMPLE, max(8, SAMPLED_NUMBERS // examples[:1][0].numel())))
    std, mean = torch.std_mean(examples[:][0].transpose(0, 1).flatten(1), 1)
    # A feature that hardly varies must not be blown up: the attack could move it a long way.
    low, high = examples.stored.aminmax(dim=0) if data.table else (0, torch.ones(()))
    return mean, torch.where(high > low, std.nan_to_num().clamp(min=0.05 * (high - low)), 1.0)


def _numbers(key: str, text: str | None, default: float) -> list[float]:
    try:
        numbers = [float(part) for part in listed(text)] or [default]
    except ValueError:
        numbers = [torch.nan]
    if not torch.tensor(numbers).isfinite().all() or (key == "std" and min(numbers) <= 0):
        raise UsageError(f"model.{key} must be a number, or one for each channel; got {text!r}.")
    return numbers
