"""What an attack ascends and what it is judged by, for each kind of output and target."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._tensors import upcast
from .classifier import logits_of, tensor_of

PerExample = Callable[[Any, Tensor], Tensor]
IGNORED = (-100, 255)  # labels of pixels and tokens that do not count
OWN_TASK = "For another task, such as regression, pass `loss` and `score`."


class Task:
    """The base of the kinds of task. `read` prepares the model's output for the other methods."""

    floor = 0.0  # a score this low needs no further attack
    sigmoid = False  # whether the model ends in one

    def targets(self, given: Tensor, read: Any) -> Tensor:
        """Check a batch's targets, and return them in the form that the other methods take."""
        return given

    def read(self, output: Any) -> Any:
        """Return the logits."""
        logits = upcast(tensor_of(output))
        return logits.logit(torch.finfo(logits.dtype).eps) if self.sigmoid else logits

    def score(self, read: Any, targets: Tensor) -> Tensor:
        """Return each example's score; higher is better."""
        raise NotImplementedError

    def aim(self, clean: Any, targets: Tensor, restart: int) -> Tensor | None:
        """Return what a restart pushes each example towards, if it has an aim."""
        return None

    def loss(self, read: Any, targets: Tensor, aim: Tensor | None) -> Tensor:
        """Return each example's loss, which the attack ascends."""
        raise NotImplementedError


class Classification(Task):
    """One label per example. The score says whether it is predicted."""

    def __init__(self, one_hot: bool) -> None:
        self.one_hot = one_hot

    def read(self, output: Any) -> Tensor:
        return logits_of(super().read(output))

    def targets(self, given: Tensor, read: Tensor) -> Tensor:
        labels, classes = given, read.shape[1]
        if self.one_hot and _is_one_hot(given):
            return given.argmax(1)
        labels = labels[:, 0] if labels.shape[1:] == (1,) else labels
        if labels.shape != read.shape[:1] or not _are_classes(labels, classes):
            raise ValueError(
                f"Each example needs one whole-number label from 0 to {classes - 1}; got shape "
                f"{tuple(given.shape)} and values {given.min():g} to {given.max():g}. {OWN_TASK}"
            )
        return labels.long()

    def score(self, read: Tensor, targets: Tensor) -> Tensor:
        return is_right(read, targets).float()

    def aim(self, clean: Tensor, targets: Tensor, restart: int) -> Tensor | None:
        """After the first restart, aim at the best, second best, ... wrong class.

        Unlike the cross-entropy, that class's lead does not saturate when the logits are large.
        """
        if restart == 0:
            return None
        wrong = clean.scatter(1, targets[:, None], -math.inf)
        return wrong.topk(1 + (restart - 1) % (clean.shape[1] - 1)).indices[:, -1]

    def loss(self, read: Tensor, targets: Tensor, aim: Tensor | None) -> Tensor:
        if aim is None:
            return F.cross_entropy(read, targets, reduction="none")
        return (read.gather(1, aim[:, None]) - read.gather(1, targets[:, None]))[:, 0]


class ManyLabels(Task):
    """A label per pixel, token or attribute. The score is the share that are predicted."""

    def __init__(self, class_dim: int | None) -> None:
        """Without a `class_dim`, each logit stands for one yes or no."""
        self.class_dim = class_dim

    def read(self, output: Any) -> Tensor:
        """Return logits of shape (examples, classes, positions)."""
        logits = super().read(output)
        if self.class_dim is not None:
            return logits.movedim(self.class_dim, 1).flatten(2)
        return torch.stack((torch.zeros_like(logits), logits), 1).flatten(2)

    def targets(self, given: Tensor, read: Tensor) -> Tensor:
        labels, classes = given.flatten(1).float(), read.shape[1]
        for ignored in (label for label in IGNORED if not 0 <= label < classes):
            labels = labels.masked_fill(labels == ignored, IGNORED[0])
        counted = labels != IGNORED[0]
        if labels.shape[1] != read.shape[2] or not _are_classes(labels * counted, classes):
            raise ValueError(
                f"The labels must be whole numbers from 0 to {classes - 1}, or {IGNORED} to be "
                f"ignored; got values {given.min():g} to {given.max():g}. {OWN_TASK}"
            )
        if self.class_dim is None and (given == 255).any() and not (given == 1).any():
            raise ValueError("The masks hold 0 and 255, and 255 means ignored. Divide them by 255.")
        return labels.long()

    def score(self, read: Tensor, targets: Tensor) -> Tensor:
        counted = targets >= 0
        return 1 - (counted & ~is_right(read, targets)).sum(1) / counted.sum(1).clamp(min=1)

    def aim(self, clean: Tensor, targets: Tensor, restart: int) -> Tensor | None:
        return targets if restart % 2 else None

    def loss(self, read: Tensor, targets: Tensor, aim: Tensor | None) -> Tensor:
        # Making a wrong label more wrong gains nothing, so only the right ones are attacked: by the
        # cross-entropy, or in every other restart by the probability, which favours close calls.
        losses = F.cross_entropy(read, targets, reduction="none")
        if aim is not None:
            return -(-losses).exp().sum(1)
        return losses.clamp(max=math.log(2 * read.shape[1])).sum(1)


class OwnTask(Task):
    """The user's loss and score."""

    floor = -math.inf

    def __init__(self, loss: PerExample, score: PerExample) -> None:
        self._loss, self._score = loss, score

    def read(self, output: Any) -> Any:
        return output

    def score(self, read: Any, targets: Tensor) -> Tensor:
        scores = _per_example(self._score(read, targets), targets)
        return scores.nan_to_num(-math.inf, math.inf, -math.inf)

    def loss(self, read: Any, targets: Tensor, aim: Tensor | None) -> Tensor:
        return _per_example(self._loss(read, targets), targets)


def recognize(output: Any, targets: Tensor) -> Task:
    """Tell the task from the first batch. `output` must have its graph, to show a final sigmoid."""
    found = tensor_of(output)
    shape, wanted = tuple(found.shape), tuple(targets.shape)
    task: Task
    if found.ndim <= 2 and (targets.numel() == len(targets) or _is_one_hot(targets)):
        task = Classification(one_hot=targets.numel() > len(targets))
    elif found.numel() == targets.numel() and found.squeeze().shape == targets.squeeze().shape:
        task = ManyLabels(None)
    elif wanted in (shape[:1] + shape[2:], (shape[0], 1, *shape[2:])):
        task = ManyLabels(1)
    elif wanted == shape[:-1]:
        task = ManyLabels(-1)
    else:
        raise ValueError(
            f"Outputs of shape {shape} do not fit labels of shape {wanted}. {OWN_TASK}"
        )
    task.sigmoid = _ends_in_sigmoid(found)
    return task


def is_right(logits: Tensor, labels: Tensor) -> Tensor:
    """Say which predictions are right. One with a NaN is not."""
    return (logits.argmax(1) == labels) & ~logits.isnan().any(1)


def _are_classes(labels: Tensor, classes: int) -> bool:
    labels = labels.float()
    return bool(((labels >= 0) & (labels < classes) & (labels % 1 == 0)).all())


def _is_one_hot(labels: Tensor) -> bool:
    rows = labels.ndim == 2 and labels.shape[1] > 1
    return rows and _are_classes(labels, 2) and bool((labels.sum(1) == 1).all())


def _ends_in_sigmoid(output: Tensor) -> bool:
    node = output.grad_fn
    reshapes = (
        "View",
        "UnsafeView",
        "Reshape",
        "Squeeze",
        "Unsqueeze",
        "Select",
        "ToCopy",
        "Clone",
    )
    while node is not None and node.name().startswith(reshapes):
        node = node.next_functions[0][0]
    return node is not None and node.name().startswith("Sigmoid")


def _per_example(values: Tensor, targets: Tensor) -> Tensor:
    if not isinstance(values, Tensor) or values.shape[:1] != targets.shape[:1]:
        raise ValueError(
            "loss and score must return a tensor with a row for each example, which is averaged. "
            "Pass reduction='none' to torch's losses."
        )
    return upcast(values).reshape(len(targets), -1).mean(1)
