"""Constraints on the adversary: bounds on how far it moves the inputs."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from .. import _checks
from .._model.layers import on_output
from .._model.random_layers import without_randomness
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
    return Transport(_checks.positive("budget", budget))


class Transport(Bound):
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
    if layers is None:
        layers = [module for module in model.modules() if isinstance(module, _ACTIVATIONS)]
    if not layers:
        raise ValueError(
            "The model has no activation modules to take features from. Pass `layers`."
        )
    return FeatureDistance(model, bound, layers)


class FeatureDistance:
    """It has an entry for each example, and so no sums."""

    on_adversary = True

    def __init__(self, model: nn.Module, bound: float, layers: Sequence[nn.Module]) -> None:
        self.model, self.bound, self.layers = model, bound, layers
        self._kept: tuple[Tensor, list[Tensor]] | None = None  # clean inputs and their features

    def __call__(self, outputs: Outputs) -> Tensor:
        if self._kept is not None and self._kept[0] is outputs.inputs:
            clean = self._kept[1]
        else:
            clean = self._features(outputs.inputs)
        inner_pass = not any(parameter.requires_grad for parameter in self.model.parameters())
        self._kept = (outputs.inputs, clean) if inner_pass else None
        squares = list(map(_unit_distance, self._features(outputs.perturbed), clean))
        distances = torch.stack(squares).mean(0).clamp(min=_LEAST_SQUARE).sqrt()
        return distances * _counted_rows(outputs) - self.bound

    def _features(self, inputs: Tensor) -> list[Tensor]:
        found: list[Tensor] = []
        with contextlib.ExitStack() as stack:
            stack.enter_context(frozen(self.model.parameters()))
            stack.enter_context(without_randomness(self.model))  # dropout alone would move them
            stack.enter_context(uncompiled())  # graphs miss new hooks
            for layer in self.layers:
                stack.enter_context(on_output(layer, lambda output, _: found.append(output)))
            self.model(inputs.clone())
        if not found:
            raise ValueError("The model called none of `layers`. Pass modules that it runs.")
        return [upcast(feature) for feature in found]


def _unit_distance(a: Tensor, b: Tensor) -> Tensor:
    """Return each example's squared distance between its features, scaled to unit length."""
    a, b = (features.reshape(len(features), -1) for features in (a, b))
    aa, ab, bb = (torch.linalg.vecdot(u, v) for u, v in ((a, a), (a, b), (b, b)))
    scale_a, scale_b = (aa + _DEAD_LAYER).rsqrt(), (bb + _DEAD_LAYER).rsqrt()
    return aa * scale_a**2 + bb * scale_b**2 - 2 * ab * scale_a * scale_b
