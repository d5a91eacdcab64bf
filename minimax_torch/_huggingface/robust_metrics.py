"""Attacks one evaluation batch, so that Trainer's own loop can compute its metrics under attack."""

from __future__ import annotations

import collections
import contextlib
import copy
import math
import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._adversary.batch import Batch
from .._adversary.examples import Perturb
from .._adversary.perturbation import Perturbation
from .._evaluation.finetuning import pull_sums
from .._evaluation.robustness import evaluate
from .._evaluation.tasks import is_right
from .._model.calls import OnRows
from .._model.modes import under_attack
from .._model.outputs import find_logits
from .._model.rows import take
from .._tensors import upcast
from .inputs import AttackedModel, Inputs, Perturber
from .labels import IGNORED, Labels

# PGD steps on a loss that is not a classifier's: during training, and after it.
QUICK_STEPS, FULL_STEPS = 10, 40


@contextlib.contextmanager
def same_batches_afterwards(collator: Any) -> Iterator[None]:
    """Rewind the random generators on leaving, so that a collator masks the same words again."""
    states = random.getstate(), np.random.get_state()
    own = copy.deepcopy(getattr(collator, "generator", None))
    try:
        with torch.random.fork_rng([]):
            yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])
        if hasattr(collator, "generator"):
            collator.generator = own


@dataclass
class BatchAttack:
    """`compute_loss` returns the loss and the model's output, as Trainer's does."""

    target: AttackedModel
    labels: Labels
    compute_loss: Callable[[Inputs], tuple[Tensor, Any]]
    steps: int | None
    quick: bool

    def run(self, batch: Inputs) -> tuple[Callable[[], Perturber], Tensor | None]:
        """Return a maker of the worst perturbations found, and a classifier's `scores` there."""
        found = _Perturbations()
        with under_attack(self.target.model), torch.random.fork_rng([]):
            with torch.no_grad():
                loss, output = self.forward(batch, found.record)
            classified = self.labels.classified(output, batch)
            if all(attack.threat_model.idle for attack, _ in self.target.attacks):
                replay = found.replay
            elif classified is not None and len(found.calls) == 1:
                replay = self._break_predictions(batch, classified[1], found.calls[0])
            else:
                replay = self._raise_loss(batch, loss, found)
            if classified is None:
                return replay, None
            with torch.no_grad():
                return replay, _scores(*self.classify(batch, replay()))

    def pull_sums(self, batch: Inputs) -> tuple[Tensor, int]:
        """Return `finetuning.pull_sums` for the one attacked tensor, and the number of examples."""
        found = _Perturbations()
        with under_attack(self.target.model), torch.random.fork_rng([]):
            with torch.no_grad():
                self.forward(batch, found.record)
            (call,) = found.calls
            count = len(call.clean)

            def logits_at(attacked: Tensor, rows: Tensor) -> Tensor:
                return find_logits(self.forward(take(batch, rows, count), _replacing(attacked))[1])

            model = OnRows(self.target.model, logits_at)
            return pull_sums(model, call.clean, call.batch.mask, call.attack), count

    def forward(self, batch: Inputs, perturber: Perturber) -> tuple[Tensor, Any]:
        """Compute the loss under these perturbations."""
        with self.target.attacked(batch, perturber) as attacked:
            return self.compute_loss(attacked)

    def classify(self, batch: Inputs, perturber: Perturber) -> tuple[Tensor, Tensor]:
        """Return a classifier's logits under these perturbations, and the labels."""
        classified = self.labels.classified(self.forward(batch, perturber)[1], batch)
        assert classified is not None
        return classified

    def _break_predictions(
        self, batch: Inputs, labels: Tensor, call: _Call
    ) -> Callable[[], Perturber]:
        worst, mask = call.clean.clone(), call.batch.mask
        rows = (labels != IGNORED).nonzero()[:, 0]

        def logits_at(attacked: Tensor, own: Tensor) -> Tensor:
            return self.classify(take(batch, own, len(labels)), _replacing(attacked))[0]

        if len(rows):
            result = evaluate(
                OnRows(self.target.model, logits_at),
                [(call.clean[rows], labels[rows], rows)],
                call.attack,
                mask=None if mask is None else mask[rows],
                steps=self.steps,
                restarts=None if self.steps is None else 1,
                quick=self.quick and self.steps is None,
                keep=True,
                progress=False,
            )
            assert result.adversarial is not None
            worst[rows] = result.adversarial.to(worst)
        return lambda: _replacing(worst)

    def _raise_loss(
        self, batch: Inputs, clean_loss: Tensor, found: _Perturbations
    ) -> Callable[[], Perturber]:
        """Run PGD on the batch's loss, which need not split by example, as a contrastive one."""
        steps = self.steps or (QUICK_STEPS if self.quick else FULL_STEPS)
        parts = [call.batch for call in found.calls]
        highest, worst = clean_loss, [part.delta for part in parts]
        for step in range(steps + 1):
            with torch.set_grad_enabled(step < steps):
                loss = self.forward(batch, found.replay())[0]
            higher = loss.detach() > highest
            highest = torch.where(higher, loss.detach(), highest)
            worst = [torch.where(higher, p.delta, w) for p, w in zip(parts, worst, strict=True)]
            if step == steps:
                break
            if not loss.requires_grad:
                raise ValueError(
                    "The loss has no gradient with respect to what is attacked, so there is no "
                    "robust metric. Look for no_grad or detach in the model, or pass "
                    "evaluation_steps=0."
                )
            leaves: list[Any] = [part.leaf for part in parts]
            gradients = torch.autograd.grad(loss.mean(), leaves, materialize_grads=True)
            # In radii. The steps shorten along a cosine, and together cross the ball at least once.
            length = max(0.5, min(2.0, 4 / steps)) * (1 + math.cos(math.pi * step / steps)) / 2
            for part, gradient in zip(parts, gradients, strict=True):
                part.delta = part.region.stepped(part.delta, upcast(gradient).nan_to_num(), length)
        for part, delta in zip(parts, worst, strict=True):
            part.delta = delta
        return found.replay


@dataclass
class _Call:
    """One attacked tensor."""

    attack: Perturbation
    clean: Tensor
    batch: Batch


class _Perturbations:
    """A perturbation for each tensor that one computation of the loss has attacked."""

    def __init__(self) -> None:
        self.calls: list[_Call] = []

    def record(self, attack: Perturbation, clean: Tensor, mask: Tensor | None) -> Perturb:
        """Note a tensor, and leave it as it is."""
        clean = clean.detach().clone()
        batch = attack.threat_model.batch(clean, None, mask)
        if batch.overshoot() > 0:
            raise batch.bounds_error()
        batch.delta = torch.zeros_like(batch.inputs)
        self.calls.append(_Call(attack, clean, batch))
        return torch.clone

    def replay(self) -> Perturber:
        """Hand the perturbations out in their order, and then again: generation encodes twice."""
        turns: collections.Counter[Any] = collections.Counter()
        for call in self.calls:
            call.batch.leaf = None

        def perturber(attack: Perturbation, clean: Tensor, mask: Tensor | None) -> Perturb:
            alike = [c for c in self.calls if c.attack is attack and c.clean.shape == clean.shape]
            batch = alike[turns[attack, clean.shape] % len(alike)].batch
            turns[attack, clean.shape] += 1
            return lambda values: batch.perturbed(values, torch.is_grad_enabled())

        return perturber


def _replacing(values: Tensor) -> Perturber:
    return lambda *_: lambda clean: values.to(clean.device, copy=True)


def _scores(logits: Tensor, labels: Tensor) -> Tensor:
    """Return 1 for each right prediction, 0 for a wrong one, and NaN for an ignored label."""
    return torch.where(labels == IGNORED, torch.nan, is_right(logits, labels).float())
