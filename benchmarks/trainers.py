"""Training loops for FALOptimizer and its peers. All share data order, Adam and the schedule."""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable

import torch
import torch.nn.functional as F
import torchattacks
from task import BATCH_SIZE, PEAK_LR
from torch import Tensor, nn

from minimax_torch import FALOptimizer, Perturbation

Step = Callable[[Tensor, Tensor, Tensor], object]
Trainer = tuple[torch.optim.Optimizer, Step]


def adam_on(model: nn.Module, loss: Callable[[Tensor, Tensor], Tensor]) -> Trainer:
    optimizer = torch.optim.Adam(model.parameters(), lr=PEAK_LR)

    def step(inputs: Tensor, labels: Tensor, index: Tensor) -> None:
        optimizer.zero_grad()
        loss(inputs, labels).backward()
        optimizer.step()

    return optimizer, step


def plain(model: nn.Module, eps: float) -> Trainer:
    return adam_on(model, lambda x, y: F.cross_entropy(model(x), y))


def attacked(model: nn.Module, attack: torchattacks.attack.Attack, ramp: int) -> Trainer:
    """Train against an attack whose radius and step grow to full size over `ramp` steps."""
    eps, alpha, steps = attack.eps, attack.alpha, itertools.count(1)

    def loss(inputs: Tensor, labels: Tensor) -> Tensor:
        share = min(1.0, next(steps) / ramp)
        attack.eps, attack.alpha = share * eps, share * alpha
        return F.cross_entropy(model(attack(inputs, labels)), labels)

    return adam_on(model, loss)


def pgd10(model: nn.Module, eps: float, ramp: int = 1) -> Trainer:
    return attacked(model, torchattacks.PGD(model, eps=eps, alpha=eps / 4, steps=10), ramp)


def fgsm(model: nn.Module, eps: float, ramp: int = 1) -> Trainer:
    return attacked(model, torchattacks.FFGSM(model, eps=eps, alpha=1.25 * eps), ramp)


def fal(model: nn.Module, eps: float) -> Trainer:
    attack = Perturbation("linf", eps, bounds=(0, 1))
    optimizer = FALOptimizer(model.parameters(), attack, lr=PEAK_LR)
    return optimizer, lambda x, y, i: optimizer.step(
        lambda: F.cross_entropy(model(attack(x, i)), y)
    )


def inner_passes(optimizer: FALOptimizer) -> list[float]:
    """Return a list that gains each step's number of inner passes."""
    passes: list[float] = []
    optimizer.register_step_post_hook(lambda *_: passes.append(optimizer.metrics["inner_steps"]))
    return passes


class Run:
    """A training run under a one-cycle schedule, which can be advanced in pieces."""

    def __init__(
        self, trainer: Trainer, images: Tensor, labels: Tensor, epochs: float, seed: int
    ) -> None:
        (optimizer, self.step), self.images, self.labels = trainer, images, labels
        order = torch.Generator().manual_seed(seed)
        self.batches = [
            index
            for _ in range(int(epochs) + 1)
            for index in torch.randperm(len(images), generator=order).split(BATCH_SIZE)
        ][: round(epochs * -(-len(images) // BATCH_SIZE))]
        self.schedule = torch.optim.lr_scheduler.OneCycleLR(
            optimizer, PEAK_LR, total_steps=len(self.batches)
        )
        self.done, self.seconds = 0, 0.0

    def advance(self, share: float) -> None:
        """Train until this share of the run is done."""
        end, start = round(share * len(self.batches)), time.process_time()
        for index in self.batches[self.done : end]:
            self.step(self.images[index], self.labels[index], index)
            self.schedule.step()
        self.done, self.seconds = end, self.seconds + time.process_time() - start


def fit(trainer: Trainer, images: Tensor, labels: Tensor, epochs: float, seed: int) -> float:
    """Train, and return the seconds it took."""
    run = Run(trainer, images, labels, epochs, seed)
    run.advance(1.0)
    return run.seconds
