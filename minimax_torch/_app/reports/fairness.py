"""Each protected group's rates, on clean inputs and under attack."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from ..data.examples import Examples
from ..data.splits import Splits


def predicted(model: nn.Module, examples: Examples) -> Tensor:
    """Return each clean example's predicted class."""
    device, batches = next(model.parameters()).device, examples.with_progress("predicting")
    with torch.no_grad():
        return torch.cat([model(inputs.to(device)).argmax(1).cpu() for inputs, _ in batches])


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


def between_groups(groups: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """Return each rate's largest "gap" and least "ratio" between two of `by_group`'s groups."""
    found: dict[str, dict[str, Any]] = {"clean": {}, "robust": {}}
    for kind, own in found.items():
        for rate in next(iter(groups.values()))[kind]:
            rates = [group[kind][rate] for group in groups.values()]
            rates = [value for value in rates if value is not None]
            own[rate] = {"gap": None, "ratio": None}
            if len(rates) > 1:
                own[rate]["gap"] = max(rates) - min(rates)
                own[rate]["ratio"] = min(rates) / max(rates) if max(rates) else None
    return found


def _mean(flags: Tensor) -> float | None:
    return float(flags.double().mean()) if len(flags) else None
