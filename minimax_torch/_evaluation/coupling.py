"""Models whose examples depend on one another, as under batch statistics or in a graph.

Their batch is attacked as one point, whose score is the examples' mean, and is then judged as one.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import torch
from torch import Tensor

from .._model.calls import Examples
from .search import Outcome, Search, Settings, clean_outcome, query, seeded
from .tasks import TEMPERATURES, Classification, OwnTask, Task

WARNING = (
    "An example's output depends on the others in its batch, as under batch statistics or in a "
    "graph. So each batch is attacked and judged as a whole, and the figure holds for these "
    "batches only. To choose them, pass a loader or a list of batches."
)


def examples_interact(batch: Examples, random: bool) -> bool:
    """Say whether some examples' outputs change with the others' inputs."""
    call, last = batch.call, batch.rows[-1:]
    if len(batch) == 1:
        return False
    if not random:
        call.check_division(last)
        if call.divisible:
            return False
    others = torch.where(batch.rows % 2 == 0, batch.rows, 0)
    outputs, divisible, call.divisible = [], call.divisible, False
    for point in (batch.inputs, batch[others].inputs):
        with torch.no_grad(), seeded(last.device, 0):
            outputs.append(batch(point))
    interact = not call.agree(outputs[0], outputs[1], batch.rows[::2])
    call.divisible = divisible and not interact
    return interact


class JointSearch(Search):
    """Keeps a point for all of the batch's examples, or for none."""

    independent = False

    def __init__(self, batch: Examples, settings: Settings, clean: Outcome) -> None:
        task = _JointTask(settings.task, clean, batch.targets)
        self._own_settings, joint = settings, dataclasses.replace(settings, task=task)
        super().__init__(batch, joint, clean_outcome(batch, joint, clean.read))

    def record(self, rows: Tensor, *arguments: Any, **settings: Any) -> None:
        if len(rows) == len(self.rows):
            super().record(rows, *arguments, **settings)

    def verdict(self) -> Tensor:
        with seeded(self.rows.device, self.settings.seed):
            return query(self.batch, self._own_settings, self.point).score


class _JointTask(OwnTask):
    """Gives every example the batch's mean score, and a loss that counts its wrong examples."""

    def __init__(self, task: Task, clean: Outcome, targets: Tensor) -> None:
        self._task, self._counts = task, isinstance(task, Classification)
        self._variants = task.variants(clean.read, targets)
        if self._counts:
            margin = clean.loss.nan_to_num(0, 0, 0).abs().mean().clamp(min=1e-12)
            self._variants = [None, *(margin.expand(len(targets)) * t for t in TEMPERATURES)]

    def read(self, output: Any) -> Any:
        return self._task.read(output)

    def score(self, read: Any, targets: Tensor) -> Tensor:
        return self._task.score(read, targets).mean().repeat(len(targets))

    def variants(self, clean: Any, targets: Tensor) -> list[Tensor | None]:
        return self._variants

    def loss(self, read: Any, targets: Tensor, variant: Tensor | None) -> Tensor:
        if not self._counts:
            losses = self._task.loss(read, targets, variant)
        elif variant is None:
            losses = self._task.loss(read, targets, None).clamp(max=0)
        else:
            losses = (self._task.loss(read, targets, None) / variant).sigmoid()
        return losses.mean().repeat(len(targets))

    def pgd_loss(self, read: Any, targets: Tensor, variant: Tensor | None) -> Tensor:
        return self._task.pgd_loss(read, targets, None).mean().repeat(len(targets))
