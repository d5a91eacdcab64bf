"""Bounds on how far a group's rate of positive predictions lies from the overall rate."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import _checks, _statistics
from .._problem.bound import Excess
from ._errors import with_surrogate
from ._model_bound import Entry, ModelBound, Terms, checked_fraction, summed
from ._outputs import Model, Outputs, classes, counted
from ._rates import positive_margin

Groups = Callable[[Outputs], Tensor]
# A group is a large share of a small batch, which pulls that batch's overall rate towards its own
# and hides part of the gap. So the overall rate also counts this many earlier examples.
_EARLIER_EXAMPLES = 200


def parity_bound(
    gap: float, groups: Groups, count: int, *, positive: int = 1, clean: Model | None = None
) -> ModelBound:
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
    return Parity(gap, groups, count, positive, clean)


def equal_opportunity_bound(
    gap: float, groups: Groups, count: int, *, positive: int = 1, clean: Model | None = None
) -> ModelBound:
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
    return EqualOpportunity(gap, groups, count, positive, clean)


class Parity(ModelBound):
    """Its sums are each group's positive predictions, and its examples."""

    quantity, exact, grouped = "gap in positive rate", True, True

    def __init__(
        self, gap: float, groups: Groups, count: int, positive: int, clean: Model | None
    ) -> None:
        super().__init__(checked_fraction(gap), clean)
        if not callable(groups):
            raise TypeError("groups must be a callable, such as `lambda outputs: sex[index]`.")
        self.groups, self.positive = groups, positive
        self.count = _checks.count("count", count, least=2)

    def members(self, labels: Tensor) -> Tensor:
        """Say among which examples the rates are taken."""
        return counted(labels)

    def terms(self, outputs: Outputs) -> Terms:
        margin, group = positive_margin(outputs.logits, self.positive), self.groups(outputs)
        if group.shape != margin.shape:
            raise ValueError(
                f"groups must return one number for each of the {len(margin)} examples, got shape "
                f"{tuple(group.shape)}."
            )
        rows = self.members(outputs.labels)
        group = group.to(margin.device, torch.long) * rows  # padding's group may be anything
        # Rates are pushed both ways here, so the surrogate must be bounded on both sides.
        predicted = with_surrogate(outputs.logits.argmax(1) == self.positive, margin.sigmoid())
        return Terms(predicted, F.one_hot(group, self.count).T * rows)

    def value(self, sums: Tensor, earlier: Tensor | None) -> Excess:
        counts, totals = sums[1].detach(), sums.detach().sum(1)
        gaps = sums[0] / counts.clamp(min=1) - sums[0].sum() / totals[1].clamp(min=1)
        if earlier is not None:  # this corrects the value, and leaves the gradient as it is
            own, totals = totals[0] / totals[1].clamp(min=1), totals + earlier
            gaps = gaps + (own - totals[0] / totals[1].clamp(min=1))
        carried = totals * (_EARLIER_EXAMPLES / totals[1]).clamp(max=1)
        return Excess((torch.stack((gaps, -gaps)) - self.bound) * counts.sign(), counts, carried)

    def entries(self, terms: Terms, risk: float) -> list[Entry]:
        events, counts = summed(terms._replace(values=terms.values.nan_to_num(1))).long().tolist()
        total, shared_risk = sum(counts), risk / (2 * self.count)
        # A group's rate is as far below the overall rate as its rate of negatives is above.
        others = [count - own for own, count in zip(events, counts, strict=True)]
        found = []
        for above, below in ((events, others), (others, events)):
            for own, rest, count in zip(above, below, counts, strict=True):
                level = own / count - sum(above) / total if count else math.nan
                lower = -_statistics.gap_upper(rest, count, sum(below), total, shared_risk)
                upper = _statistics.gap_upper(own, count, sum(above), total, risk)
                found.append(Entry(level, lower, upper, count))
        return found

    def fewest_examples(self, risk: float) -> int | None:
        # Beside a large majority, a group without any positive has the limit of a plain rate.
        return _statistics.examples_to_show(0.0, self.bound, risk)

    def counts(self, labels: Tensor, groups: Tensor | None, classes: int) -> Tensor:
        assert groups is not None
        return groups[self.members(labels)].bincount(minlength=self.count)

    def entry_name(self, number: int, names: Sequence[str] | None = None) -> str:
        group = number % self.count
        return f"group {names[group] if names else group}"


class EqualOpportunity(Parity):
    quantity, among = "gap in recall", "positive examples"

    def members(self, labels: Tensor) -> Tensor:
        return classes(labels, "equal_opportunity_bound") == self.positive
