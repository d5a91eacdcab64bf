"""Constraints on the rate at which a classifier predicts one class, overall and by group.

Each value is the true rate on the batch. Its gradient is that of a smooth surrogate.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import _checks
from .._problem.constraints import PooledBound
from ._bounds import checked_fraction, with_surrogate
from ._outputs import IGNORED, MASKED, Model, Outputs, classes, clean_logits, counted

RateBound = Callable[[Outputs], tuple[Tensor, Tensor]]
Groups = Callable[[Outputs], Tensor]
# A group is a large share of a small batch, which pulls that batch's overall rate towards its own
# and hides part of the gap. So the overall rate also counts this many earlier examples.
_EARLIER_EXAMPLES = 200


def false_positive_bound(
    bound: float, *, positive: int = 1, clean: Model | None = None
) -> RateBound:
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
    bound = checked_fraction(bound)

    def excess(outputs: Outputs) -> tuple[Tensor, Tensor]:
        labels = classes(outputs.labels, "false_positive_bound")
        margin = _margin(outputs, positive, clean)
        return _rate(margin, (labels != positive) & (labels != IGNORED), bound)

    return excess


def recall_bound(least: float, *, positive: int = 1, clean: Model | None = None) -> RateBound:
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
    missable = 1 - checked_fraction(least)

    def excess(outputs: Outputs) -> tuple[Tensor, Tensor]:
        labels = classes(outputs.labels, "recall_bound")
        return _rate(-_margin(outputs, positive, clean), labels == positive, missable)

    return excess


def parity_bound(
    gap: float, groups: Groups, count: int, *, positive: int = 1, clean: Model | None = None
) -> RateBound:
    """Bound demographic parity: each group's positive rate is within `gap` of the overall rate.

    The value has a column per group. Row 0 bounds its rate from above, and row 1 from below.

    Args:
        gap: The largest difference, such as 0.02.
        groups: Given the outputs, returns each example's group, a number below `count`.
        count: The number of groups.
        positive: The class in question. With one logit, it is 1 where the logit is above zero.
        clean: The model, to bound the rates on clean inputs. By default they are under attack.

    Examples:
        >>> by_first_column = parity_bound(0.02, lambda outputs: outputs.inputs[:, 0], count=2)
    """
    return _Gaps(gap, groups, count, positive, clean, among_positives=False)


def equal_opportunity_bound(
    gap: float, groups: Groups, count: int, *, positive: int = 1, clean: Model | None = None
) -> RateBound:
    """Keep each group's recall within `gap` of the overall recall (Hardt et al., 2016).

    Args:
        gap: The largest difference, such as 0.02.
        groups: Given the outputs, returns each example's group, a number below `count`.
        count: The number of groups.
        positive: The class in question. With one logit, it is 1 where the logit is above zero.
        clean: The model, to bound the rates on clean inputs. By default they are under attack.

    Examples:
        >>> bound = equal_opportunity_bound(0.02, lambda outputs: outputs.inputs[:, 0], count=2)
    """
    return _Gaps(gap, groups, count, positive, clean, among_positives=True)


class _Gaps(PooledBound):
    """Its sums are each group's positive predictions, and its examples."""

    def __init__(
        self,
        gap: float,
        groups: Groups,
        count: int,
        positive: int,
        clean: Model | None,
        among_positives: bool,
    ) -> None:
        self.bound, self.count = checked_fraction(gap), _checks.count("count", count, least=2)
        if not callable(groups):
            raise TypeError("groups must be a callable, such as `lambda outputs: sex[index]`.")
        self.groups, self.positive, self.clean = groups, positive, clean
        self.among_positives = among_positives

    def __call__(self, outputs: Outputs) -> tuple[Tensor, Tensor]:
        return self.value(self.sums(outputs), None)[:2]

    def sums(self, outputs: Outputs) -> Tensor:
        margin, group = _margin(outputs, self.positive, self.clean), self.groups(outputs)
        if group.shape != margin.shape:
            raise ValueError(
                f"groups must return one number for each of the {len(margin)} examples, got shape "
                f"{tuple(group.shape)}."
            )
        if self.among_positives:
            rows = classes(outputs.labels, "equal_opportunity_bound") == self.positive
        else:
            rows = counted(outputs.labels)
        group = group.to(margin.device, torch.long) * rows  # padding's group may be anything
        members = (F.one_hot(group, self.count) * rows[:, None]).to(margin.dtype)
        # Rates are pushed both ways here, so the surrogate must be bounded on both sides.
        predicted = with_surrogate(margin > 0, margin.sigmoid())
        return torch.stack((predicted, torch.ones_like(predicted))) @ members

    def value(self, sums: Tensor, earlier: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        counts, totals = sums[1].detach(), sums.detach().sum(1)
        gaps = sums[0] / counts.clamp(min=1) - sums[0].sum() / totals[1].clamp(min=1)
        if earlier is not None:  # this corrects the value, and leaves the gradient as it is
            own, totals = totals[0] / totals[1].clamp(min=1), totals + earlier
            gaps = gaps + (own - totals[0] / totals[1].clamp(min=1))
        carried = totals * (_EARLIER_EXAMPLES / totals[1]).clamp(max=1)
        return (torch.stack((gaps, -gaps)) - self.bound) * counts.sign(), counts, carried


def _margin(outputs: Outputs, positive: int, clean: Model | None) -> Tensor:
    """Return how far the positive class's logit lies above the best of the others."""
    logits = outputs.logits if clean is None else clean_logits(clean, outputs)
    count = logits.shape[1]
    if not 0 <= positive < count:
        raise ValueError(f"positive must be one of the model's {count} classes, got {positive}.")
    columns = list(logits.clamp(min=MASKED).unbind(1))
    own = columns.pop(positive)
    return own - (columns[0] if count == 2 else torch.stack(columns).amax(0))


def _rate(margin: Tensor, members: Tensor, bound: float) -> tuple[Tensor, Tensor]:
    """Return the members' share of positive margins less the bound, and their number."""
    shares = members.to(margin.dtype)
    count = shares.sum()
    positive = with_surrogate(margin > 0, F.softplus(margin))
    return positive @ shares.div_(count.clamp(min=1)) - bound, count
