"""Builds the model that ``model.name`` names, without its pretrained weights."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from .. import user_code
from ..errors import UsageError, first_line, is_out_of_memory
from . import builtin, huggingface, vision
from .classifier import Classifier
from .text import TextClassifier

Model = Classifier | TextClassifier


def library_of(name: str) -> str:
    """Return where a model comes from: builtin, huggingface, timm, user or torchvision."""
    if name in builtin.NETWORKS:
        return "builtin"
    if huggingface.is_named(name):
        return "huggingface"
    if vision.is_timm(name):
        return "timm"
    return "user" if user_code.is_reference(name) else "torchvision"


def build(name: str, activation: str, shape: Sequence[int], classes: int, **extras: Any) -> Model:
    """Make a model for examples of `shape`, and check that it accepts them.

    A Hugging Face model has `extras`: its `files`, and whether to `resize` images.
    """
    library = "huggingface" if extras else library_of(name)
    model: Model
    if library == "huggingface":
        model = _from_huggingface(name, shape, classes, **extras)
    elif library == "builtin":
        model = Classifier(builtin.create(name, activation, shape, classes), shape)
    elif library == "user":
        network = user_code.call("model.name", name, num_classes=classes, input_shape=tuple(shape))
        if not isinstance(network, nn.Module):
            raise UsageError(
                f"model.name={name} must return an nn.Module, not {type(network).__name__}."
            )
        model = Classifier(network, shape)
    elif library == "timm":
        model = Classifier(vision.from_timm(name, num_classes=classes), shape, shape[0] == 1)
    else:
        model = Classifier(vision.from_torchvision(name, shape, classes), shape, shape[0] == 1)
    model.architecture = {
        "name": name,
        "activation": activation,
        "shape": shape,
        "classes": classes,
        **extras,
    }
    if library != "builtin":
        _check_output(model, name, shape, classes)
    return model.train()


def _from_huggingface(
    name: str, shape: Sequence[int], classes: int, files: huggingface.Files, resize: bool = False
) -> Model:
    network = huggingface.create(name, files, classes)
    if len(shape) == 1:
        return TextClassifier(network, shape[0])
    model = Classifier(network, shape, shape[0] == 1 and huggingface.channels(network) == 3)
    model.transform = huggingface.preprocessing(name, files, shape).transform(resize)
    return model


def _check_output(model: Model, name: str, shape: Sequence[int], classes: int) -> None:
    try:
        with torch.no_grad():
            found = model.eval()(model.example_inputs(2)).shape[1]
    except (RuntimeError, AssertionError, TypeError, ValueError) as error:
        if is_out_of_memory(error):
            raise
        raise UsageError(
            f"model.name={name} does not accept examples of shape {tuple(shape)} "
            f"({first_line(error)}). Set data.size to its input size, or choose another model."
        ) from None
    if found < classes:
        raise UsageError(
            f"model.name={name} returns {found} logits, but the data has {classes} classes."
        )
