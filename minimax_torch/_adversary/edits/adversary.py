"""The adversary behind `Edits`: it serves the closure's calls with candidates, then the worst."""

from __future__ import annotations

import collections
import contextlib
import math
import random
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._model.texts import is_texts
from ..base import GAME_IS_OPEN, Adversary, Block, Cache, Mode
from ..calls import switched_error
from .threat_model import EditThreatModel, checked


class EditedBatch:
    """One batch of a step. Each edit draws a few candidates for each example, and keeps one."""

    def __init__(self, threat: EditThreatModel, inputs: Any, seeds: Sequence[str]) -> None:
        self.threat, self.inputs = threat, inputs
        self.edits = 0  # made so far
        self._generators = [random.Random(seed) for seed in seeds]
        self._worst, self._losses = list(inputs), [-math.inf] * len(inputs)
        self._drawn: list[list[Any]] = []
        self._shown: list[Any] = []

    def __len__(self) -> int:
        return len(self.inputs)

    def holds(self, inputs: Any) -> bool:
        """Say whether these are the batch's inputs."""
        if isinstance(inputs, Tensor) and isinstance(self.inputs, Tensor):
            return inputs is self.inputs or torch.equal(inputs, self.inputs)
        return type(inputs) is type(self.inputs) and inputs == self.inputs

    def candidate(self, number: int, count: int) -> Any:
        """Return the batch with this one of the `count` candidates for its next edit."""
        if not self._drawn:
            self._drawn = [self._draw(row, count) for row in range(len(self))]
        self._shown = [own[number % len(own)] for own in self._drawn]
        return self._packed(self._shown)

    def note(self, losses: Sequence[float]) -> None:
        """Keep the last candidate of each example whose loss is its highest yet."""
        for row, loss in enumerate(losses):
            if loss > self._losses[row]:
                self._worst[row], self._losses[row] = self._shown[row], loss

    def end_edit(self) -> None:
        """Draw the next candidates from the worst ones so far."""
        self.edits, self._drawn = self.edits + 1, []

    def worst(self, edits: int = 0) -> Any:
        """Return the worst candidates, after random edits if fewer than `edits` were searched."""
        while self.edits < edits:
            self._worst = [self._draw(row, 1)[0] for row in range(len(self))]
            self.end_edit()
        return self._packed(self._worst)

    def _draw(self, row: int, count: int) -> list[Any]:
        example = self._worst[row]
        found = self.threat.neighbours(example)
        numbers = self._generators[row].sample(range(len(found)), min(count, len(found)))
        return [checked(found[number], example) for number in numbers] or [example]

    def _packed(self, examples: list[Any]) -> Any:
        return torch.stack(examples) if isinstance(self.inputs, Tensor) else list(examples)


class EditAdversary(Adversary):
    """Its draws follow from the seed, the step and the example, so that is all of its state."""

    kind = "edits"

    def __init__(self, threat: EditThreatModel, seed: int, warm_up: float) -> None:
        self.threat, self.seed, self.warm_up, self.steps = threat, seed, warm_up, 0
        self.mode: Mode | None = None  # None outside a step
        self.trial: tuple[int, int] | None = None  # the candidate to serve, of so many
        self.served: list[EditedBatch] = []  # since `begin_call`
        self._batches: dict[int, list[EditedBatch]] = collections.defaultdict(list)  # by closure
        self._cache = Cache()
        self._closure = 0

    @property
    def idle(self) -> bool:
        steps, total_steps = self.progress or (0, None)
        return self.threat.idle or steps < self.warm_up * (total_steps or 0)

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        self.mode = Mode.FIXED
        try:
            yield
        finally:
            self.mode, self.trial, self.served = None, None, []
            self._batches.clear()
            self._cache.clear()

    def begin_call(self, closure: int, mode: Mode) -> None:
        self.mode, self.served, self._closure = mode, [], closure
        self._cache.begin_call(closure)

    def edited(self, inputs: Any, index: Any) -> Any:
        """Serve one call of the attack."""
        inputs = _checked_inputs(inputs, index)
        if self.idle:
            return inputs
        if self.mode is None:
            if GAME_IS_OPEN.get():
                warnings.warn(
                    "The closure calls an Edits that the optimizer was not given, so its edits are "
                    "random. List it, as in FALOptimizer(params, [first, second]).",
                    RuntimeWarning,
                    stacklevel=3,
                )
            return self._new_batch(inputs, index).worst(self.threat.budget)
        batch = self._batch_for(inputs, index)
        if self.trial is not None:
            return batch.candidate(*self.trial)
        # While other edits are searched, the turn of these may be yet to come.
        return batch.worst(0 if self.mode is Mode.SEARCH else self.threat.budget)

    def end_edit(self) -> None:
        """Let every batch go on from its worst candidates."""
        self.trial = None
        for batches in self._batches.values():
            for batch in batches:
                batch.end_edit()

    def cached(self, compute: Callable[[], Tensor]) -> Tensor:
        """Return what does not depend on the edits, computed once for all candidates."""
        if self.trial is None:
            return compute()
        return self._cache.get(compute)

    def commit(self, rows: int) -> None:
        self.steps += 1

    def variables(self) -> Sequence[Block]:
        raise ValueError(
            "solve() and certificate() cannot take Edits, which have no gradient. Use step()."
        )

    def layout(self) -> Any:
        return "Edits"

    def state(self) -> dict[str, Any]:
        return {"seed": self.seed, "steps": self.steps}

    def load(self, state: dict[str, Any]) -> None:
        self.seed, self.steps = state["seed"], state["steps"]

    def _batch_for(self, inputs: Any, index: Any) -> EditedBatch:
        known = self._batches[self._closure]
        batch = next((batch for batch in known if batch.holds(inputs)), None)
        if batch is None:
            if len(self.served) < len(known):
                raise switched_error()
            batch = self._new_batch(inputs, index)
            known.append(batch)
        if batch not in self.served:
            self.served.append(batch)
        return batch

    def _new_batch(self, inputs: Any, index: Any) -> EditedBatch:
        if index is None:
            before = sum(len(batch) for own in self._batches.values() for batch in own)
            index = range(before, before + len(inputs))
        numbers = index.tolist() if isinstance(index, Tensor) else index
        seeds = [f"{self.seed} {self.steps} {len(self.served)} {int(n)}" for n in numbers]
        return EditedBatch(self.threat, inputs, seeds)


def _checked_inputs(inputs: Any, index: Any) -> Any:
    if is_texts(inputs):
        inputs = list(inputs)
    elif not (isinstance(inputs, Tensor) and inputs.ndim and len(inputs)):
        raise TypeError(
            "Edits needs a batch of examples: a list of strings, or a tensor with a row for each. "
            f"Got {inputs!r:.60}."
        )
    if index is not None and torch.as_tensor(index).shape != (len(inputs),):
        raise ValueError(
            f"index must hold one integer for each of the {len(inputs)} examples. "
            "Indexed(dataset) provides it."
        )
    return inputs
