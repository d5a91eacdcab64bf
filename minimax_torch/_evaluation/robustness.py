"""Clean and robust accuracy, with warnings for the usual ways in which they mislead."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from .. import _checks
from .._adversary.base import adversary_of
from .._adversary.perturbation import Perturbation
from . import pgd
from .classifier import logits_of, under_attack

BATCH_SIZE = 250
KEPT_EXAMPLES = 8


@dataclass(frozen=True)
class Evaluation:
    """What `evaluate` measured. Tensors are on the CPU.

    Attributes:
        clean_accuracy: The fraction of examples classified rightly.
        robust_accuracy: The fraction that is also right at every iterate of every restart.
        labels: Each example's label.
        clean: Whether each example is classified rightly.
        robust: Whether each example survived.
        examples: The first few inputs, and the same inputs under attack.
    """

    clean_accuracy: float
    robust_accuracy: float
    labels: Tensor = field(repr=False)
    clean: Tensor = field(repr=False)
    robust: Tensor = field(repr=False)
    examples: tuple[Tensor, Tensor] = field(repr=False)

    @property
    def robust_by_class(self) -> dict[int, float]:
        """The robust accuracy of each class that occurs."""
        return by_class(self.robust, self.labels)


def evaluate(
    model: nn.Module,
    data: tuple[Tensor, Tensor] | Dataset | Iterable[Any],
    attack: Perturbation,
    *,
    steps: int = 40,
    restarts: int = 2,
    seed: int = 0,
) -> Evaluation:
    """Measure a classifier's accuracy under a multi-step, multi-restart PGD attack.

    The model runs in eval mode and is left as it was. The result is an upper bound on true robust
    accuracy: a stronger attack may find more.

    Args:
        model: Returns logits, or a dict with a ``"logits"`` entry.
        data: ``(inputs, labels)``, or a dataset or loader whose items begin with those two.
        attack: Gives the norm, eps and bounds. Its stored perturbations are not used.
        steps: Steps in each restart.
        restarts: Attacks from fresh random starts, on different losses.
        seed: Seeds those starts.
    """
    steps, restarts = _checks.count("steps", steps), _checks.count("restarts", restarts)
    threat = adversary_of(attack).threat
    generator = torch.Generator("cpu").manual_seed(seed)
    examples: list[tuple[Tensor, Tensor]] = []
    rows, probabilities = [], True
    with under_attack(model):
        for inputs, labels in _batches(model, data):
            batch = threat.batch(inputs)
            if batch.overshoot() > 0:
                raise batch.bounds_error()
            logits = logits_of(model(inputs.clone())).detach()
            if (
                labels.shape != logits.shape[:1]
                or labels.min() < 0
                or labels.max() >= logits.shape[1]
            ):
                raise ValueError(
                    f"Each example needs one label from 0 to {logits.shape[1] - 1}; got shape "
                    f"{tuple(labels.shape)} and values {labels.min()} to {labels.max()}."
                )
            probabilities &= bool((logits >= 0).all() and ((logits.sum(1) - 1).abs() < 1e-2).all())
            clean = pgd.is_right(logits, labels)
            robust, flat, perturbed = clean.clone(), clean & (not threat.idle), inputs.clone()
            for restart in range(0 if threat.idle else restarts):
                alive = robust.nonzero()[:, 0]
                if len(alive):
                    targets = pgd.rivals(logits[alive], labels[alive], restart)
                    found = pgd.run(
                        model, threat, inputs[alive], labels[alive], targets, steps, generator
                    )
                    robust[alive], perturbed[alive] = found[:2]
                    flat[alive] &= found[2]
            rows.append([t.cpu() for t in (labels, logits.argmax(1), clean, robust, flat)])
            if sum(len(shown) for shown, _ in examples) < KEPT_EXAMPLES:
                examples.append((inputs.cpu(), perturbed.cpu()))
    if not rows:
        raise ValueError("There are no examples to evaluate.")
    labels, predictions, clean, robust, flat = map(torch.cat, zip(*rows, strict=True))
    _warn_if_misleading(labels, predictions, int(flat.sum()), probabilities)
    alike = [pair for pair in examples if pair[0].shape[1:] == examples[0][0].shape[1:]]
    shown, attacked = (torch.cat(side)[:KEPT_EXAMPLES] for side in zip(*alike, strict=True))
    return Evaluation(fraction(clean), fraction(robust), labels, clean, robust, (shown, attacked))


def fraction(flags: Tensor) -> float:
    """Return the share of true entries."""
    return int(flags.sum()) / len(flags)


def by_class(flags: Tensor, labels: Tensor) -> dict[int, float]:
    """Return the share of true entries in each class that occurs."""
    return {label: fraction(flags[labels == label]) for label in labels.unique().tolist()}


def _batches(model: nn.Module, data: Any) -> Iterator[tuple[Tensor, Tensor]]:
    if isinstance(data, (tuple, list)) and len(data) >= 2 and isinstance(data[0], Tensor):
        if len(data[0]) != len(data[1]):
            raise ValueError(f"There are {len(data[0])} inputs but {len(data[1])} labels.")
        data = zip(data[0].split(BATCH_SIZE), data[1].split(BATCH_SIZE), strict=True)
    elif isinstance(data, Dataset):
        data = DataLoader(data, BATCH_SIZE, generator=torch.Generator("cpu"))
    like = next(itertools.chain(model.parameters(), model.buffers()), None)
    for inputs, labels, *_ in data:
        if not inputs.is_floating_point():
            raise TypeError(
                f"Inputs must be floating-point, got {inputs.dtype}. Divide images by 255."
            )
        device = inputs.device if like is None else like.device
        if len(inputs):  # the copies make tensors from inference mode fit for autograd
            yield inputs.detach().to(device, copy=True), labels.to(device, torch.long, copy=True)


def _warn_if_misleading(
    labels: Tensor, predictions: Tensor, flat: int, probabilities: bool
) -> None:
    messages = []
    if probabilities:
        messages.append(
            "The model seems to return probabilities, which weakens the attack and overstates "
            "robustness. Remove the final softmax and return logits."
        )
    if flat:
        messages.append(
            f"The input gradient is zero for {flat} of {len(labels)} examples, so the attack "
            "cannot move and robustness may be overstated. Remove rounding, detach or saturation."
        )
    if len(labels) >= 10 and len(predictions.unique()) == 1 < len(labels.unique()):
        messages.append(
            f"The model has collapsed: it predicts class {int(predictions[0])} for every example. "
            "Lower lr or eps, or ramp eps up."
        )
    for message in messages:
        warnings.warn(message, RuntimeWarning, stacklevel=3)
