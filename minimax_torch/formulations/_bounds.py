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
    """Return a tensor with the value of `value` and the gradient of `surrogate`."""
    return value.detach() + (surrogate - surrogate.detach())


def clean_error_bound(model: Callable[[Tensor], Any], bound: float) -> Callable[[Outputs], Tensor]:
    """Bound the error rate on clean inputs, through the cross-entropy. For `add_constraint`."""
    bound = checked_fraction(bound)

    def excess(outputs: Outputs) -> Tensor:
        logits = clean_logits(model, outputs)
        error = (logits.argmax(1) != outputs.labels).to(logits.dtype).mean()
        return with_surrogate(error - bound, F.cross_entropy(logits, outputs.labels))

    return excess


def class_loss_bound(bound: float) -> Callable[[Outputs], tuple[Tensor, Tensor]]:
    """Bound each class's mean robust loss. For `add_constraint`."""
    bound = _checks.positive("bound", bound)
    return lambda outputs: class_means(outputs.losses - bound, outputs.labels, outputs.logits)


def class_error_bound(bound: float) -> Callable[[Outputs], tuple[Tensor, Tensor]]:
    """Bound each class's robust error rate. For `add_constraint`.

    The gradient is that of a fifth of the class's cross-entropy.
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
