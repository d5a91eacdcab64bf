"""Constraints on the model: bounds on its errors and losses."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .. import _checks
from .._problem.constraints import PooledBound
from ._outputs import Model, Outputs, class_means, classes, clean_logits, counted, cross_entropy

# An error rate moves far less than the cross-entropy, and early on it is high whatever its
# multiplier. With all of that gradient, the multiplier would drown the objective for the whole run.
_ERROR_PER_LOSS = 0.2


def with_surrogate(value: Tensor, surrogate: Tensor) -> Tensor:
    """Return a tensor with the value of `value` and the gradient of `surrogate`.

    Args:
        value: What is bounded, such as an error rate.
        surrogate: A smooth function that rises and falls with it.

    Examples:
        >>> x = torch.tensor(0.3, requires_grad=True)
        >>> step = with_surrogate((x > 0).float(), 2 * x)
        >>> step.item(), torch.autograd.grad(step, x)[0].item()
        (1.0, 2.0)
    """
    return value.detach() + (surrogate - surrogate.detach())


def clean_error_bound(model: Model, bound: float) -> PooledBound:
    """Bound the error rate on clean inputs. For `add_constraint`.

    The gradient is that of a fifth of the cross-entropy.

    Args:
        model: The model being trained. It takes one more forward pass.
        bound: The largest error rate, such as 0.13.

    Examples:
        >>> from minimax_torch.formulations import robust_loss
        >>> logits, labels = torch.tensor([[2.0, 0], [1, 0], [0, 1]]), torch.tensor([0, 1, 1])
        >>> _, outputs = robust_loss(lambda x: x, None, logits, labels)
        >>> clean_error_bound(lambda x: x, 0.25)(outputs)
        tensor(0.0833)
    """
    return _CleanError(model, checked_fraction(bound))


class _CleanError(PooledBound):
    def __init__(self, model: Model, bound: float) -> None:
        self.model, self.bound = model, bound

    def sums(self, outputs: Outputs) -> Tensor:
        labels = classes(outputs.labels, "clean_error_bound")
        logits, rows = clean_logits(self.model, outputs), counted(labels)
        errors = ((logits.argmax(1) != labels) & rows).sum()
        surrogate = _ERROR_PER_LOSS * cross_entropy(logits, labels).sum()
        return torch.stack((with_surrogate(errors, surrogate), rows.sum()))


def class_loss_bound(bound: float) -> Callable[[Outputs], tuple[Tensor, Tensor]]:
    """Bound each class's mean robust loss. For `add_constraint`.

    Args:
        bound: The largest mean cross-entropy.

    Examples:
        >>> from minimax_torch.formulations import robust_loss
        >>> logits, labels = torch.tensor([[2.0, 0], [1, 0], [0, 1]]), torch.tensor([0, 1, 1])
        >>> _, outputs = robust_loss(lambda x: x, None, logits, labels)
        >>> class_loss_bound(0.5)(outputs)  # each class's excess, and its examples
        (tensor([-0.3731,  0.3133]), tensor([1, 2]))
    """
    bound = _checks.positive("bound", bound)

    def excess(outputs: Outputs) -> tuple[Tensor, Tensor]:
        labels = classes(outputs.labels, "class_loss_bound")
        return class_means(outputs.losses - bound, labels, outputs.logits)

    return excess


def class_error_bound(bound: float) -> Callable[[Outputs], tuple[Tensor, Tensor]]:
    """Bound each class's robust error rate. For `add_constraint`.

    The gradient is that of a fifth of the class's cross-entropy.

    Args:
        bound: The largest error rate, such as 0.5.

    Examples:
        >>> from minimax_torch.formulations import robust_loss
        >>> logits, labels = torch.tensor([[2.0, 0], [1, 0], [0, 1]]), torch.tensor([0, 1, 1])
        >>> _, outputs = robust_loss(lambda x: x, None, logits, labels)
        >>> class_error_bound(0.25)(outputs)  # each class's excess, and its examples
        (tensor([-0.2500,  0.2500]), tensor([1, 2]))
    """
    bound = checked_fraction(bound)

    def excess(outputs: Outputs) -> tuple[Tensor, Tensor]:
        labels = classes(outputs.labels, "class_error_bound")
        wrong = (outputs.logits.argmax(1) != labels).to(outputs.losses.dtype)
        values = with_surrogate(wrong - bound, _ERROR_PER_LOSS * outputs.losses)
        return class_means(values, labels, outputs.logits)

    return excess


def checked_fraction(bound: float) -> float:
    """Return the bound, or raise unless it is a share."""
    if _checks.positive("bound", bound, or_zero=True) >= 1:
        raise ValueError(f"A bound on a rate is a fraction below 1, such as 0.13; got {bound!r}")
    return float(bound)
