"""Ready-made objectives and constraints for robust classification.

The constraints read the `Outputs` that `robust_loss` returns beside the loss.

Example:
    >>> from minimax_torch import FALOptimizer, Perturbation
    >>> model, attack = torch.nn.Linear(4, 3), Perturbation("linf", 0.1)
    >>> optimizer = FALOptimizer(model.parameters(), attack)
    >>> optimizer.add_constraint(class_loss_bound(1.0), name="class_loss")
    >>> inputs, labels = torch.rand(6, 4), torch.arange(6) % 3
    >>> loss = optimizer.step(lambda: robust_loss(model, attack, inputs, labels))
    >>> optimizer.multipliers["class_loss"].shape
    torch.Size([3])
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from . import _checks
from ._adversary.perturbation import Perturbation
from ._evaluation.classifier import logits_of
from ._tensors import frozen, widened

__all__ = [
    "Outputs",
    "class_error_bound",
    "class_loss_bound",
    "class_weighted_loss",
    "clean_error_bound",
    "feature_distance_bound",
    "robust_loss",
    "transport_budget",
    "with_surrogate",
]

_ACTIVATIONS = (nn.ReLU, nn.ReLU6, nn.LeakyReLU, nn.ELU, nn.GELU, nn.SiLU, nn.Softplus, nn.Tanh)
# A young model gets a hard class wholly wrong, whatever its weight. With the cross-entropy's whole
# gradient, the multipliers gathered meanwhile would drown the objective for the rest of the run.
_ERROR_PER_LOSS = 0.2


class Outputs(NamedTuple):
    """One batch's forward pass; `logits` and `losses` are those of the perturbed inputs."""

    inputs: Tensor
    perturbed: Tensor
    labels: Tensor
    logits: Tensor
    losses: Tensor


def robust_loss(
    model: Callable[[Tensor], Any],
    attack: Perturbation,
    inputs: Tensor,
    labels: Tensor,
    index: Tensor | None = None,
) -> tuple[Tensor, Outputs]:
    """Return the mean cross-entropy under the attack, and the outputs: a closure's whole body."""
    perturbed = attack(inputs, index)
    logits = logits_of(model(perturbed))
    losses = F.cross_entropy(logits, labels, reduction="none")
    return losses.mean(), Outputs(inputs, perturbed, labels, logits, losses)


def with_surrogate(value: Tensor, surrogate: Tensor) -> Tensor:
    """Return a tensor with the value of `value` and the gradient of `surrogate`."""
    return value.detach() + (surrogate - surrogate.detach())


def clean_error_bound(model: Callable[[Tensor], Any], bound: float) -> Callable[[Outputs], Tensor]:
    """Bound the error rate on clean inputs, through the cross-entropy. For `add_constraint`."""
    bound = _fraction(bound)

    def excess(outputs: Outputs) -> Tensor:
        logits = logits_of(model(outputs.inputs))
        error = (logits.argmax(1) != outputs.labels).to(logits.dtype).mean()
        return with_surrogate(error - bound, F.cross_entropy(logits, outputs.labels))

    return excess


def class_loss_bound(bound: float) -> Callable[[Outputs], tuple[Tensor, Tensor]]:
    """Bound each class's mean robust loss. For `add_constraint`."""
    bound = _checks.positive("bound", bound)
    return lambda outputs: _class_means(outputs.losses - bound, outputs.labels, outputs.logits)


def class_error_bound(bound: float) -> Callable[[Outputs], tuple[Tensor, Tensor]]:
    """Bound each class's robust error rate. For `add_constraint`.

    The gradient is that of a fifth of the class's cross-entropy.
    """
    bound = _fraction(bound)

    def excess(outputs: Outputs) -> tuple[Tensor, Tensor]:
        wrong = (outputs.logits.argmax(1) != outputs.labels).to(outputs.losses.dtype)
        values = with_surrogate(wrong - bound, _ERROR_PER_LOSS * outputs.losses)
        return _class_means(values, outputs.labels, outputs.logits)

    return excess


def transport_budget(budget: float) -> Callable[[Outputs], Tensor]:
    """Bound the mean of |perturbation|_2^2: a Wasserstein ball. For `add_adversary_constraint`."""
    budget = _checks.positive("budget", budget)

    def excess(outputs: Outputs) -> Tensor:
        moved = widened(outputs.perturbed) - widened(outputs.inputs)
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
            model(inputs)
        return [widened(feature) for feature in found]

    kept: list[Any] = [None, None]  # the clean inputs and their features, within one step

    def excess(outputs: Outputs) -> Tensor:
        inner = not any(parameter.requires_grad for parameter in model.parameters())
        clean = kept[1] if kept[0] is outputs.inputs else features(outputs.inputs)
        kept[:] = (outputs.inputs, clean) if inner else (None, None)
        squares = list(map(_unit_distance, features(outputs.perturbed), clean))
        return torch.stack(squares).mean(0).clamp(min=1e-10).sqrt() - bound

    return excess


def class_weighted_loss(
    logits: Tensor, labels: Tensor, weights: Tensor, concavity: float
) -> Tensor:
    """Return the classes' mean losses mixed by `weights`, an adversary on the simplex.

    The adversary pays ``concavity / 2 * |weights - uniform|^2``; at zero it picks the worst class.
    """
    losses, _ = _class_means(F.cross_entropy(logits, labels, reduction="none"), labels, logits)
    return weights @ losses - concavity / 2 * (weights - 1 / len(weights)).square().sum()


def _unit_distance(a: Tensor, b: Tensor) -> Tensor:
    """Return each example's squared distance between its features, scaled to unit length."""
    a, b = (features.reshape(len(features), -1) for features in (a, b))
    aa, ab, bb = (torch.linalg.vecdot(u, v) for u, v in ((a, a), (a, b), (b, b)))
    scale_a, scale_b = (aa + 1e-2).rsqrt(), (bb + 1e-2).rsqrt()  # a dead layer has no direction
    return aa * scale_a**2 + bb * scale_b**2 - 2 * ab * scale_a * scale_b


def _class_means(values: Tensor, labels: Tensor, logits: Tensor) -> tuple[Tensor, Tensor]:
    members = labels == torch.arange(logits.shape[1], device=labels.device)[:, None]
    counts = members.sum(1)
    return (members * values).sum(1) / counts.clamp(min=1), counts


def _fraction(bound: float) -> float:
    if _checks.positive("bound", bound, or_zero=True) >= 1:
        raise ValueError(f"An error bound is a fraction below 1, such as 0.13; got {bound!r}")
    return float(bound)
