"""Constraints on the model: bounds on its errors and losses."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch.nn.functional as F
from torch import Tensor

from .. import _checks
from ._losses import Outputs, class_means, clean_logits

# A young model gets a hard class wholly wrong, whatever its weight. With the cross-entropy's whole
# gradient, the multipliers gathered meanwhile would drown the objective for the rest of the run.
_ERROR_PER_LOSS = 0.2


def with_surrogate(value: Tensor, surrogate: Tensor) -> Tensor:
    """Return a tensor with the value of `value` and the gradient of `surrogate`.

    Args:
        value: What is bounded, such as an error rate.
        surrogate: A smooth stand-in that rises and falls with it.

    Examples:
        >>> import torch
        >>> x = torch.tensor(0.3, requires_grad=True)
        >>> step = with_surrogate((x > 0).float(), 2 * x)
        >>> step.item(), torch.autograd.grad(step, x)[0].item()
        (1.0, 2.0)
    """
    return value.detach() + (surrogate - surrogate.detach())


def clean_error_bound(model: Callable[[Tensor], Any], bound: float) -> Callable[[Outputs], Tensor]:
    """Bound the error rate on clean inputs, through the cross-entropy. For `add_constraint`.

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
    bound = checked_fraction(bound)

    def excess(outputs: Outputs) -> Tensor:
        logits = clean_logits(model, outputs)
        error = (logits.argmax(1) != outputs.labels).to(logits.dtype).mean()
        return with_surrogate(error - bound, F.cross_entropy(logits, outputs.labels))

    return excess


def class_loss_bound(bound: float) -> Callable[[Outputs], tuple[Tensor, Tensor]]:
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
    bound = _checks.positive("bound", bound)
    return lambda outputs: class_means(outputs.losses - bound, outputs.labels, outputs.logits)


def class_error_bound(bound: float) -> Callable[[Outputs], tuple[Tensor, Tensor]]:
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
    bound = checked_fraction(bound)

    def excess(outputs: Outputs) -> tuple[Tensor, Tensor]:
        wrong = (outputs.logits.argmax(1) != outputs.labels).to(outputs.losses.dtype)
        values = with_surrogate(wrong - bound, _ERROR_PER_LOSS * outputs.losses)
        return class_means(values, outputs.labels, outputs.logits)

    return excess


def checked_fraction(bound: float) -> float:
    """Return the bound, or raise unless it is a share."""
    if _checks.positive("bound", bound, or_zero=True) >= 1:
        raise ValueError(f"A bound on a rate is a fraction below 1, such as 0.13; got {bound!r}")
    return float(bound)
