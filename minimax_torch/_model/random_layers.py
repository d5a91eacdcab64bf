"""Switches a model's random layers, or its whole training mode, off for a while."""

from __future__ import annotations

import inspect
import re
from collections.abc import Iterable

import torch
from torch import nn

from .modes import Override

_RANDOM_CLASS = re.compile(r"Drop(out|Path|Block|Connect|Layer)|LayerDrop|StochasticDepth|RReLU")
# Layers that call functional dropout, or skip blocks, keep the probability under such a name.
_DROP_RATE = re.compile(
    r"(.*_)?(dropout(_p|_prob|_rate)?|drop_?(path|connect)?_(rate|prob)|drop_path|layer_?drop"
    r"|stochastic_depth(_prob|_rate)?|sd_prob)"
)
# A block that skips its own branch while training calls one of these in its `forward`.
_DRAW = re.compile(r"rand(om)?|uniform_?|bernoulli_?|sample|stochastic_depth|drop_?(path|connect)")


def randomness_switches(modules: Iterable[nn.Module], model: nn.Module) -> list[Override]:
    """List the attributes of these modules that turn dropout and stochastic depth off.

    Eval mode would do that, but it also changes BatchNorm, and what the `model` may return.
    """
    switches: list[Override] = []
    for module in modules:
        if _is_random(module) or (_draws_in_training(module) and _is_block(module, model)):
            switches.append((module, "training", False))
        if isinstance(module, nn.Dropout):  # fused attention reads the rate, and never calls it
            switches.append((module, "p", 0.0))
        switches += [
            (module, name, 0.0)
            for name, value in vars(module).items()
            if isinstance(value, float) and 0 < value < 1 and _DROP_RATE.fullmatch(name)
        ]
    return switches


def _is_random(module: nn.Module) -> bool:
    names = [kind.__name__ for kind in type(module).__mro__]
    if isinstance(module, torch.jit.ScriptModule):
        names.append(getattr(module, "original_name", ""))
    if any(map(_RANDOM_CLASS.search, names)):
        return True
    # A user's layer without any state has no other use for the training mode than noise.
    state = (*module.children(), *module.parameters(False), *module.buffers(False))
    return not state and not type(module).__module__.startswith("torch.")


def _draws_in_training(module: nn.Module) -> bool:
    """Say whether the module's own `forward` reads the training mode and draws a random number."""
    forward = getattr(module, "forward", None)  # which a scripted container lacks
    code = getattr(inspect.unwrap(forward), "__code__", None) if forward else None
    names = code.co_names if code else ()
    return "training" in names and any(map(_DRAW.fullmatch, names))


def _is_block(module: nn.Module, model: nn.Module) -> bool:
    """Tell a part of the model from the model itself, which may sit inside wrappers such as DDP."""
    return len([*module.parameters()]) < len([*model.parameters()])
