"""Each protected group's rates, on clean inputs and under attack."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..data.examples import Examples
from ..data.splits import Splits


def by_group(
    examples: Examples, predicted: Tensor, robust: Tensor, positive: int, data: Splits
) -> dict[str, dict[str, Any]]:
    """Return each group's size, and its "clean" and "robust" rates.

    `predicted` has the clean examples' classes, and `robust` says which stay right under attack.
    """
    # Only with two classes does a wrong prediction tell which class was chosen.
    is_binary = len(data.classes) == 2
    attacked = torch.where(robust, examples.labels, 1 - examples.labels if is_binary else -1)
    found = {}
    for number, name in enumerate(data.groups):
        members = torch.as_tensor(examples.groups == number)
        if members.any():
            labels = examples.labels[members]
            found[name] = {
                "examples": len(labels),
                "clean": _rates(predicted[members], labels, positive),
                "robust": _rates(attacked[members], labels, positive)
                | ({} if is_binary else {"positive_rate": None}),
            }
    return found


def _rates(predicted: Tensor, labels: Tensor, positive: int) -> dict[str, float | None]:
    return {
        "accuracy": _mean(predicted == labels),
        "positive_rate": _mean(predicted == positive),
        "true_positive_rate": _mean(predicted[labels == positive] == positive),
    }


def gap(kind: str, examples: Examples, predicted: Tensor, positive: int) -> float | None:
    """Return the largest distance of a group's rate from the overall rate.

    For "parity" that is the rate of positive predictions, and for "equal_opportunity" the same
    among the positive examples.
    """
    assert examples.groups is not None
    counted = examples.labels == positive if kind == "equal_opportunity" else slice(None)
    groups, chosen = examples.groups[counted], (predicted[counted] == positive).double()
    if not len(groups):
        return None
    counts = torch.bincount(groups)
    by_group = torch.bincount(groups, chosen)[counts > 0] / counts[counts > 0]
    return float((by_group - chosen.mean()).abs().max())


def _mean(flags: Tensor) -> float | None:
    return float(flags.double().mean()) if len(flags) else None
