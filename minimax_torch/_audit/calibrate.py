"""Sets one class's threshold so that a bound on its rate holds (Tong, Feng and Li, 2018)."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from .. import _statistics
from .._evaluation.robustness import Data
from .._evaluation.search import Search
from .._model.shifted import Ending, Shifted
from ..formulations._rates import ClassRate
from .audit import checked_confidence
from .passes import AuditPass, Options, require_classifier

# The threshold lies this far past the last score that may not count, relative to the logits' size,
# since another batch or device rounds them otherwise.
ROUNDING = 1e-4
# The attack works hardest near the threshold, so it may find more once that has moved.
RECHECKS = 4


def calibrate(
    model: nn.Module,
    data: Data,
    attack: Any,
    bound: Any,
    *,
    confidence: float = 0.95,
    **options: Any,
) -> Shifted:
    """Return the model with its positive logit shifted, so that a bound holds on new data.

    The threshold is an order statistic of the examples' worst logit margins, so the bound holds
    with this confidence without a further test. That assumes independent examples which played no
    part in making or choosing the model, and covers `evaluate`'s attack only.

    Args:
        model: A classifier. It is left as it is, and shares its weights with the result.
        data: Examples, in any form that `evaluate` takes. They are read several times.
        attack: Gives the threat model, or None for clean inputs.
        bound: One `false_positive_bound` or `recall_bound`.
        confidence: The probability, over the draw of the examples, that the bound then holds.
        options: As in `audit`.

    Returns:
        A module with the attributes `model` and `shift`. Where the bound is shown to hold
        already, the shift is zero.

    Examples:
        >>> from minimax_torch import formulations
        >>> data = torch.linspace(-1, 1, 201)[:, None], torch.ones(201)
        >>> shifted = calibrate(nn.Identity(), data, None, formulations.recall_bound(0.9))
        >>> round(shifted.shift.item(), 2)
        0.88
    """
    if not isinstance(bound, ClassRate):
        raise TypeError(
            "One threshold serves one false_positive_bound or recall_bound, but got a "
            f"{type(bound).__name__}. For other bounds, use optimizer.tighten and audit."
        )
    risk, settings = 1 - checked_confidence(confidence), Options(**options)
    if not (hasattr(data, "__getitem__") or isinstance(data, DataLoader)):
        data = list(data)  # it may yield its batches only once
    attack = attack if bound.goal is not None else None
    scores = _Scores(model, attack, bound, settings).run(data, worst_case=True)
    allowed = _statistics.most_events(len(scores.values), bound.bound, risk)
    if allowed < 0:
        raise ValueError(_too_few(bound, len(scores.values), risk))
    shifted = Shifted(scores.passes.evaluator.model, bound.positive, scores.ending)
    for _ in range(1 + RECHECKS):
        excess = scores.excess(allowed)
        if excess <= 0:
            break
        shifted.shift -= bound.sign * excess
        scores = _Scores(shifted, attack, bound, settings).run(data, worst_case=False)
    return shifted


class _Scores:
    """The worst logit margin of each example that the rate is taken among."""

    def __init__(self, model: nn.Module, attack: Any, bound: ClassRate, options: Options) -> None:
        self.passes = AuditPass(model, attack, options)
        self.bound, self.attacked = bound, attack is not None
        self.values = torch.zeros(0, device="cpu")
        self.ending: Ending = None

    def run(self, data: Any, worst_case: bool) -> _Scores:
        """Measure them. Without `worst_case`, the attack on an example stops once it counts."""
        found: list[Tensor] = []

        def measure(search: Search) -> None:
            task, logits = require_classifier(search, "calibrate"), search.clean.read
            if task.sigmoid or task.softmax:
                self.ending = "sigmoid" if task.sigmoid else "softmax"
            rows = search.rows[self.bound.members(search.batch.targets)]
            if self.attacked and self.bound.goal is not None:
                logits = self.passes.worst_logits(search, rows, self.bound.goal, worst_case)
            found.append(self.bound.scores(logits[rows]).cpu())

        self.passes.run(data, measure)
        self.values = torch.cat(found).nan_to_num(torch.inf, torch.inf)
        return self

    def excess(self, allowed: int) -> float:
        """Return how far the scores must fall, so that no more than `allowed` of them count."""
        score = float(self.values.sort(descending=True).values[allowed])
        if score < 0:
            return 0.0
        if score > 1e20:
            raise ValueError(
                f"No threshold meets the bound: on over {allowed} of {len(self.values)} examples "
                "the model rules the right answer out, or gives NaN. Relax the bound, or retrain."
            )
        return score + ROUNDING * (1 + score)


def _too_few(bound: ClassRate, examples: int, risk: float) -> str:
    needed = bound.fewest_examples(risk)
    if needed is None:
        return "No number of examples can show that a rate is zero. Relax the bound."
    return (
        f"To show this bound on the {bound.quantity} at {100 * (1 - risk):g}%, even a perfect "
        f"model needs {needed} {bound.among}, but the data has {examples}. Give more, or "
        "relax the bound or the confidence."
    )
