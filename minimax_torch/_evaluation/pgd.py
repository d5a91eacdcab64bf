"""The evaluation attack: projected gradient ascent with a decaying step and restarts."""

from __future__ import annotations

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._adversary.threat import Threat
from .classifier import logits_of


def rivals(logits: Tensor, labels: Tensor, restart: int) -> Tensor | None:
    """Return the class that each example is pushed towards in a restart; None in the first.

    The first restart ascends the cross-entropy. Later ones ascend the lead of the best, second
    best, ... wrong class, which does not saturate when the logits are large.
    """
    if restart == 0:
        return None
    wrong = logits.scatter(1, labels[:, None], -math.inf)
    return wrong.topk(1 + (restart - 1) % (logits.shape[1] - 1)).indices[:, -1]


def is_right(logits: Tensor, labels: Tensor) -> Tensor:
    """Say which predictions are right. One with a NaN is not."""
    return (logits.argmax(1) == labels) & ~logits.isnan().any(1)


def run(
    model: nn.Module,
    threat: Threat,
    inputs: Tensor,
    labels: Tensor,
    targets: Tensor | None,
    steps: int,
    generator: torch.Generator,
) -> tuple[Tensor, Tensor, Tensor]:
    """Attack once. Return who survived, the last inputs tried, and who never had a gradient."""
    batch = threat.batch(inputs)
    noise = 2 * torch.rand(inputs.shape, generator=generator, device="cpu").to(batch.inputs) - 1
    batch.delta = batch.region.retract(noise * batch.region.eps)
    alive = torch.arange(len(inputs), device=inputs.device)
    last, flat = inputs.clone(), torch.ones_like(labels, dtype=torch.bool)
    for step in range(steps + 1):
        batch.leaf = None
        perturbed = batch.perturbed(inputs[alive], differentiable=True)
        logits = logits_of(model(perturbed.clone()))
        right = is_right(logits, labels[alive])
        last[alive] = perturbed.detach()
        flat[alive[~right]] = False
        if step == steps or not right.any():
            alive = alive[right]
            break
        losses = F.cross_entropy(logits, labels[alive], reduction="none")
        if targets is not None:  # the difference of two cross-entropies is that of two logits
            losses = losses - F.cross_entropy(logits, targets[alive], reduction="none")
        gradient = _gradient(losses, perturbed).to(batch.delta)
        flat[alive] &= ~gradient.reshape(len(alive), -1).any(1)
        length = max(0.5, min(2.0, 4 / steps)) * (1 + math.cos(math.pi * step / steps)) / 2
        delta = batch.region.stepped(batch.delta, gradient, length)
        if not right.all():  # a broken example needs no more passes
            alive, delta = alive[right], delta[right]
            batch = threat.batch(inputs[alive])
        batch.delta = delta
    survived = torch.zeros_like(flat)
    survived[alive] = True
    return survived, last, flat


def _gradient(losses: Tensor, perturbed: Tensor) -> Tensor:
    """Return the input gradient, with zeros where the model cuts it off or makes it NaN."""
    if not losses.requires_grad:
        return torch.zeros_like(perturbed)
    (gradient,) = torch.autograd.grad(losses.sum(), perturbed, materialize_grads=True)
    return gradient.nan_to_num()
