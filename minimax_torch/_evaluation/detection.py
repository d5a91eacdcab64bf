"""What the model and a batch show: the kind of task, a final sigmoid, and randomness."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._model.calls import Examples
from .._model.outputs import span_logits, tensor_of
from .._torch_internals import ends_in_sigmoid, uncompiled
from . import tasks
from .search import ROUNDING

REPEATS = 2  # further passes over the first batch, which look for randomness
# Another entry of a tuple is clearly better than the first: by this much, on more than a few.
CLEARLY_BETTER, FEW = 0.3, 8


def detect_task(
    batch: Examples, output: Any, multilabel: bool | None, next_token: bool
) -> tasks.Task:
    """Tell the task from the shapes of the model's output and of the targets."""
    if span_logits(output) is not None:
        return tasks.ManyLabels(1)
    found, targets = tensor_of(output), batch.targets
    shape, wanted = tuple(found.shape), tuple(targets.shape)
    tokens = {"input_ids", "inputs_embeds", "attention_mask"} & batch.call.arguments.keys()
    one_hot = tasks.is_one_hot(targets) if multilabel is None else not multilabel
    task: tasks.Task
    if found.ndim <= 2 and (targets.numel() == len(targets) or one_hot):
        task = tasks.Classification(one_hot=targets.numel() > len(targets))
        _check_first_entry(output, found, targets.argmax(1) if task.one_hot else targets.flatten())
    elif found.numel() == targets.numel() and found.squeeze().shape == targets.squeeze().shape:
        task = tasks.ManyLabels(None)
    elif wanted == shape[:-1] and tokens:  # even with as many tokens as classes
        task = tasks.ManyLabels(-1, shifted=next_token)
    elif wanted in (shape[:1] + shape[2:], (shape[0], 1, *shape[2:])):
        task = tasks.ManyLabels(1)
    elif wanted == shape[:-1]:
        task = tasks.ManyLabels(-1)
    else:
        which = "Logits (the tuple's first entry)" if isinstance(output, tuple) else "Outputs"
        raise ValueError(
            f"{which} of shape {shape} do not fit labels of shape {wanted}. {tasks.OWN_TASK}"
        )
    return task


def detect_sigmoid(batch: Examples, task: tasks.Task, output: Any) -> bool | None:
    """Say whether the outputs are a sigmoid's; None if only their range suggests it."""
    if span_logits(output) is not None or not in_unit_interval(tensor_of(output)):
        return False
    point = batch.inputs.clone().requires_grad_(batch.inputs.is_floating_point())
    with uncompiled():  # a compiled graph is a single node
        found = ends_in_sigmoid(tensor_of(batch(point)))
    # Between several classes, a sigmoid changes no decision.
    return found if is_yes_or_no(task, output) else bool(found)


def is_yes_or_no(task: tasks.Task, output: Any) -> bool:
    """Say whether each output is a decision of its own, and not one of several classes."""
    if isinstance(task, tasks.ManyLabels):
        return task.class_dim is None
    return tensor_of(output)[0].numel() == 1


def is_random(batch: Examples, task: tasks.Task, output: Any) -> bool:
    """Say whether the model gives other outputs than this one for the same inputs."""

    def values(output: Any) -> Tensor:
        read = task.read(output)
        found = task.loss(read, batch.targets, None) if isinstance(task, tasks.OwnTask) else read
        return found.nan_to_num(0, 0, 0)

    with torch.no_grad():
        first = values(output)
        changes = ((values(batch(batch.inputs)) - first).abs().max() for _ in range(REPEATS))
        return any(change > ROUNDING * first.abs().max() for change in changes)


def like_probabilities(outputs: Tensor) -> bool:
    """Say whether each row is one probability, or a distribution over the classes."""
    rows = outputs.reshape(len(outputs), -1).float()
    sums_to_one = rows.shape[1] == 1 or bool(((rows.sum(1) - 1).abs() < 1e-2).all())
    return in_unit_interval(rows) and sums_to_one


def in_unit_interval(values: Tensor) -> bool:
    """Say whether all values could be probabilities."""
    return bool(((values >= 0) & (values <= 1)).all())


def _check_first_entry(output: Any, first: Tensor, labels: Tensor) -> None:
    """Refuse a tuple like (features, logits), whose first entry would be taken for the logits."""
    if not isinstance(output, (tuple, list)) or hasattr(output, "logits") or first.ndim != 2:
        return

    def accuracy(logits: Tensor) -> float:
        predictions = logits.argmax(1) if logits.shape[1] > 1 else logits[:, 0] > 0
        return float((predictions == labels).float().mean())

    for number, entry in enumerate(output):
        if isinstance(entry, Tensor) and entry.ndim == 2 and len(entry) == len(first):
            gain = accuracy(entry) - accuracy(first)
            # Features are mostly wider than logits. A few examples cannot show more than that.
            narrower = labels.max() < max(2, entry.shape[1]) < first.shape[1]
            if (narrower and gain > 0) or (len(first) > FEW and gain > CLEARLY_BETTER):
                raise ValueError(
                    f"The model returns a tuple whose entry {number} fits the labels better than "
                    "the first, which is taken for the logits. Return the logits first, or a dict "
                    "with a 'logits' entry."
                )
