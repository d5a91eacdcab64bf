"""The model that a run starts from: its weights, and the preprocessing that goes with them."""

from __future__ import annotations

import math
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..config.schema import Config, Optimizer
from ..data.raw import remark
from ..data.splits import Splits
from ..errors import UsageError
from ..text import listed
from . import architectures, huggingface, vision, weights
from .architectures import Model
from .classifier import Classifier
from .text import TextClassifier
from .weights import Weights

# The data's normalization is estimated from a sample of these many images, or as many table rows as
# have these many values.
MIN_SAMPLE, MAX_SAMPLE, MAX_SAMPLE_VALUES = 8, 5000, 2**24
MIN_STD = 0.05  # as a share of the feature's range
CONVERSIONS = {"timm": vision.timm_conversion, "huggingface": huggingface.conversion}


class _Initial(NamedTuple):
    model: Model
    description: str
    pretrained: bool
    new_head: bool


def build(config: Config, data: Splits) -> tuple[Model, str]:
    """Return the model, and a line that describes it. Without training data, its head must fit."""
    initial = _initial(config, data)
    fine_tuning = initial.pretrained and len(data.train) > 0
    if fine_tuning and config.optimizer.lr == Optimizer().lr:
        remark(
            f"optimizer.lr={config.optimizer.lr:g} suits training from scratch, and may erase what "
            "pretrained weights know. Fine-tuning usually takes 2e-5 to 1e-3."
        )
    initial.model.pretrained = initial.pretrained
    return initial.model, initial.description


def reference(config: Config, data: Splits) -> nn.Module:
    """Return a frozen copy of the model that the run started from, for `constraints.drift`."""
    with torch.random.fork_rng(devices=[]), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # `build` gave them
        initial = _initial(config, data)
    if not initial.pretrained:
        raise UsageError("constraints.drift needs a trained model to stay near. Set model.weights.")
    if initial.new_head:
        remark(
            "constraints.drift keeps the predictions near those of a new, random head. Fine-tune "
            "with attack.eps=0 first, and set model.weights to that run's best.pt."
        )
    return initial.model.eval().requires_grad_(False)


def laid_out(model: nn.Module, config: Config) -> nn.Module:
    """Use the quicker channels-last memory format, unless the model's code may not allow it."""
    library = architectures.library_of(config.model.name)
    if config.class_weights.enabled or library in ("user", "huggingface"):
        return model
    return model.to(memory_format=torch.channels_last)  # type: ignore[call-overload]


def _initial(config: Config, data: Splits) -> _Initial:
    settings, library = config.model, architectures.library_of(config.model.name)
    arguments = _architecture(config, data)
    torch.manual_seed(config.seed)
    model, head = architectures.build(**arguments), []
    found = _weights(config, data, model, library)
    if found is not None:
        source = f"model.weights={settings.weights}" if settings.weights else settings.name
        training = len(data.train) > 0
        shift = found.state.pop("logit_shift", None)
        if not training:  # a calibrated run's threshold says nothing of a model that trains on
            model.logit_shift = shift
        head = weights.load(model.network, found.state, source, training, CONVERSIONS.get(library))
        origin = settings.weights or settings.name.removeprefix(huggingface.PREFIX)
    elif library == "user" and _loads_weights(model, config.seed):
        origin, found = "its own code", Weights({})
    elif not len(data.train):
        raise UsageError("To evaluate a model without a run folder, set model.weights.")
    else:
        origin = "scratch"
        if library == "timm" and vision.has_tag(settings.name):
            remark(f"{settings.name} starts from scratch. For its weights: model.weights=DEFAULT.")

    if isinstance(model, TextClassifier):
        if settings.mean or settings.std or settings.normalize:
            raise UsageError("model.mean, model.std and model.normalize do not apply to text.")
        norm = model.embeddings.weight.detach().norm(dim=1).mean()
        inputs = f"its word embeddings have a mean L2 norm of {norm:.3g}"
    else:
        inputs = _check_size(model, found) + _normalize(model, config, data, found)
    size = sum(weight.numel() for weight in model.parameters())
    description = f"Model: {settings.name}, {size:,} weights from {origin}; {inputs}"
    return _Initial(model, description, found is not None, bool(head))


def _architecture(config: Config, data: Splits) -> dict[str, Any]:
    """Return the arguments of `architectures.build` for a new run."""
    name = config.model.name
    found: dict[str, Any] = {
        "name": name,
        "activation": config.model.activation,
        "shape": data.shape,
        "classes": len(data.classes),
    }
    if architectures.library_of(name) != "huggingface":
        return found
    text = config.data.text is not None
    files = huggingface.fetch(name, text)
    if not text and len(data.shape) != 3:
        raise UsageError(f"model.name={name} needs images, but {config.data.name} holds vectors.")
    return found | {"files": files, "resize": not text and config.data.size is None}


def _weights(config: Config, data: Splits, model: Model, library: str) -> Weights | None:
    """Read the file that ``model.weights`` names, or download the library's weights."""
    name, asked = config.model.name, config.model.weights
    path = Path(asked or "").expanduser()
    found = weights.read(path) if path.is_file() else None
    if library == "huggingface" and (found or (asked or "DEFAULT").upper() == "DEFAULT"):
        text = isinstance(model, TextClassifier)
        found = found or Weights(huggingface.pretrained_state(name, text, data.classes))
        if text:
            return found
        own = huggingface.preprocessing(name, model.architecture["files"], data.shape)
        return Weights(found.state, found.normalization or own.normalization, own.size)
    if found and found.normalization is None and library == "timm" and vision.has_tag(name):
        return vision.with_timm_preprocessing(found.state, model.network)
    if found or asked is None:
        return found
    if library == "timm":
        return vision.timm_weights(name, asked)
    if library == "torchvision":
        return vision.torchvision_weights(name, asked)
    raise UsageError(
        f"model.weights={asked} is not a file, and {name} has no weights by that name."
    )


def _check_size(model: Classifier, found: Weights | None) -> str:
    """Warn if the network gets another image size than it was trained at. Describe any resizing."""
    if found is None or found.size in (None, model.shape[1:]):
        return ""
    expected, given = ("x".join(map(str, size or ())) for size in (found.size, model.shape[1:]))
    if model.architecture.get("resize"):
        return f"images resized to {expected} inside the model; "
    remark(
        f"These weights were trained on images of {expected} pixels, and get {given}, which may "
        f"cost accuracy. data.size={expected.partition('x')[0]} resizes the images."
    )
    return ""


def _normalize(model: Classifier, config: Config, data: Splits, found: Weights | None) -> str:
    """Set the model's normalization, and describe it."""
    settings = config.model
    if settings.mean or settings.std:
        model.normalize(_numbers("mean", settings.mean, 0), _numbers("std", settings.std, 1))
        return "inputs normalized as stated"
    if settings.normalize or (settings.normalize is None and found is None):
        model.normalize(*_moments(data))
        return "inputs normalized by the data's mean and deviation"
    if settings.normalize is None and found and found.normalization:
        model.normalize(*found.normalization)
        return "inputs normalized as these weights expect"
    return "inputs normalized not at all (model.mean and model.std state a normalization)"


def _loads_weights(model: Model, seed: int) -> bool:
    """Say whether a user's function loads weights: then they are the same under another seed."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed + 1)
        other = architectures.build(**model.architecture)
    pairs = zip(model.parameters(), other.parameters(), strict=True)
    return any(a.ndim > 1 and a.std() > 0 and torch.equal(a, b) for a, b in pairs)


def _moments(data: Splits) -> tuple[Tensor, Tensor]:
    """Return each channel's, or each feature's, mean and standard deviation."""
    examples = data.train if len(data.train) else data.test
    fitting = MAX_SAMPLE_VALUES // math.prod(data.shape)
    count = max(MAX_SAMPLE, fitting) if data.table else min(MAX_SAMPLE, max(MIN_SAMPLE, fitting))
    inputs = (examples.sample(count) if count < len(examples) else examples)[:][0]
    std, mean = torch.std_mean(inputs.transpose(0, 1).flatten(1), 1)
    # A feature that hardly varies must not be scaled up: the attack could move it a long way.
    low, high = inputs.aminmax(dim=0) if data.table else (0, torch.ones(()))
    return mean, torch.where(high > low, std.nan_to_num().clamp(min=MIN_STD * (high - low)), 1.0)


def _numbers(key: str, text: str | None, default: float) -> list[float]:
    try:
        numbers = [float(part) for part in listed(text)] or [default]
    except ValueError:
        numbers = [torch.nan]
    if not torch.tensor(numbers).isfinite().all() or (key == "std" and min(numbers) <= 0):
        raise UsageError(f"model.{key} must be a number, or one for each channel; got {text!r}.")
    return numbers
