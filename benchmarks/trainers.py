"""Training runs for FALOptimizer and its baselines.

All share the data order, the base optimizer, the schedule, the precision and channels last.
"""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable
from typing import Any

import baselines
import torch
import torch.nn.functional as F
from task import BATCH_SIZE, Examples, Task
from torch import Tensor, nn

from minimax_torch import FALOptimizer, Perturbation
from minimax_torch._app.config import schema
from minimax_torch._app.data import augment
from minimax_torch._app.runs.objective import loss_for

Step = Callable[[Tensor, Tensor, Tensor], object]
Trainer = tuple[torch.optim.Optimizer, Step]
Base = Callable[..., torch.optim.Optimizer]
LossAt = Callable[[int], Any]  # gives a step's `robust_loss`, with its options as `keywords`
RAMP = 100  # steps over which a baseline's eps grows
# Emulated bfloat16 is up to six times slower than float32, and not every AVX-512 processor has it.
PRECISION = (
    "bfloat16" if getattr(torch.cpu, "get_capabilities", dict)().get("avx512_bf16") else "float32"
)


def autocast() -> torch.autocast:
    return torch.autocast("cpu", torch.bfloat16, enabled=PRECISION == "bfloat16")


def augmented(
    task: Task, inputs: Tensor, stores: bool
) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """Return the batch to attack and what follows the attack.

    A method that `stores` perturbations augments after its attack, and the others before it.
    """
    move = augment.draw(inputs, 2 * task.augmented, task.augmented)
    return (inputs, move) if stores else (move(inputs), lambda batch: batch)


def loss_at(loss: schema.Loss, examples: int) -> LossAt:
    return lambda step: loss_for(loss, step, -(-examples // BATCH_SIZE))


def by_hand(
    model: nn.Module, task: Task, attack: baselines.Attack, stores: bool, base: Base, at: LossAt
) -> Trainer:
    """Train against a baseline."""
    optimizer, steps = base(model.parameters(), lr=task.lr), itertools.count()

    def step(inputs: Tensor, labels: Tensor, index: Tensor) -> None:
        (inputs, move), done = augmented(task, inputs, stores), next(steps)
        eps = task.eps * min(1.0, (done + 1) / RAMP)
        options = {"label_smoothing": 0.0, "logit_pairing": 0.0} | at(done).keywords
        optimizer.zero_grad()
        with autocast():
            worst = attack(lambda x: F.cross_entropy(model(move(x)), labels), inputs, index, eps)
            logits = model(move(worst)).float()
            loss = F.cross_entropy(logits, labels, label_smoothing=options["label_smoothing"])
            if weight := options["logit_pairing"]:
                clean = model(move(inputs)).float()
                loss = loss + weight * baselines.divergence(clean, logits).mean()
        loss.backward()
        optimizer.step()

    return optimizer, step


def ours(model: nn.Module, task: Task, base: Base, at: LossAt) -> Trainer:
    """Train with FALOptimizer's defaults."""
    attack = Perturbation("linf", task.eps, bounds=(0, 1))
    optimizer = FALOptimizer(model.parameters(), attack, lr=task.lr, base=base)

    def step(inputs: Tensor, labels: Tensor, index: Tensor) -> None:
        inputs, move = augmented(task, inputs, stores=True)
        loss = at(optimizer.steps)
        with autocast():
            optimizer.step(lambda: loss(lambda x: model(move(x)), attack, inputs, labels, index))

    return optimizer, step


class Run:
    """A training run under a one-cycle schedule, which can be advanced in pieces."""

    def __init__(self, trainer: Trainer, examples: Examples, epochs: float, seed: int) -> None:
        (self.optimizer, self.step), (self.images, self.labels) = trainer, examples
        order = torch.Generator().manual_seed(seed)
        self.batches = [
            index
            for _ in range(int(epochs) + 1)
            for index in torch.randperm(len(self.images), generator=order).split(BATCH_SIZE)
        ][: round(epochs * -(-len(self.images) // BATCH_SIZE))]
        peaks = [group["lr"] for group in self.optimizer.param_groups]
        self.schedule = torch.optim.lr_scheduler.OneCycleLR(
            self.optimizer, peaks, total_steps=len(self.batches)
        )
        if isinstance(self.optimizer, FALOptimizer):
            self.optimizer.total_steps = len(self.batches)
        self.done, self.seconds = 0, 0.0
        self.passes: list[float] = []  # FALOptimizer's inner passes, by step

    def advance(self, share: float = 1.0) -> Run:
        """Train until this share of the run is done."""
        return self.take(max(0, round(share * len(self.batches)) - self.done))

    def take(self, steps: int) -> Run:
        """Train for this many steps."""
        for index in self.batches[self.done : self.done + steps]:
            start = time.process_time()
            self.step(self.images[index], self.labels[index], index)
            self.schedule.step()
            self.seconds += time.process_time() - start
            if isinstance(self.optimizer, FALOptimizer):
                self.passes.append(self.optimizer.metrics["inner_steps"])
        self.done += steps
        return self
