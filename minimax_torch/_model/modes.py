"""Runs a model in another mode for a while, and leaves it as it was found."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import nn

from .._tensors import frozen

Override = tuple[nn.Module, str, Any]  # a module, an attribute and its value


@contextlib.contextmanager
def overridden(overrides: Iterable[Override]) -> Iterator[None]:
    """Set the attributes, and put their old values back on leaving."""
    old = []
    try:
        for module, name, value in overrides:
            old.append((module, name, getattr(module, name)))
            setattr(module, name, value)
        yield
    finally:
        for module, name, value in reversed(old):
            setattr(module, name, value)


def eval_mode(model: object) -> contextlib.AbstractContextManager[None]:
    """Run a module as it will be deployed, gradients included. A plain function is left alone."""
    modules = model.modules() if isinstance(model, nn.Module) else ()
    # cuDNN's recurrent layers have no backward pass in eval mode. Without dropout, the modes agree.
    return overridden(
        (module, "dropout", 0.0) if isinstance(module, nn.RNNBase) else (module, "training", False)
        for module in modules
        if module.training
    )


@contextlib.contextmanager
def under_attack(model: nn.Module) -> Iterator[None]:
    """Put the model in eval mode with input gradients on, whatever the caller's modes are."""
    # A frozen TorchScript module has no mode.
    modes = [(module, getattr(module, "training", False)) for module in model.modules()]
    dropouts: list[tuple[nn.RNNBase, float]] = []
    try:
        with torch.inference_mode(False), torch.enable_grad(), frozen(model.parameters()):
            _set_eval_mode(model)
            for module in model.modules():
                if isinstance(module, nn.RNNBase):
                    # cuDNN has no backward pass in eval mode. Without dropout, the modes agree.
                    dropouts.append((module, module.dropout))
                    module.training, module.dropout = True, 0.0
            yield
    finally:
        for module, training in modes:
            module.training = training
        for recurrent, dropout in dropouts:
            recurrent.dropout = dropout


def _set_eval_mode(module: nn.Module) -> None:
    try:
        module.eval()
    except NotImplementedError:  # an exported program has one mode, but its siblings have two
        module.training = False
        for child in module.children():
            _set_eval_mode(child)
