"""An evaluation's result, and its collection batch by batch."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

KEPT_EXAMPLES = 8
Z_95 = 1.959964  # the normal distribution's 97.5% quantile
# Gradient masking is reported once it is confirmed on these shares of the examples that
# survived the gradients, and of all examples. An honest model has a few such examples too.
MASKED_OF_SURVIVORS, MASKED_OF_ALL = 0.25, 0.05
FEWEST_FOR_COLLAPSE = 10


@dataclass(frozen=True)
class Evaluation:
    """What `evaluate` measured. Tensors are on the CPU, and have a row for each labelled example.

    Attributes:
        clean_accuracy: The mean of `clean`.
        robust_accuracy: The mean of `robust`.
        labels: Each example's label or targets. Empty if their shape differs between batches.
        clean: Whether each example is classified rightly. With many labels each, the share that
            are right; with a `score`, that score.
        robust: The same at the example's worst point, the clean input included. With a `target`,
            whether the model avoids that class there.
        examples: The first few inputs, and the same inputs under attack: two tensors, or two
            lists of strings.
        adversarial: With ``keep=True``, each example's worst point. Tensors that differ in shape
            between batches are padded with zeros. For strings, it is a list.
        calls: The mean number of times that an example went through the model.
        warnings: The texts of the warnings that were given.

    Examples:
        >>> from minimax_torch import Perturbation, evaluate
        >>> data = torch.tensor([[2.0, 0.0], [0.0, 0.1]]), torch.tensor([0, 1])
        >>> evaluate(torch.nn.Identity(), data, Perturbation("linf", 0.1)).robust
        tensor([ True, False])
    """

    clean_accuracy: float
    robust_accuracy: float
    labels: Tensor = field(repr=False)
    clean: Tensor = field(repr=False)
    robust: Tensor = field(repr=False)
    examples: tuple[Any, Any] = field(repr=False)
    adversarial: Any = field(default=None, repr=False)
    calls: float = field(default=0.0, repr=False)
    warnings: tuple[str, ...] = field(default=(), repr=False)

    @property
    def interval(self) -> tuple[float, float]:
        """The robust accuracy's 95% confidence interval, over the draw of the examples."""
        return interval(self.robust)

    @property
    def robust_by_class(self) -> dict[int, float]:
        """The robust accuracy of each class that occurs."""
        if self.labels.shape != self.robust.shape or self.labels.is_floating_point():
            raise ValueError("robust_by_class needs one class label for each example.")
        return by_class(self.robust, self.labels)


def fraction(flags: Tensor) -> float:
    """Return the share of true entries, or the mean of scores."""
    return float(flags.double().sum()) / len(flags)


def by_class(flags: Tensor, labels: Tensor) -> dict[int, float]:
    """Return the share of true entries in each class that occurs."""
    return {label: fraction(flags[labels == label]) for label in labels.unique().tolist()}


def interval(flags: Tensor) -> tuple[float, float]:
    """Return the mean's 95% interval: Wilson's for flags, and the normal one for scores."""
    mean, count = fraction(flags), len(flags)
    if ((flags == 0) | (flags == 1)).all():
        weight = Z_95**2 / count
        centre = (mean + weight / 2) / (1 + weight)
        half = math.sqrt(weight * mean * (1 - mean) + weight**2 / 4) / (1 + weight)
        return max(0.0, min(mean, centre - half)), min(1.0, max(mean, centre + half))
    half = Z_95 * float(flags.double().std()) / math.sqrt(count) if count > 1 else math.inf
    if ((flags >= 0) & (flags <= 1)).all():
        return max(0.0, mean - half), min(1.0, mean + half)
    return mean - half, mean + half


class Columns:
    """Named tensors or lists with a row per example, gathered on the CPU."""

    def __init__(self) -> None:
        self.parts: dict[str, list[Any]] = {}

    def add(self, **columns: Tensor | list[str]) -> None:
        """Append a batch's rows. They are copied, since a view would keep its batch alive."""
        for name, values in columns.items():
            copied = values.to("cpu", copy=True) if isinstance(values, Tensor) else list(values)
            self.parts.setdefault(name, []).append(copied)

    def count(self, name: str) -> int:
        """Return the number of true entries in a column; zero if there is no such column."""
        return sum(int(part.sum()) for part in self.parts.get(name, ()))

    def __getitem__(self, name: str) -> Any:
        """Join the batches, padding them with zeros to the largest one's shape."""
        parts = self.parts[name]
        if isinstance(parts[0], list):
            return [entry for part in parts for entry in part]
        largest = [max(sizes) for sizes in zip(*(part.shape[1:] for part in parts), strict=True)]

        def padded(part: Tensor) -> Tensor:
            missing = [whole - own for whole, own in zip(largest, part.shape[1:], strict=True)]
            widths = [width for gap in missing[::-1] for width in (0, gap)]
            return F.pad(part, widths) if any(missing) else part

        return torch.cat([padded(part) for part in parts])

    def warnings(self) -> Iterator[str]:
        """Yield a message for each sign that the figures mislead."""
        total, masked = len(self["clean"]), self.count("masked")
        if flat := self.count("flat"):
            yield (
                f"The input gradient is zero for {flat} of {total} examples, so the attack cannot "
                "move and robustness may be overstated (gradient masking). Remove rounding, "
                "detach, no_grad or saturation, or use the default attack."
            )
        if masked >= max(MASKED_OF_SURVIVORS * self.count("survived"), MASKED_OF_ALL * total):
            yield (
                f"The model shows gradient masking: on {masked} of {total} examples the input "
                "gradient is zero or misleading, so a score-based attack took over. The figure "
                "includes that attack, but may still be overstated. Look for rounding, detach, "
                "no_grad or saturation."
            )
        if infeasible := self.count("infeasible"):
            yield (
                f"For {infeasible} of {total} examples, neither the input nor any point found "
                "satisfies the constraints. They count as they are when clean. Check `constraint` "
                "and `equality`."
            )
        if self.count("probabilities") == total:
            yield (
                "The model seems to return probabilities, which can weaken the attack and "
                "overstate robustness. Remove the final softmax or sigmoid and return logits."
            )
        if "predictions" in self.parts and total >= FEWEST_FOR_COLLAPSE:
            predictions = self["predictions"].unique()
            if len(predictions) == 1 < len(self["labels"].unique()):
                yield (
                    f"The model has collapsed: it predicts class {int(predictions)} for every "
                    "example. Lower lr or eps, or ramp eps up."
                )
