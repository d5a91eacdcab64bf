"""What the first batch shows: the kind of task, a final sigmoid, and randomness."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._model.batches import Examples
from .._model.outputs import tensor_of
from .._tensors import upcast
from .._torch_internals import is_sigmoid_output, uncompiled
from . import tasks
from .search import ROUNDING

REPEATS = 2  # further passes over the first batch, which look for randomness
FAR, SATURATED = 1e3, 1e-3  # inputs this far out bring a sigmoid this close to 0 or 1
# Another entry of a tuple is clearly better than the first: by this much, on more than a few.
CLEARLY_BETTER, FEW = 0.3, 8


def detect_task(batch: Examples, output: Any) -> tasks.Task:
    """Tell the task from the shapes of the model's output and of the targets."""
    if tasks.has_spans(output):
        return tasks.ManyLabels(1)
    found, targets = tensor_of(output), batch.targets
    shape, wanted = tuple(found.shape), tuple(targets.shape)
    tokens = batch.source in ("input_ids", "inputs_embeds") or "attention_mask" in batch.arguments
    task: tasks.Task
    if found.ndim <= 2 and (targets.numel() == len(targets) or tasks.is_one_hot(targets)):
        task = tasks.Classification(one_hot=targets.numel() > len(targets))
        _check_first_entry(output, found, targets.argmax(1) if task.one_hot else targets.flatten())
    elif found.numel() == targets.numel() and found.squeeze().shape == targets.squeeze().shape:
        task = tasks.ManyLabels(None)
    elif wanted == shape[:-1] and tokens:  # even with as many tokens as classes
        task = tasks.ManyLabels(-1, shifted=batch.adapter.predicts_next_token)
    elif wanted in (shape[:1] + shape[2:], (shape[0], 1, *shape[2:])):
        task = tasks.ManyLabels(1)
    elif wanted == shape[:-1]:
        task = tasks.ManyLabels(-1)
    else:
        which = "Logits (the tuple's first entry)" if isinstance(output, tuple) else "Outputs"
        raise ValueError(
            f"{which} of shape {shape} do not fit labels of shape {wanted}. {tasks.OWN_TASK}"
        )
    task.sigmoid = _in_unit_interval(found) and _ends_in_sigmoid(batch)
    return task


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
    return _in_unit_interval(rows) and sums_to_one


def _in_unit_interval(values: Tensor) -> bool:
    return bool(((values >= 0) & (values <= 1)).all())


def _ends_in_sigmoid(batch: Examples) -> bool:
    with uncompiled():  # a compiled graph is a single node
        output = tensor_of(batch(batch.inputs.clone().requires_grad_()))
    if is_sigmoid_output(output):
        return True
    if output[0].numel() > 1 and like_probabilities(output.movedim(1, -1).flatten(0, -2)):
        return False  # a softmax
    # The graph may be cut, or the sigmoid written by hand. Far from the data, a sigmoid saturates
    # at 0 or 1, whereas logits pass them.
    noise = torch.randn(batch.inputs.shape, generator=torch.Generator("cpu"), device="cpu")
    with torch.no_grad():
        shift = FAR * noise.to(batch.inputs)
        far = upcast(torch.cat([tensor_of(batch(batch.inputs + s)) for s in (shift, -shift)]))
    return _in_unit_interval(far) and bool(
        ((far < SATURATED) & (far > 0)).any() | (far > 1 - SATURATED).any()
    )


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
