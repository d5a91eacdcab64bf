"""Objectives: each is the whole body of a closure."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import _checks
from .._adversary.perturbation import Perturbation
from .._evaluation.classifier import logits_of

Model = Callable[[Tensor], Any]


class Outputs(NamedTuple):
    """One batch's forward pass, as the ready-made constraints read it.

    Attributes:
        inputs: The clean batch.
        perturbed: The batch under attack.
        labels: The classes.
        logits: The model's output under attack. A single logit is given a column of zeros first.
        losses: Each example's cross-entropy under attack.

    Examples:
        >>> def mean_logit_bound(outputs: Outputs) -> Tensor:
        ...     return outputs.logits.mean() - 1
    """

    inputs: Tensor
    perturbed: Tensor
    labels: Tensor
    logits: Tensor
    losses: Tensor


def robust_loss(
    model: Model,
    attack: Perturbation | None,
    inputs: Tensor,
    labels: Tensor,
    index: Tensor | None = None,
    *,
    mask: Tensor | None = None,
) -> tuple[Tensor, Outputs]:
    """Return the mean cross-entropy under the attack (Madry et al., 2018), and the outputs.

    Args:
        model: Maps a batch to logits, or to a dict with them. One logit stands for two classes.
        attack: The optimizer's `Perturbation`, or None to train on clean inputs.
        inputs: The clean batch.
        labels: Each example's class.
        index: Each example's index in the dataset, for warm starts.
        mask: Where it is false, the inputs do not move.

    Examples:
        >>> model, attack = torch.nn.Linear(4, 3), Perturbation("linf", 0.1)
        >>> loss, outputs = robust_loss(model, attack, torch.rand(6, 4), torch.arange(6) % 3)
        >>> outputs.logits.shape
        torch.Size([6, 3])
    """
    perturbed = inputs if attack is None else attack(inputs, index, mask=mask)
    if labels.dtype != torch.long and labels.numel() == len(inputs):  # as binary losses take them
        labels = labels.long()
    labels = labels[:, 0] if labels.shape[1:] == (1,) else labels
    logits = logits_of(model(perturbed.clone()))  # the model may change its input in place
    losses = F.cross_entropy(logits, labels, reduction="none")
    return losses.mean(), Outputs(inputs, perturbed, labels, logits, losses)


def trades_loss(
    model: Model,
    attack: Perturbation,
    inputs: Tensor,
    labels: Tensor,
    index: Tensor | None = None,
    beta: float = 6.0,
    *,
    mask: Tensor | None = None,
) -> tuple[Tensor, Outputs]:
    """Return the TRADES loss (Zhang et al., 2019), and the outputs.

    With p and q the predictions on the clean and the attacked input, it is the mean of

        -log p[label] + beta * KL(p || q)

    All inner passes of a step share one clean forward pass.

    Args:
        model: As for `robust_loss`, like the next four and `mask`.
        attack: The optimizer's `Perturbation`.
        inputs: The clean batch.
        labels: Each example's class.
        index: Each example's index in the dataset.
        beta: The weight of robustness against clean accuracy.
        mask: Where it is false, the inputs do not move.

    Examples:
        >>> model, attack = torch.nn.Linear(4, 3), Perturbation("linf", 0.1)
        >>> trades_loss(model, attack, torch.rand(6, 4), torch.arange(6) % 3, beta=3)[0].shape
        torch.Size([])
    """
    beta = _checks.positive("beta", beta, or_zero=True)
    _, outputs = robust_loss(model, attack, inputs, labels, index, mask=mask)
    clean = attack.cached(lambda: clean_logits(model, outputs))
    return F.cross_entropy(clean, outputs.labels) + beta * _divergence(
        clean, outputs
    ).mean(), outputs


def mart_loss(
    model: Model,
    attack: Perturbation,
    inputs: Tensor,
    labels: Tensor,
    index: Tensor | None = None,
    beta: float = 5.0,
    *,
    mask: Tensor | None = None,
) -> tuple[Tensor, Outputs]:
    """Return the MART loss (Wang et al., 2020), and the outputs.

    The attack ascends the cross-entropy. With p and q the predictions on the clean and the
    attacked input, the weights descend the mean of

        -log q[label] - log(1 - max of q over wrong classes) + beta * KL(p || q) * (1 - p[label])

    Args:
        model: As for `robust_loss`, like the next four and `mask`.
        attack: The optimizer's `Perturbation`.
        inputs: The clean batch.
        labels: Each example's class.
        index: Each example's index in the dataset.
        beta: The weight of the divergence, which counts most where the clean prediction is wrong.
        mask: Where it is false, the inputs do not move.

    Examples:
        >>> model, attack = torch.nn.Linear(4, 3), Perturbation("linf", 0.1)
        >>> mart_loss(model, attack, torch.rand(6, 4), torch.arange(6) % 3)[0].shape
        torch.Size([])
    """
    beta = _checks.positive("beta", beta, or_zero=True)
    loss, outputs = robust_loss(model, attack, inputs, labels, index, mask=mask)
    if attack.ascending:
        return loss, outputs
    logits, clean, own = outputs.logits, clean_logits(model, outputs), outputs.labels[:, None]
    rival = logits.scatter(1, own, -torch.inf).argmax(1, keepdim=True)
    # This is -log(1 - q[rival]), in a form that stays finite when q[rival] rounds to 1.
    margin = logits.logsumexp(1) - logits.scatter(1, rival, -torch.inf).logsumexp(1)
    doubt = 1 - clean.softmax(1).gather(1, own)[:, 0]
    return loss + (margin + beta * _divergence(clean, outputs) * doubt).mean(), outputs


def class_weighted_loss(
    logits: Tensor, labels: Tensor, weights: Tensor, concavity: float
) -> Tensor:
    """Return the classes' mean losses mixed by `weights`, an adversary on the simplex.

    Args:
        logits: Of shape (examples, classes).
        labels: Each example's class.
        weights: One for each class.
        concavity: The adversary pays ``concavity / 2 * |weights - uniform|^2``. At zero it picks
            the worst class.

    Examples:
        >>> logits, labels = torch.zeros(4, 2), torch.arange(4) % 2
        >>> class_weighted_loss(logits, labels, torch.tensor([0.5, 0.5]), 0.1)
        tensor(0.6931)
    """
    losses, _ = class_means(F.cross_entropy(logits, labels, reduction="none"), labels, logits)
    return weights @ losses - concavity / 2 * (weights - 1 / len(weights)).square().sum()


def clean_logits(model: Model, outputs: Outputs) -> Tensor:
    """Run the model on a copy of the clean inputs, which it may change in place."""
    inputs = outputs.inputs
    if outputs.perturbed.requires_grad and not inputs.requires_grad:
        inputs = inputs.detach().requires_grad_()  # as a reentrant checkpoint needs
    return logits_of(model(inputs.clone()))


def class_means(values: Tensor, labels: Tensor, logits: Tensor) -> tuple[Tensor, Tensor]:
    """Return each class's mean value, and its number of examples."""
    members = labels == torch.arange(logits.shape[1], device=labels.device)[:, None]
    counts = members.sum(1)
    return (members * values).sum(1) * counts.clamp(min=1).to(values.dtype).reciprocal(), counts


def _divergence(clean: Tensor, outputs: Outputs) -> Tensor:
    """Return each example's KL(p || q)."""
    log_p, log_q = clean.log_softmax(1), outputs.logits.log_softmax(1)
    return (log_p.exp() * (log_p - log_q)).sum(1)
