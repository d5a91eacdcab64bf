"""Runs a model in another mode for a while, and leaves it as it was found."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from .._tensors import frozen
from .._torch_internals import with_backward_context
from .buffers import Buffers
from .exported import has_recurrent_graph

Override = tuple[Any, str, Any]  # an owner, an attribute and its value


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


@contextlib.contextmanager
def eval_mode(model: object, learning: bool = False) -> Iterator[None]:
    """Run a module as it will be deployed, and restore its modes, buffers and `requires_grad`.

    Modes switch through `train()`, where layers merge adapters or drop caches. Merging would cut
    the gradient of weights that are `learning`, so for those only the way back goes through it.
    A plain function is left alone.
    """
    if not isinstance(model, nn.Module):
        yield
        return
    # A frozen TorchScript module has no mode.
    modes = {module: getattr(module, "training", False) for module in model.modules()}
    flags = {weight: weight.requires_grad for weight in model.parameters()}
    try:
        if learning:
            for module in modes:
                module.training = False
        else:
            _train(model, False)
        with overridden(_eval_flags(model)), contextlib.ExitStack() as stack:
            stack.callback(Buffers(modes).restore)
            yield
    finally:
        for module, training in modes.items():  # parents first, since each switches its children
            if getattr(module, "training", False) != training:
                _train(module, training)
        for weight, flag in flags.items():
            if weight.requires_grad != flag:
                weight.requires_grad = flag


@contextlib.contextmanager
def under_attack(model: nn.Module) -> Iterator[None]:
    """Put the model in eval mode with only input gradients on, whatever the caller's modes are."""
    with (
        torch.inference_mode(False),
        torch.enable_grad(),
        eval_mode(model),
        frozen(model.parameters()),
    ):
        yield


def as_deployed(model: object, compute: Callable[[], Tensor]) -> Tensor:
    """Return what `compute` gets from the model in eval mode, for a later backward pass.

    Gradient checkpointing runs layers again in that pass, and must find them in eval mode too.
    """

    def forward() -> Tensor:
        with eval_mode(model, learning=True):
            return compute()

    if not isinstance(model, nn.Module):
        return compute()
    return with_backward_context(forward, model, lambda: overridden(_eval_flags(model)))


def _eval_flags(model: nn.Module) -> Iterator[Override]:
    if has_recurrent_graph(model):  # whose mode is fixed, so torch's own kernels must run it
        yield torch.backends.cudnn, "enabled", False
    for module in model.modules():
        if isinstance(module, nn.RNNBase):
            # cuDNN has no backward pass in eval mode. Without dropout, the modes agree.
            yield from ((module, "training", True), (module, "dropout", 0.0))
        elif getattr(module, "training", False):
            yield module, "training", False


def _train(module: nn.Module, training: bool) -> None:
    try:
        module.train(training)
    except NotImplementedError:  # an exported program has one mode, but its siblings have two
        module.training = training
        for child in module.children():
            _train(child, training)
