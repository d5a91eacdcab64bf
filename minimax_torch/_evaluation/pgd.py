"""The evaluation attack: projected ascent that keeps each example's worst allowed point."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._adversary.threat_model import ThreatModel
from .._tensors import per_example
from .feeding import Fed
from .tasks import Task
from .walks import FreeWalk, RuledWalk, Rules

# Broken examples are dropped this often, and only in quarters of the batch. In between, nothing
# waits for the device, and a model meets few different shapes.
REGROUP_EVERY, PARTS = 10, 4


@dataclass
class Worst:
    """Each example's lowest score so far, and the allowed point that has it."""

    score: Tensor  # infinite until an allowed point is found
    point: Tensor
    had_gradient: Tensor


@dataclass
class PGD:
    """The settings of one evaluation."""

    task: Task
    threat: ThreatModel
    rules: Rules
    steps: int
    restarts: int
    generator: torch.Generator

    def attack(self, fed: Fed, clean: object, clean_score: Tensor) -> Worst:
        """Run every restart on one batch, given the model's clean output and its score."""
        allowed = self._walk(fed).allowed
        score = torch.where(allowed, clean_score, math.inf)
        worst = Worst(score, fed.inputs.clone(), torch.full_like(allowed, self.threat.idle))
        for restart in range(0 if self.threat.idle else self.restarts):
            noise = torch.rand(fed.inputs.shape, generator=self.generator, device="cpu")
            noise = (2 * noise - 1).to(fed.inputs.device)
            self._restart(fed, self.task.aim(clean, fed.targets, restart), noise, worst)
        return worst

    def _walk(self, fed: Fed) -> FreeWalk:
        batch = self.threat.batch(fed.inputs, None, fed.mask)
        if self.rules:
            return RuledWalk(batch, self.steps, fed.inputs, self.rules)
        return FreeWalk(batch, self.steps)

    def _restart(self, whole: Fed, aim: Tensor | None, noise: Tensor, worst: Worst) -> None:
        rows, walk = torch.arange(len(noise), device=noise.device), None
        for step in range(self.steps + 1):
            if step % REGROUP_EVERY == 0 and (walk is None or step < self.steps):
                open_cases = worst.score[rows] > self.task.floor
                part = math.ceil(len(noise) / PARTS)
                size = min(len(rows), part * math.ceil(int(open_cases.sum()) / part))
                if size == 0:
                    return
                if walk is None or size < len(rows):
                    kept = open_cases.float().argsort(descending=True, stable=True)[:size]
                    rows, fed, before = rows[kept], whole[rows[kept]], walk
                    walk = self._walk(fed)
                    eps = walk.batch.region.eps
                    walk.start(
                        before.batch.delta[kept]
                        if before
                        else noise[rows].to(walk.batch.inputs) * eps
                    )
            assert walk is not None
            walk.batch.leaf = None
            perturbed = walk.batch.perturbed(fed.inputs, differentiable=step < self.steps)
            read = self.task.read(fed(perturbed))
            self._note(worst, rows, self.task.score(read, fed.targets).detach(), perturbed, walk)
            if step < self.steps:
                losses = self.task.loss(read, fed.targets, None if aim is None else aim[rows])
                gradient = _gradient(losses, perturbed).to(walk.batch.delta)
                worst.had_gradient[rows] |= gradient.reshape(len(rows), -1).any(1)
                walk.advance(gradient, losses.detach(), step)

    def _note(
        self, worst: Worst, rows: Tensor, score: Tensor, perturbed: Tensor, walk: FreeWalk
    ) -> None:
        # Among equal scores a later point is the stronger, until the example is broken.
        known = worst.score[rows]
        worse = walk.allowed & (score <= known) & (known > self.task.floor)
        worst.score[rows] = torch.where(worse, score.to(known.dtype), known)
        point = torch.where(per_example(worse, perturbed), perturbed.detach(), worst.point[rows])
        worst.point[rows] = point


def _gradient(losses: Tensor, perturbed: Tensor) -> Tensor:
    """Return the input gradient, with zeros where the model cuts it off or makes it NaN."""
    if not losses.requires_grad:
        return torch.zeros_like(perturbed)
    (gradient,) = torch.autograd.grad(losses.sum(), perturbed, materialize_grads=True)
    return gradient.nan_to_num()
