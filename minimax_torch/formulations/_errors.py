"""Bounds on the model's errors and losses."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .. import _checks
from ._model_bound import Goal, ModelBound, RateBound, Terms, checked_fraction
from ._outputs import Model, Outputs, class_members, classes, counted, cross_entropy

# An error rate moves far less than the cross-entropy, and early on it is high whatever its
# multiplier. With all of that gradient, the multiplier would drown the objective for the whole run.
_ERROR_PER_LOSS = 0.2


def with_surrogate(value: Tensor, surrogate: Tensor) -> Tensor:
    """Return a tensor with the value of `value` and the gradient of `surrogate`.

    Args:
        value: What is bounded, such as an error rate.
        surrogate: A smooth function that rises and falls with it.

    Examples:
        >>> import torch
        >>> x = torch.tensor(0.3, requires_grad=True)
        >>> step = with_surrogate((x > 0).float(), 2 * x)
        >>> step.item(), torch.autograd.grad(step, x)[0].item()
        (1.0, 2.0)
    """
    return value.detach() + (surrogate - surrogate.detach())


def clean_error_bound(model: Model, bound: float) -> ModelBound:
    """Bound the error rate on clean inputs. For `add_constraint`.

    The gradient is that of a fifth of the cross-entropy.

    Args:
        model: The model being trained. It takes one more forward pass.
        bound: The largest error rate, such as 0.13.

    Examples:
        >>> import torch
        >>> from minimax_torch.formulations import robust_loss
        >>> logits, labels = torch.tensor([[2.0, 0], [1, 0], [0, 1]]), torch.tensor([0, 1, 1])
        >>> _, outputs = robust_loss(lambda x: x, None, logits, labels)
        >>> clean_error_bound(lambda x: x, 0.25)(outputs)
        tensor(0.0833)
    """
    return CleanError(checked_fraction(bound), model)


def class_loss_bound(bound: float) -> ModelBound:
    """Bound each class's mean robust loss. For `add_constraint`.

    Args:
        bound: The largest mean cross-entropy.

    Examples:
        >>> import torch
        >>> from minimax_torch.formulations import robust_loss
        >>> logits, labels = torch.tensor([[2.0, 0], [1, 0], [0, 1]]), torch.tensor([0, 1, 1])
        >>> _, outputs = robust_loss(lambda x: x, None, logits, labels)
        >>> class_loss_bound(0.5)(outputs)  # each class's excess, and its examples
        (tensor([-0.3731,  0.3133]), tensor([1, 2]))
    """
    return ClassLoss(_checks.positive("bound", bound))


def class_error_bound(bound: float) -> ModelBound:
    """Bound each class's robust error rate. For `add_constraint`.

    The gradient is that of a fifth of the class's cross-entropy.

    Args:
        bound: The largest error rate, such as 0.5.

    Examples:
        >>> import torch
        >>> from minimax_torch.formulations import robust_loss
        >>> logits, labels = torch.tensor([[2.0, 0], [1, 0], [0, 1]]), torch.tensor([0, 1, 1])
        >>> _, outputs = robust_loss(lambda x: x, None, logits, labels)
        >>> class_error_bound(0.25)(outputs)  # each class's excess, and its examples
        (tensor([-0.2500,  0.2500]), tensor([1, 2]))
    """
    return ClassError(checked_fraction(bound))


class CleanError(RateBound):
    quantity = "clean error"

    def __call__(self, outputs: Outputs) -> Tensor:
        return super().__call__(outputs)[0]

    def terms(self, outputs: Outputs) -> Terms:
        labels = classes(outputs.labels, "clean_error_bound")
        losses = cross_entropy(outputs.logits, labels)
        return Terms(_errors(outputs.logits, labels, losses), counted(labels))


class _ByClass(ModelBound):
    def __call__(self, outputs: Outputs) -> Any:
        value, count = super().__call__(outputs)
        return value, count.long()

    def counts(self, labels: Tensor, groups: Tensor | None, classes: int) -> Tensor:
        return labels[counted(labels)].bincount(minlength=classes)

    def entry_name(self, number: int, names: Sequence[str] | None = None) -> str:
        return f"class {names[number] if names else number}"


class ClassLoss(_ByClass):
    quantity = "loss"

    @property
    def goal(self) -> Goal:
        return Goal(loss=True)

    def terms(self, outputs: Outputs) -> Terms:
        labels = classes(outputs.labels, "class_loss_bound")
        return Terms(outputs.losses, class_members(labels, outputs.logits))


class ClassError(_ByClass, RateBound):
    quantity = "error"

    def terms(self, outputs: Outputs) -> Terms:
        labels = classes(outputs.labels, "class_error_bound")
        errors = _errors(outputs.logits, labels, outputs.losses)
        return Terms(errors, class_members(labels, outputs.logits))


def _errors(logits: Tensor, labels: Tensor, losses: Tensor) -> Tensor:
    return with_surrogate(logits.argmax(1) != labels, _ERROR_PER_LOSS * losses)
