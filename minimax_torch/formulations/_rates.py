"""Bounds on the rate at which a classifier predicts one class, or fails to.

Each value is the true rate on the batch. Its gradient is that of a smooth surrogate.
"""

from __future__ import annotations

import dataclasses

import torch
import torch.nn.functional as F
from torch import Tensor

from ._errors import with_surrogate
from ._model_bound import Goal, ModelBound, RateBound, Terms, checked_fraction
from ._outputs import IGNORED, MASKED, Model, Outputs, classes


def false_positive_bound(
    bound: float, *, positive: int = 1, clean: Model | None = None
) -> ModelBound:
    """Bound the share of the other classes' examples that are taken for the positive class.

    Args:
        bound: The largest share, such as 0.01.
        positive: The class in question. With one logit, it is 1 where the logit is above zero.
        clean: The model, to bound the rate on clean inputs. By default it is that under attack.

    Examples:
        >>> from minimax_torch.formulations import robust_loss
        >>> logits, labels = torch.tensor([2.0, -1, -3, 1]), torch.tensor([0, 0, 0, 1])
        >>> _, outputs = robust_loss(lambda x: x, None, logits, labels)
        >>> false_positive_bound(0.25)(outputs)  # the excess, and the examples behind it
        (tensor(0.0833), tensor(3.))
    """
    return FalsePositives(checked_fraction(bound), clean, positive)


def recall_bound(least: float, *, positive: int = 1, clean: Model | None = None) -> ModelBound:
    """Require that at least a share of the positive class's examples are found.

    Args:
        least: The smallest share. 0.9 bounds false negatives at 10%.
        positive: The class in question. With one logit, it is 1 where the logit is above zero.
        clean: The model, to bound the rate on clean inputs. By default it is that under attack.

    Examples:
        >>> from minimax_torch import FALOptimizer
        >>> model = torch.nn.Linear(4, 1)
        >>> FALOptimizer(model.parameters()).add_constraint(recall_bound(0.9), name="recall")
    """
    return Recall(1 - checked_fraction(least), clean, positive)


@dataclasses.dataclass(eq=False)
class ClassRate(RateBound):
    """A rate that a shift of the positive class's logit can bring to any level."""

    positive: int = 1

    sign = 1  # the direction of the positive class's logit in which the rate rises

    def members(self, labels: Tensor) -> Tensor:
        """Say among which examples the rate is taken."""
        raise NotImplementedError

    def counts(self, labels: Tensor, groups: Tensor | None, classes: int) -> Tensor:
        return self.members(labels).sum()

    def scores(self, logits: Tensor) -> Tensor:
        """Return each example's logit margin, which is above zero where it counts in the rate."""
        return self.sign * positive_margin(logits, self.positive)

    def terms(self, outputs: Outputs) -> Terms:
        scores, predicted = self.scores(outputs.logits), outputs.logits.argmax(1) == self.positive
        events = predicted if self.sign > 0 else ~predicted
        return Terms(with_surrogate(events, F.softplus(scores)), self.members(outputs.labels))


class FalsePositives(ClassRate):
    quantity, among = "false-positive rate", "negative examples"

    @property
    def goal(self) -> Goal | None:
        return Goal(target=self.positive) if self.clean is None else None

    def members(self, labels: Tensor) -> Tensor:
        return (classes(labels, "false_positive_bound") != self.positive) & (labels != IGNORED)


class FalseNegatives(ClassRate):
    quantity, among, sign = "false-negative rate", "positive examples", -1

    def members(self, labels: Tensor) -> Tensor:
        return classes(labels, "recall_bound") == self.positive


class Recall(FalseNegatives):
    quantity, complement = "recall", True


def positive_margin(logits: Tensor, positive: int) -> Tensor:
    """Return how far the positive class's logit lies above the best of the others."""
    count = logits.shape[1]
    if not 0 <= positive < count:
        raise ValueError(f"positive must be one of the model's {count} classes, got {positive}.")
    columns = list(logits.clamp(min=MASKED).unbind(1))
    own = columns.pop(positive)
    return own - (columns[0] if count == 2 else torch.stack(columns).amax(0))
