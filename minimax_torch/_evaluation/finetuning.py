"""Guards against a fine-tuning run that ends as a constant prediction.

A ramp of eps lets a pretrained model learn the task before it meets the attack. But a model that is
robust already loses robustness to the ramp's clean steps (arXiv 2509.23325). Accuracy cannot tell
the two apart under a new head, so the test is how far the attack moves the logits.
"""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._adversary.perturbation import Perturbation
from .._model.batches import BatchAdapter
from .._model.calls import Examples, OnRows
from .._model.modes import under_attack
from .._model.outputs import tensor_of
from .._tensors import upcast
from .results import by_class
from .robustness import Data, evaluate

RAMP = (0.25, 0.75)
# A model is robust already if the attack's pull is less. docs/adversaries.md has typical values.
ROBUST_PULL = 0.4
SAMPLE, PGD_STEPS = 64, 3  # of the measurement
CHANCE_MARGIN = 1.1  # a balanced accuracy within this factor of chance counts as a constant's


@dataclasses.dataclass(frozen=True)
class RampChoice:
    """The ramp for a pretrained model, and the measurement behind it.

    Attributes:
        pull: The share of the way from the clean logits to their mean over the examples, which is a
            constant prediction, that the attack moves them. NaN if it could not be measured.
    """

    pull: float

    @property
    def ramp(self) -> tuple[float, float] | None:
        """The value for ``Perturbation.ramp``."""
        return None if self.pull < ROBUST_PULL else RAMP

    def __str__(self) -> str:
        found = (
            f"the attack pulls the pretrained model's logits {self.pull:.0%} of the way to a "
            f"constant prediction, and under {ROBUST_PULL:.0%} counts as robust already"
        )
        if math.isnan(self.pull):
            found = "whether the pretrained model is robust already could not be measured"
        if self.ramp is None:
            return f"No ramp of eps: {found}."
        return f"Eps is 0 until {RAMP[0]:.0%} of the run, and full from {RAMP[1]:.0%}: {found}."


def choose_ramp(
    model: nn.Module, data: Data, attack: Perturbation, *, at: nn.Module | None = None
) -> RampChoice:
    """Choose the ramp of eps for fine-tuning: (0.25, 0.75), or none if the model is robust already.

    Three steps of PGD pull the logits of 64 examples toward their batch's mean. The model is robust
    already if they get less than 40% of the way. No label is used, so its head may be new. The
    result has the ``ramp`` and the measured ``pull``, and prints as a sentence.

    Args:
        model: The pretrained model. It is left as it was.
        data: Training examples in any form that `evaluate` takes, not sorted by class. Batches are
            read until there are 64.
        attack: The attack that training will use.
        at: A module whose output is attacked in place of the inputs.

    Examples:
        >>> model, data = nn.Linear(8, 2), (torch.randn(64, 8), torch.randint(2, (64,)))
        >>> [choose_ramp(model, data, Perturbation("l2", eps)).ramp for eps in (0.01, 3.0)]
        [None, (0.25, 0.75)]
    """
    if not isinstance(attack, Perturbation):
        raise TypeError(f"attack must be one Perturbation, got {type(attack).__name__}.")
    sums, left = torch.zeros(2, dtype=torch.float64, device="cpu"), SAMPLE
    adapter = BatchAdapter(model, at)
    with under_attack(model), torch.random.fork_rng(devices=[]):
        for batch in adapter.batches(data):
            adapter.clean_output(batch)
            part = batch[torch.arange(min(left, len(batch)), device=batch.rows.device)]
            sums += pull_sums(_on_rows(model, part), part.inputs, part.mask, attack)
            left -= len(part)
            if not left:
                break
    return RampChoice(float(sums[0] / sums[1]))


def _on_rows(model: nn.Module, batch: Examples) -> OnRows:
    return OnRows(model, lambda point, rows: batch[rows](point))


def pull_sums(model: OnRows, inputs: Tensor, mask: Tensor | None, attack: Perturbation) -> Tensor:
    """Return the numerator and the denominator of `RampChoice.pull` for one batch."""
    rows = torch.arange(len(inputs), device=inputs.device)
    with torch.no_grad():
        clean = upcast(tensor_of(model(inputs, rows)))
    way = clean.mean(0) - clean
    classes = 1 if way.ndim == 4 else -1  # a segmentation's are its channels
    if way.ndim > 1 and way.shape[classes] > 1:
        way = way - way.mean(classes, keepdim=True)  # a softmax ignores what all classes share

    def advance(output: Tensor, direction: Tensor) -> Tensor:
        return (upcast(output) * direction).reshape(len(direction), -1).sum(1)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # they are about robust accuracy
        result = evaluate(
            model,
            [(inputs, way, rows)],
            attack,
            mask=mask,
            loss=advance,
            steps=PGD_STEPS,
            restarts=1,
            progress=False,
        )
    moved = (result.clean - result.robust).sum()  # a score is minus the loss
    return torch.tensor([float(moved), float(way.square().sum())], device="cpu").double()


def refitted(ramp: Sequence[float] | None, planned: int, total: int) -> tuple[float, float] | None:
    """Return a ramp for a run that was resumed with more steps, so that eps does not fall back."""
    if ramp is None:
        return None
    scale = min(1.0, planned / total)
    return ramp[0] * scale, ramp[1] * scale


def is_constant(right: Tensor, labels: Tensor) -> bool:
    """Say whether predictions are no better than a constant, by the mean of the classes' recalls.

    Accuracy would not do: a useful model may have less than the most frequent class's share.
    """
    recalls = by_class(right, labels)
    return len(recalls) > 1 and sum(recalls.values()) <= CHANCE_MARGIN
