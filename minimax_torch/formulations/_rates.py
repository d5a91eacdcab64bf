"""Constraints on the rate at which a classifier predicts one class, overall and by group.

Each value is the true rate on the batch. Its gradient is that of a smooth stand-in.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import _checks
from ._bounds import checked_fraction
from ._losses import Model, Outputs, clean_logits

RateBound = Callable[[Outputs], tuple[Tensor, Tensor]]
Groups = Callable[[Outputs], Tensor]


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
        lead = _lead(outputs, positive, clean)
        return _mean(_above_zero(lead, F.softplus(lead)), outputs.labels != positive, bound)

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
        lag = -_lead(outputs, positive, clean)
        return _mean(_above_zero(lag, F.softplus(lag)), outputs.labels == positive, missable)

    return excess


def parity_bound(
    gap: float, groups: Groups, count: int, *, positive: int = 1, clean: Model | None = None
) -> RateBound:
    """Keep each group's rate of positive predictions within `gap` of the overall rate.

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
    return _gap_bound(gap, groups, count, positive, clean, among_positives=False)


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
    return _gap_bound(gap, groups, count, positive, clean, among_positives=True)


def _gap_bound(
    gap: float,
    groups: Groups,
    count: int,
    positive: int,
    clean: Model | None,
    among_positives: bool,
) -> RateBound:
    gap, count = checked_fraction(gap), _checks.count("count", count, least=2)
    if not callable(groups):
        raise TypeError("groups must be a callable, such as `lambda outputs: sex[index]`.")

    def excess(outputs: Outputs) -> tuple[Tensor, Tensor]:
        lead = _lead(outputs, positive, clean)
        # Rates are pushed both ways here, so the stand-in must be bounded on both sides.
        predicted, group = _above_zero(lead, lead.sigmoid()), groups(outputs)
        if group.shape != lead.shape:
            raise ValueError(
                f"groups must return one number for each of the {len(lead)} examples, got shape "
                f"{tuple(group.shape)}."
            )
        members = F.one_hot(group.to(lead.device, torch.long), count).to(lead.dtype)
        if among_positives:
            members = members * (outputs.labels == positive)[:, None]
        counts = members.sum(0)
        everyone = members.sum(1, keepdim=True) / counts.sum().clamp(min=1)
        differences = predicted @ (members / counts.clamp(min=1) - everyone)
        return torch.stack((differences, -differences)) - gap, counts

    return excess


def _lead(outputs: Outputs, positive: int, clean: Model | None) -> Tensor:
    """Return how far the positive class's logit lies above the best of the others."""
    logits = outputs.logits if clean is None else clean_logits(clean, outputs)
    classes = logits.shape[1]
    if not 0 <= positive < classes:
        raise ValueError(f"positive must be one of the model's {classes} classes, got {positive}.")
    columns = list(logits.unbind(1))
    own = columns.pop(positive)
    return own - (columns[0] if classes == 2 else torch.stack(columns).amax(0))


def _above_zero(lead: Tensor, stand_in: Tensor) -> Tensor:
    return stand_in + ((lead > 0).to(lead.dtype) - stand_in.detach())


def _mean(values: Tensor, members: Tensor, bound: float) -> tuple[Tensor, Tensor]:
    shares = members.to(values.dtype)
    count = shares.sum()
    return values @ shares.div_(count.clamp(min=1)) - bound, count
