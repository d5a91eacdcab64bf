"""Objectives: each is the whole body of a closure."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._adversary.edits.edits import Edits
from .._adversary.perturbation import Perturbation
from .._model.outputs import logits_of
from .._model.texts import copy_of
from ._outputs import (
    MASKED,
    Model,
    Outputs,
    class_members,
    classes,
    clean_logits,
    counted_mean,
    cross_entropy,
    kl_divergence,
    targets,
)

# Keeps a weighted mean defined when all of its weights are zero.
_LEAST_WEIGHT = 1e-6


def robust_loss(
    model: Model,
    attack: Perturbation | Edits | None,
    inputs: Any,
    labels: Tensor,
    index: Tensor | None = None,
    *,
    mask: Tensor | None = None,
    label_smoothing: float = 0.0,
    logit_pairing: float = 0.0,
) -> tuple[Tensor, Outputs]:
    """Return the mean cross-entropy under the attack (Madry et al., 2018), and the outputs.

    Args:
        model: Maps a batch to logits, or to a dict with them. One logit stands for two classes.
        attack: The optimizer's `Perturbation` or `Edits`, or None to train on clean inputs.
        inputs: The clean batch: a tensor or, for `Edits`, a list of strings.
        labels: Each example's class, or -100 to leave it out; or soft labels.
        index: Each example's index in the dataset, for warm starts.
        mask: Where it is false, the inputs do not move.
        label_smoothing: As for torch's cross-entropy. The attack ascends the unsmoothed loss.
        logit_pairing: The weight of KL(clean || attacked) between the predictions, which curbs
            robust overfitting. The attack ignores it. It takes a clean pass, and in the first
            epochs it can cause gradient masking. So give it late, and on every third step:
            ``4.5 * (epoch >= 5 and optimizer.steps % 3 == 0)``.

    Examples:
        >>> model, attack = torch.nn.Linear(4, 3), Perturbation("linf", 0.1)
        >>> loss, outputs = robust_loss(model, attack, torch.rand(6, 4), torch.arange(6) % 3)
        >>> outputs.logits.shape
        torch.Size([6, 3])
    """
    perturbed = inputs if attack is None else attack(inputs, index, mask=mask)
    logits = logits_of(model(copy_of(perturbed)))  # the model may change its input in place
    labels = targets(labels, logits)
    trained = losses = cross_entropy(logits, labels)
    outputs = Outputs(inputs, perturbed, labels, logits, losses)
    if label_smoothing and not (attack is not None and attack.ascending):
        trained = cross_entropy(logits, labels, _checked_smoothing(label_smoothing))
    if logit_pairing and not (attack is None or attack.ascending or attack.as_player().idle):
        weight = _checks.positive("logit_pairing", logit_pairing)
        trained = trained + weight * kl_divergence(clean_logits(model, outputs), logits)
    return counted_mean(trained, labels), outputs


def trades_loss(
    model: Model,
    attack: Perturbation | Edits,
    inputs: Any,
    labels: Tensor,
    index: Tensor | None = None,
    beta: float = 6.0,
    *,
    mask: Tensor | None = None,
    label_smoothing: float = 0.0,
) -> tuple[Tensor, Outputs]:
    """Return the TRADES loss (Zhang et al., 2019), and the outputs.

    With p and q the predictions on the clean and the attacked input, it is the mean of

        -log p[label] + beta * KL(p || q)

    All inner passes of a step share one clean forward pass.

    Args:
        model: As for `robust_loss`, like the next four and `mask`.
        attack: The optimizer's `Perturbation` or `Edits`.
        inputs: The clean batch.
        labels: Each example's class.
        index: Each example's index in the dataset.
        beta: The weight of robustness against clean accuracy.
        mask: Where it is false, the inputs do not move.
        label_smoothing: Smooths the first term.

    Examples:
        >>> model, attack = torch.nn.Linear(4, 3), Perturbation("linf", 0.1)
        >>> trades_loss(model, attack, torch.rand(6, 4), torch.arange(6) % 3, beta=3)[0].shape
        torch.Size([])
    """
    beta = _checks.positive("beta", beta, or_zero=True)
    _, outputs = robust_loss(model, attack, inputs, labels, index, mask=mask)
    clean = attack.cached(lambda: clean_logits(model, outputs))
    losses = cross_entropy(clean, outputs.labels, _checked_smoothing(label_smoothing))
    return counted_mean(
        losses + beta * kl_divergence(clean, outputs.logits), outputs.labels
    ), outputs


def mart_loss(
    model: Model,
    attack: Perturbation | Edits,
    inputs: Any,
    labels: Tensor,
    index: Tensor | None = None,
    beta: float = 5.0,
    *,
    mask: Tensor | None = None,
    label_smoothing: float = 0.0,
) -> tuple[Tensor, Outputs]:
    """Return the MART loss (Wang et al., 2020), and the outputs.

    The attack ascends the cross-entropy. With p and q the predictions on the clean and the
    attacked input, the weights descend the mean of

        -log q[label] - log(1 - max of q over wrong classes) + beta * KL(p || q) * (1 - p[label])

    Args:
        model: As for `robust_loss`, like the next four and `mask`.
        attack: The optimizer's `Perturbation` or `Edits`.
        inputs: The clean batch.
        labels: Each example's class.
        index: Each example's index in the dataset.
        beta: The weight of the divergence, which counts most where the clean prediction is wrong.
        mask: Where it is false, the inputs do not move.
        label_smoothing: Smooths the first term.

    Examples:
        >>> model, attack = torch.nn.Linear(4, 3), Perturbation("linf", 0.1)
        >>> mart_loss(model, attack, torch.rand(6, 4), torch.arange(6) % 3)[0].shape
        torch.Size([])
    """
    beta = _checks.positive("beta", beta, or_zero=True)
    loss, outputs = robust_loss(
        model, attack, inputs, labels, index, mask=mask, label_smoothing=label_smoothing
    )
    labels = classes(outputs.labels, "mart_loss")
    if attack.ascending:
        return loss, outputs
    logits, clean = outputs.logits.clamp(min=MASKED), clean_logits(model, outputs)
    own = labels.clamp(min=0)[:, None]
    runner_up = logits.scatter(1, own, -torch.inf).argmax(1, keepdim=True)
    # This is -log(1 - q[runner_up]), in a form that stays finite when q[runner_up] rounds to 1.
    margin = logits.logsumexp(1) - logits.scatter(1, runner_up, -torch.inf).logsumexp(1)
    misclassification = 1 - clean.softmax(1).gather(1, own)[:, 0]
    regularizer = beta * kl_divergence(clean, logits) * misclassification
    return loss + counted_mean(margin + regularizer, labels), outputs


def class_weighted_loss(
    logits: Tensor, labels: Tensor, weights: Tensor, concavity: float
) -> Tensor:
    """Return the classes' mean losses mixed by `weights`, an adversary on the simplex.

    A class that the batch lacks neither gains nor loses weight at the others' expense.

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
    labels = classes(targets(labels, logits), "class_weighted_loss")
    members = class_members(labels, logits)
    counts = members.sum(1)
    losses = (members * cross_entropy(logits, labels)).sum(1) / counts.clamp(min=1)
    excess = weights - 1 / len(weights)
    with torch.no_grad():
        # On the simplex only differences between gradients move the weights. So an absent class
        # is given the loss at which its gradient is the present classes' weighted mean.
        shares = (weights.clamp(min=0) + _LEAST_WEIGHT) * (counts > 0)
        level = shares @ (losses - concavity * excess) / shares.sum().clamp(min=_LEAST_WEIGHT)
        imputed = level + concavity * excess
    return weights @ losses.where(counts > 0, imputed) - concavity / 2 * excess.square().sum()


def _checked_smoothing(value: float) -> float:
    if _checks.positive("label_smoothing", value, or_zero=True) >= 1:
        raise ValueError(f"label_smoothing is a share below 1, such as 0.1; got {value!r}")
    return float(value)
