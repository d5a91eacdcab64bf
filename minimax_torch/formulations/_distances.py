"""Constraints on the adversary: bounds on how far it moves the inputs."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .. import _checks
from .._model.modes import overridden
from .._model.random_layers import randomness_switches
from .._problem.bound import Bound
from .._tensors import frozen, upcast
from .._torch_internals import uncompiled
from ._outputs import Outputs, counted

_ACTIVATIONS = (nn.ReLU, nn.ReLU6, nn.LeakyReLU, nn.ELU, nn.GELU, nn.SiLU, nn.Softplus, nn.Tanh)
_LEAST_SQUARE = 1e-10  # the square root has no gradient at zero
_DEAD_LAYER = 1e-2  # features of a smaller squared length have no direction


def transport_budget(budget: float) -> Bound:
    """Bound the mean of |perturbation|_2^2: a Wasserstein ball. For `add_adversary_constraint`.

    Args:
        budget: The largest mean over examples.

    Examples:
        >>> from minimax_torch import FALOptimizer, Perturbation
        >>> model = nn.Sequential(nn.Linear(4, 8), nn.SiLU(), nn.Linear(8, 2))
        >>> optimizer = FALOptimizer(model.parameters(), Perturbation("l2", eps=3.0))
        >>> optimizer.add_adversary_constraint(transport_budget(1.0))
    """
    return _Transport(_checks.positive("budget", budget))


class _Transport(Bound):
    on_adversary = True

    def __init__(self, bound: float) -> None:
        self.bound = bound

    def __call__(self, outputs: Outputs) -> Tensor:
        return super().__call__(outputs)[0]

    def sums(self, outputs: Outputs) -> Tensor:
        moved, rows = upcast(outputs.perturbed) - upcast(outputs.inputs), _counted_rows(outputs)
        costs = moved.square().reshape(len(moved), -1).sum(1)
        return torch.stack(((costs * rows).sum(), rows.sum()))


def _counted_rows(outputs: Outputs) -> Tensor:
    labels, rows = outputs.labels, len(outputs.inputs)
    if isinstance(labels, Tensor) and labels.shape[:1] == (rows,):
        return counted(labels)
    return outputs.inputs.new_ones(rows, dtype=torch.bool)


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

    switches = randomness_switches(model.modules(), model)

    def features(inputs: Tensor) -> list[Tensor]:
        found: list[Tensor] = []
        with contextlib.ExitStack() as stack:
            stack.enter_context(frozen(model.parameters()))
            stack.enter_context(overridden(switches))  # dropout alone would move the features
            stack.enter_context(uncompiled())  # graphs miss new hooks
            for layer in chosen:
                stack.enter_context(
                    layer.register_forward_hook(lambda _, __, out: found.append(out))
                )
            model(inputs.clone())
        if not found:
            raise ValueError("The model called none of `layers`. Pass modules that it runs.")
        return [upcast(feature) for feature in found]

    kept: list[Any] = [None, None]  # the clean inputs and their features, within one step

    def excess(outputs: Outputs) -> Tensor:
        inner = not any(parameter.requires_grad for parameter in model.parameters())
        clean = kept[1] if kept[0] is outputs.inputs else features(outputs.inputs)
        kept[:] = (outputs.inputs, clean) if inner else (None, None)
        squares = list(map(_unit_distance, features(outputs.perturbed), clean))
        distances = torch.stack(squares).mean(0).clamp(min=_LEAST_SQUARE).sqrt()
        return distances * _counted_rows(outputs) - bound

    return excess


def _unit_distance(a: Tensor, b: Tensor) -> Tensor:
    """Return each example's squared distance between its features, scaled to unit length."""
    a, b = (features.reshape(len(features), -1) for features in (a, b))
    aa, ab, bb = (torch.linalg.vecdot(u, v) for u, v in ((a, a), (a, b), (b, b)))
    scale_a, scale_b = (aa + _DEAD_LAYER).rsqrt(), (bb + _DEAD_LAYER).rsqrt()
    return aa * scale_a**2 + bb * scale_b**2 - 2 * ab * scale_a * scale_b
