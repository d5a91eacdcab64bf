"""The pass over the data that `audit` and `calibrate` share, and their attack on a bound."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import torch.nn.functional as F
from torch import Tensor, nn

from .._evaluation import tasks
from .._evaluation.attacks.lists import default_attacks
from .._evaluation.constraints import Constraint, DomainConstraints
from .._evaluation.coupling import JointSearch
from .._evaluation.evaluator import Evaluator
from .._evaluation.search import Search, clean_outcome
from ..formulations._model_bound import Goal


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments of `evaluate` that an audit takes too."""

    seed: int = 0
    mask: Tensor | Callable[[Tensor], Tensor] | None = None
    constraint: Constraint | None = None
    equality: Constraint | None = None
    samples: int | None = None
    at: nn.Module | None = None
    probabilities: bool | None = None
    quick: bool = False
    progress: bool = True
    batch_size: int | None = None


class AuditPass:
    """Hands over each batch before any attack, and attacks the examples that are asked for."""

    def __init__(self, model: nn.Module, attack: Any, options: Options) -> None:
        if attack is None:
            options = dataclasses.replace(options, mask=None, constraint=None, equality=None)
        self.options = options
        self.evaluator = Evaluator(
            model,
            attack,
            DomainConstraints(options.constraint, options.equality),
            options.seed,
            options.mask,
            None,
            options.samples,
            options.at,
            probabilities=options.probabilities,
            batch_size=options.batch_size,
        )

    def run(self, data: Any, measure: Callable[[Search], None]) -> None:
        """Call `measure` on every batch."""

        def checked(search: Search) -> None:
            if isinstance(search, JointSearch):
                raise ValueError(
                    "An example's output depends on the others in its batch, as under batch "
                    "statistics or in a graph. Confidence limits need independent examples, so "
                    "use running statistics in eval mode, or measure it with evaluate."
                )
            measure(search)

        self.evaluator.run(data, checked, self.options.progress, stacklevel=5)

    def worst_logits(
        self, whole: Search, rows: Tensor, goal: Goal, worst_case: bool = False
    ) -> Tensor:
        """Return the batch's logits, with these rows at their worst points for the goal."""
        logits = whole.clean.read.clone()
        if not len(rows):
            return logits
        batch, task = whole.batch[rows], whole.task
        if goal.loss:
            task = _HighestLoss(task)
        elif goal.target is not None:
            batch = dataclasses.replace(batch, targets=batch.targets * 0 + goal.target)
            task = tasks.Targeted()
            vars(task).update(vars(whole.task))  # how the outputs are read
        settings = dataclasses.replace(whole.settings, task=task)
        search = Search(batch, settings, clean_outcome(batch, settings, logits[rows]))
        search.run(default_attacks(settings.threat, self.options.quick, worst_case))
        search.verdict()
        self.evaluator.columns.add(**search.notes)
        logits[rows] = search.logits()
        return logits


def require_classifier(search: Search, user: str) -> tasks.Classification:
    """Return the batch's task, or raise unless each example has one label."""
    if not isinstance(search.task, tasks.Classification):
        raise ValueError(f"{user} needs a classifier with one label for each example.")
    return search.task


class _HighestLoss(tasks.Task):
    floor = -math.inf

    def __init__(self, classification: tasks.Task) -> None:
        self._classification = classification

    def read(self, output: Any) -> Tensor:
        return self._classification.read(output)

    def score(self, read: Tensor, targets: Tensor) -> Tensor:
        return -self.loss(read, targets, None).nan_to_num(math.inf, math.inf)

    def loss(self, read: Tensor, targets: Tensor, variant: Tensor | None) -> Tensor:
        return F.cross_entropy(read, targets, reduction="none")
