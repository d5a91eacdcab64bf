"""What the ready-made losses hand to the ready-made constraints, and how both read labels."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._model.outputs import logits_of
from .._model.texts import copy_of

Model = Callable[..., Any]
IGNORED = -100  # the label that torch's losses skip
# Stands for a logit of -inf, whose products with zero would be NaN.
MASKED = -1e30


class Outputs(NamedTuple):
    """One batch's forward pass, as the ready-made constraints read it.

    Attributes:
        inputs: The clean batch.
        perturbed: The batch under attack.
        labels: The classes, with -100 for a row that counts nowhere; or, for soft labels, a row of
            probabilities for each example.
        logits: The model's output under attack. A single logit is given a column of zeros first.
        losses: Each example's cross-entropy under attack, without label smoothing.
        batch: The clean keyword arguments of a model that is called with them.

    Examples:
        >>> def mean_logit_bound(outputs: Outputs) -> Tensor:
        ...     return outputs.logits.mean() - 1
    """

    inputs: Tensor
    perturbed: Tensor
    labels: Tensor
    logits: Tensor
    losses: Tensor
    batch: Mapping[str, Any] | None = None


def targets(labels: Tensor, logits: Tensor) -> Tensor:
    """Return the labels as class indices or, if they are soft, as rows of probabilities."""
    labels = labels[:, 0] if labels.shape[1:] == (1,) else labels
    if labels.shape == logits.shape:
        return labels.to(logits.dtype)
    if labels.shape != logits.shape[:1]:
        raise ValueError(
            f"labels has shape {tuple(labels.shape)}. For logits of shape {tuple(logits.shape)}, "
            "pass a class for each example, or soft labels of that shape."
        )
    if not labels.is_floating_point() or labels.eq(labels.round()).all():
        return labels.long()
    if logits.shape[1] != 2 or not ((labels >= 0) & (labels <= 1) | (labels == IGNORED)).all():
        raise ValueError(
            "The labels are not whole numbers. Soft labels are a probability for each example if "
            "there are two classes, and else a row of probabilities."
        )
    rows = torch.stack((1 - labels, labels), 1).to(logits.dtype)
    return rows.masked_fill((labels == IGNORED)[:, None], IGNORED)


def counted(labels: Tensor) -> Tensor:
    """Say which examples have a label."""
    return labels != IGNORED if labels.ndim == 1 else (labels != IGNORED).flatten(1).any(1)


def counted_mean(values: Tensor, labels: Tensor) -> Tensor:
    """Return the mean over the examples that have a label; zero if there is none."""
    rows = counted(labels)
    return values.where(rows, 0.0).sum() / rows.sum().clamp(min=1)


def classes(labels: Tensor, user: str) -> Tensor:
    """Return the labels, or raise if they are soft."""
    if labels.ndim > 1:
        raise ValueError(
            f"{user} needs one class for each example, but got soft labels. Pass "
            "labels.argmax(1), and label_smoothing= if you want smoothing."
        )
    return labels


def cross_entropy(logits: Tensor, labels: Tensor, smoothing: float = 0.0) -> Tensor:
    """Return each example's loss; zero if it is ignored. Smoothing skips masked classes."""
    if labels.ndim == 1 and not smoothing:
        return F.cross_entropy(logits, labels, reduction="none")
    log_p = log_probabilities(logits)
    if labels.ndim == 1:
        losses = F.nll_loss(log_p, labels, reduction="none")
    else:
        losses = -(labels.clamp(min=0) * log_p).sum(1)
    if not smoothing:
        return losses
    possible = (log_p > MASKED) & counted(labels)[:, None]
    uniform = -log_p.where(possible, 0.0).sum(1) / possible.sum(1).clamp(min=1)
    return losses.lerp(uniform, smoothing)


def log_probabilities(logits: Tensor) -> Tensor:
    """Return the log-softmax along the last dimension, finite for masked classes too."""
    return logits.log_softmax(-1).clamp(min=MASKED)


def kl_divergence(p_logits: Tensor, q_logits: Tensor) -> Tensor:
    """Return KL(p || q) along the last dimension."""
    log_p = log_probabilities(p_logits)
    return (log_p.exp() * (log_p - log_probabilities(q_logits))).sum(-1)


def clean_logits(model: Model, outputs: Outputs) -> Tensor:
    """Run the model on a copy of the clean inputs, which it may change in place."""
    if outputs.batch is not None:
        return logits_of(model(**outputs.batch))
    inputs = outputs.inputs
    if getattr(outputs.perturbed, "requires_grad", False) and not inputs.requires_grad:
        inputs = inputs.detach().requires_grad_()  # as a reentrant checkpoint needs
    return logits_of(model(copy_of(inputs)))


def class_members(labels: Tensor, logits: Tensor) -> Tensor:
    """Say which examples belong to each class, in a row for each of the model's classes."""
    return labels == torch.arange(logits.shape[1], device=labels.device)[:, None]
