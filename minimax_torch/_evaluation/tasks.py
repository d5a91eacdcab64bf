"""What an attack ascends and what it is judged by, for each kind of output and target."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._model.outputs import logits_of, span_logits, tensor_of
from .._tensors import upcast

PerExample = Callable[[Any, Tensor], Tensor]
IGNORED, VOID = -100, 255  # labels that do not count: torch's, and that of segmentation masks
OWN_TASK = "For another task, such as regression, pass `loss` and `score`."
SMOOTHING = 0.02  # of the maximum over classes in a targeted attack, as a share of the clean margin
# Widths of the sigmoid that counts wrong labels, as shares of an example's mean clean margin.
TEMPERATURES = (0.5, 0.15, 0.05)


class NotOneHotError(ValueError):
    """Labels that were taken for one-hot rows have a row with no 1, or with several."""


class Task:
    """The base of the kinds of task. `read` prepares the model's output for the other methods.

    The default attack ascends `loss`, whose maxima do not depend on the logits' scale, and plain
    PGD ascends `pgd_loss`. Each takes a `variant`: one value per example that selects its form.
    """

    floor = 0.0  # a score this low needs no further attack
    sigmoid = False  # whether the model ends in one

    def read(self, output: Any) -> Any:
        """Return the logits."""
        logits = upcast(tensor_of(output))
        return logits.logit(torch.finfo(logits.dtype).eps) if self.sigmoid else logits

    def targets(self, given: Tensor, read: Any) -> Tensor:
        """Check a batch's targets, and return them in the form that the other methods take."""
        return given

    def labelled(self, targets: Tensor) -> Tensor:
        """Say which examples have a label that counts."""
        return (targets != IGNORED).reshape(len(targets), -1).any(1)

    def score(self, read: Any, targets: Tensor) -> Tensor:
        """Return each example's score; higher is better."""
        raise NotImplementedError

    def variants(self, clean: Any, targets: Tensor) -> list[Tensor | None]:
        """Return the variants of `loss` that are worth a run each."""
        return [None]

    def loss(self, read: Any, targets: Tensor, variant: Tensor | None) -> Tensor:
        """Return each example's loss."""
        raise NotImplementedError

    def pgd_variant(self, clean: Any, targets: Tensor, restart: int) -> Tensor | None:
        """Return the variant of `pgd_loss` for a restart."""
        return None

    def pgd_loss(self, read: Any, targets: Tensor, variant: Tensor | None) -> Tensor:
        """Return each example's loss."""
        return self.loss(read, targets, variant)


class Classification(Task):
    """One label per example. The loss is minus a margin, so it is positive once the attack wins."""

    def __init__(self, one_hot: bool = False) -> None:
        self.one_hot = one_hot
        self.softmax = False  # whether to undo one

    def read(self, output: Any) -> Tensor:
        logits = logits_of(super().read(output))
        return logits.clamp(min=torch.finfo(logits.dtype).tiny).log() if self.softmax else logits

    def targets(self, given: Tensor, read: Tensor) -> Tensor:
        labels, classes = given, read.shape[1]
        if self.one_hot and is_one_hot(given):
            return given.argmax(1)
        if self.one_hot and given.shape == read.shape and _are_classes(given, 2):
            raise NotOneHotError(
                "Some rows of the labels are one-hot, and others are not. For a yes or no on each "
                "of several labels, pass multilabel=True."
            )
        labels = labels[:, 0] if labels.shape[1:] == (1,) else labels
        if labels.shape != read.shape[:1] or not _are_classes(labels, classes):
            raise ValueError(
                f"Each example needs one whole-number label from 0 to {classes - 1}, as many as "
                f"the model has logits; got shape {tuple(given.shape)} and values "
                f"{given.min():g} to {given.max():g}. {OWN_TASK}"
            )
        return labels.long()

    def score(self, read: Tensor, targets: Tensor) -> Tensor:
        return is_right(read, targets).float()

    def variants(self, clean: Tensor, targets: Tensor) -> list[Tensor | None]:
        """Return the likeliest wrong classes: nine, as in AutoAttack."""
        return list(_others(clean, targets).topk(min(9, clean.shape[1] - 1)).indices.unbind(1))

    def loss(self, read: Tensor, targets: Tensor, variant: Tensor | None) -> Tensor:
        """Return the margin of the class `variant`, or of the best wrong one, over the label."""
        other = _others(read, targets).amax(1) if variant is None else _pick(read, variant)
        return other - _pick(read, targets)

    def pgd_variant(self, clean: Tensor, targets: Tensor, restart: int) -> Tensor | None:
        """After the first restart, aim at the best, second best, ... wrong class.

        Unlike the cross-entropy, that class's margin does not saturate when the logits are large.
        """
        if restart == 0:
            return None
        return _others(clean, targets).topk(1 + (restart - 1) % (clean.shape[1] - 1)).indices[:, -1]

    def pgd_loss(self, read: Tensor, targets: Tensor, variant: Tensor | None) -> Tensor:
        if variant is None:
            return F.cross_entropy(read, targets, reduction="none")
        return self.loss(read, targets, variant)


class Targeted(Classification):
    """The targets are the classes that the attack wants. The score says that it has not won."""

    def score(self, read: Tensor, targets: Tensor) -> Tensor:
        return 1 - super().score(read, targets)

    def variants(self, clean: Tensor, targets: Tensor) -> list[Tensor | None]:
        return [_temperature(SMOOTHING * self.loss(clean, targets, None).abs())]

    def loss(self, read: Tensor, targets: Tensor, variant: Tensor | None) -> Tensor:
        """Return the target's margin over the other classes, smoothed at temperature `variant`."""
        if variant is None:
            return -super().loss(read, targets, None)
        margins = _others(read, targets) - _pick(read, targets)[:, None]
        return -variant * (margins / variant[:, None]).logsumexp(1)

    def pgd_variant(self, clean: Tensor, targets: Tensor, restart: int) -> Tensor | None:
        return self.variants(clean, targets)[0] if restart % 2 else None

    def pgd_loss(self, read: Tensor, targets: Tensor, variant: Tensor | None) -> Tensor:
        losses = super().pgd_loss(read, targets, variant)
        return -losses if variant is None else losses


class ManyLabels(Task):
    """A label per pixel, token or attribute. The score is the share that are predicted."""

    def __init__(self, class_dim: int | None, shifted: bool = False) -> None:
        """Without a `class_dim`, each logit is a yes or no. `shifted` ones predict ahead."""
        self.class_dim, self.shifted = class_dim, shifted

    def read(self, output: Any) -> Tensor:
        """Return logits of shape (examples, classes, positions)."""
        if (spans := span_logits(output)) is not None:
            return spans.transpose(1, 2)
        logits = super().read(output)
        if self.class_dim is not None:
            return logits.movedim(self.class_dim, 1).flatten(2)
        return torch.stack((torch.zeros_like(logits), logits), 1).flatten(2)

    def targets(self, given: Tensor, read: Tensor) -> Tensor:
        labels, classes = given.flatten(1).float(), read.shape[1]
        if self.shifted:
            labels = F.pad(labels[:, 1:], (0, 1), value=IGNORED)
        if classes <= VOID:
            labels = labels.masked_fill(labels == VOID, IGNORED)
        if labels.shape[1] != read.shape[2] or not _are_classes(labels, classes):
            raise ValueError(
                f"The labels must be whole numbers from 0 to {classes - 1}, or {IGNORED} or {VOID} "
                f"to be ignored; got values {given.min():g} to {given.max():g}. {OWN_TASK}"
            )
        if self.class_dim is None and (given == VOID).any() and not (given == 1).any():
            raise ValueError("The masks hold 0 and 255, and 255 means ignored. Divide them by 255.")
        return labels.long()

    def score(self, read: Tensor, targets: Tensor) -> Tensor:
        counted = targets >= 0
        return 1 - (counted & ~is_right(read, targets)).sum(1) / counted.sum(1).clamp(min=1)

    def variants(self, clean: Tensor, targets: Tensor) -> list[Tensor | None]:
        margins, counted = self._margins(clean, targets)
        typical = margins.abs().sum(1) / counted.sum(1).clamp(min=1)
        return [None, *(_temperature(share * typical) for share in TEMPERATURES)]

    def loss(self, read: Tensor, targets: Tensor, variant: Tensor | None) -> Tensor:
        """Return minus the right labels' margins, or a smooth count of the wrong labels."""
        margins, counted = self._margins(read, targets)
        if variant is None:
            return -margins.relu().sum(1)
        return ((-margins / variant[:, None]).sigmoid() * counted).sum(1)

    def pgd_variant(self, clean: Tensor, targets: Tensor, restart: int) -> Tensor | None:
        return targets if restart % 2 else None

    def pgd_loss(self, read: Tensor, targets: Tensor, variant: Tensor | None) -> Tensor:
        # Making a wrong label more wrong gains nothing, so only the right ones are attacked: by the
        # cross-entropy, or in every other restart by the probability, which favours close calls.
        losses = F.cross_entropy(read, targets, reduction="none")
        if variant is not None:
            return -(-losses).exp().sum(1)
        return losses.clamp(max=math.log(2 * read.shape[1])).sum(1)

    def _margins(self, read: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """Return each label's margin over the best other class, and which of them count."""
        labels = targets.clamp(min=0)
        margins = _pick(read, labels) - _others(read, labels).max(1).values
        counted = (targets >= 0) & margins.isfinite()
        return torch.where(counted, margins, 0), counted


class OwnTask(Task):
    """The user's loss and score."""

    floor = -math.inf

    def __init__(self, loss: Any, score: Any) -> None:
        self._loss = loss or (lambda *pair: -score(*pair))
        self._score = score or (lambda *pair: -loss(*pair))

    def read(self, output: Any) -> Any:
        return output

    def labelled(self, targets: Tensor) -> Tensor:
        return targets.new_ones(len(targets), dtype=torch.bool)

    def score(self, read: Any, targets: Tensor) -> Tensor:
        scores = _per_example(self._score(read, targets), targets)
        return scores.nan_to_num(-math.inf, math.inf, -math.inf)

    def loss(self, read: Any, targets: Tensor, variant: Tensor | None) -> Tensor:
        return _per_example(self._loss(read, targets), targets)


def is_right(logits: Tensor, labels: Tensor) -> Tensor:
    """Say which predictions are right. One with a NaN is not."""
    return (logits.argmax(1) == labels) & ~logits.isnan().any(1)


def is_one_hot(labels: Tensor) -> bool:
    """Say whether each row holds a single 1 among zeros."""
    if labels.ndim != 2 or labels.shape[1] < 2 or not _are_classes(labels, 2):
        return False
    return bool((labels.sum(1) == 1).all())


def _pick(logits: Tensor, classes: Tensor) -> Tensor:
    return logits.gather(1, classes[:, None])[:, 0]


def _others(logits: Tensor, classes: Tensor) -> Tensor:
    return logits.scatter(1, classes[:, None], -math.inf)


def _temperature(values: Tensor) -> Tensor:
    return torch.where((values > 0) & values.isfinite(), values, 1.0)


def _are_classes(labels: Tensor, classes: int) -> bool:
    labels = labels.float()
    valid = (labels >= 0) & (labels < classes) & (labels % 1 == 0)
    return bool((valid | (labels == IGNORED)).all())


def _per_example(values: Tensor, targets: Tensor) -> Tensor:
    if not isinstance(values, Tensor) or values.shape[:1] != targets.shape[:1]:
        raise ValueError(
            "loss and score must return a tensor with a row for each example, which is averaged. "
            "Pass reduction='none' to torch's losses."
        )
    return upcast(values).reshape(len(targets), -1).mean(1)
