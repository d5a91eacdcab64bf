"""Constraints on the adversary: bounds on how far it moves the inputs."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .. import _checks
from .._tensors import frozen, upcast
from ._losses import Outputs

_ACTIVATIONS = (nn.ReLU, nn.ReLU6, nn.LeakyReLU, nn.ELU, nn.GELU, nn.SiLU, nn.Softplus, nn.Tanh)


def transport_budget(budget: float) -> Callable[[Outputs], Tensor]:
    """Bound the mean of |perturbation|_2^2: a Wasserstein ball. For `add_adversary_constraint`.

    Args:
        budget: The largest mean over examples.

    Examples:
        >>> from minimax_torch import FALOptimizer, Perturbation
        >>> model = nn.Sequential(nn.Linear(4, 8), nn.SiLU(), nn.Linear(8, 2))
        >>> optimizer = FALOptimizer(model.parameters(), Perturbation("l2", eps=3.0))
        >>> optimizer.add_adversary_constraint(transport_budget(1.0))
    """
    budget = _checks.positive("budget", budget)

    def excess(outputs: Outputs) -> Tensor:
        moved = upcast(outputs.perturbed) - upcast(outputs.inputs)
        return moved.square().sum() / len(moved) - budget

    return excess


def feature_distance_bound(
    model: nn.Module, bound: float, layers: Sequence[nn.Module] | None = None
) -> Callable[[Outputs], Tensor]:
    """Bound how far each example moves in the model's own features. For `add_adversary_constraint`.

    The distance is the root mean square, over layers, of the change in the layer's output scaled to
    unit length (after Laidlaw et al., "Perceptual Adversarial Robustness"). The adversary's set
    moves with the weights, but they take no gradient from it: rewarded for shrinking that set, a
    model learns features that jump at any perturbation, and no robustness.

    Args:
        model: The model being trained.
        bound: The largest distance; distances lie between 0 and 2.
        layers: The modules whose outputs are the features. The default is every activation module.

    Examples:
        >>> from minimax_torch import FALOptimizer, Perturbation
        >>> model = nn.Sequential(nn.Linear(4, 8), nn.SiLU(), nn.Linear(8, 2))
        >>> optimizer = FALOptimizer(model.parameters(), Perturbation("l2", eps=3.0))
        >>> optimizer.add_adversary_constraint(feature_distance_bound(model, 0.25))
    """
    bound = _checks.positive("bound", bound)
    chosen = (
        [m for m in model.modules() if isinstance(m, _ACTIVATIONS)] if layers is None else layers
    )
    if not chosen:
        raise ValueError(
            "The model has no activation modules to take features from. Pass `layers`."
        )

    def features(inputs: Tensor) -> list[Tensor]:
        found: list[Tensor] = []
        with frozen(model.parameters()), contextlib.ExitStack() as stack:
            for layer in chosen:
                stack.enter_context(
                    layer.register_forward_hook(lambda _, __, out: found.append(out))
                )
            model(inputs.clone())
        return [upcast(feature) for feature in found]

    kept: list[Any] = [None, None]  # the clean inputs and their features, within one step

    def excess(outputs: Outputs) -> Tensor:
        inner = not any(parameter.requires_grad for parameter in model.parameters())
        clean = kept[1] if kept[0] is outputs.inputs else features(outputs.inputs)
        kept[:] = (outputs.inputs, clean) if inner else (None, None)
        squares = list(map(_unit_distance, features(outputs.perturbed), clean))
        return torch.stack(squares).mean(0).clamp(min=1e-10).sqrt() - bound

    return excess


def _unit_distance(a: Tensor, b: Tensor) -> Tensor:
    """Return each example's squared distance between its features, scaled to unit length."""
    a, b = (features.reshape(len(features), -1) for features in (a, b))
    aa, ab, bb = (torch.linalg.vecdot(u, v) for u, v in ((a, a), (a, b), (b, b)))
    scale_a, scale_b = (aa + 1e-2).rsqrt(), (bb + 1e-2).rsqrt()  # a dead layer has no direction
    return aa * scale_a**2 + bb * scale_b**2 - 2 * ab * scale_a * scale_b
