"""Clean and robust accuracy, with warnings for the usual ways in which they mislead."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import Dataset

from .. import _checks
from .._adversary.perturbation import Perturbation
from .._adversary.threat_model import checked_mask
from . import tasks
from .classifier import under_attack
from .feeding import Fed, Feeder
from .pgd import PGD
from .tally import Tally
from .walks import Rule, Rules


@dataclass(frozen=True)
class Evaluation:
    """What `evaluate` measured. Tensors are on the CPU, and have a row for each example.

    Attributes:
        clean_accuracy: The mean of `clean`.
        robust_accuracy: The mean of `robust`.
        labels: Each example's label or targets. Empty if their shape differs between batches.
        clean: Whether each example is classified rightly. With many labels each, the share that
            are right; with a `score`, that score.
        robust: The same at the example's worst point, the clean input included.
        examples: The first few inputs, and the same inputs under attack.
        adversarial: With ``keep=True``, each example's worst point. Inputs that differ in shape
            between batches are padded with zeros.

    Examples:
        >>> data = torch.tensor([[2.0, 0.0], [0.0, 0.1]]), torch.tensor([0, 1])
        >>> evaluate(nn.Identity(), data, Perturbation("linf", 0.1)).robust
        tensor([ True, False])
    """

    clean_accuracy: float
    robust_accuracy: float
    labels: Tensor = field(repr=False)
    clean: Tensor = field(repr=False)
    robust: Tensor = field(repr=False)
    examples: tuple[Tensor, Tensor] = field(repr=False)
    adversarial: Tensor | None = field(default=None, repr=False)

    @property
    def robust_by_class(self) -> dict[int, float]:
        """The robust accuracy of each class that occurs."""
        if self.labels.shape != self.robust.shape or self.labels.is_floating_point():
            raise ValueError("robust_by_class needs one class label for each example.")
        return by_class(self.robust, self.labels)


def evaluate(
    model: nn.Module,
    data: tuple[Tensor, ...] | Mapping[str, Tensor] | Dataset | Iterable[Any],
    attack: Perturbation,
    *,
    steps: int = 40,
    restarts: int = 2,
    seed: int = 0,
    mask: Tensor | Callable[[Tensor], Tensor] | None = None,
    constraint: Rule | None = None,
    equality: Rule | None = None,
    loss: tasks.PerExample | None = None,
    score: tasks.PerExample | None = None,
    keep: bool = False,
) -> Evaluation:
    """Measure a model under a multi-step, multi-restart PGD attack.

    The model runs in eval mode and is left as it was. The result is an upper bound on true robust
    accuracy: a stronger attack may find more. Classification, a single logit or sigmoid,
    multi-label and segmentation are told apart by shape; anything else needs `loss` and `score`.

    Args:
        model: Returns logits, or a dict with a ``"logits"`` entry.
        data: ``(inputs, labels, further inputs ...)`` or a dict of tensors; or a dataset or
            loader of such items. Further inputs go to the model unchanged.
        attack: Gives the norm, eps and bounds. Its stored perturbations are not used.
        steps: Steps in each restart.
        restarts: Attacks from fresh random starts, on different losses.
        seed: Seeds those starts.
        mask: Entries where it is false do not move. It broadcasts against all inputs together, or
            is a function of a batch of them.
        constraint: ``fn(inputs, perturbed)`` gives a row for each example, wanted ``<= 0``. The
            attack keeps to it, and only points that obey it up to rounding count.
        equality: The same, wanted ``== 0``.
        loss: ``fn(output, targets)`` gives a row for each example, which the attack raises.
        score: The same for what is reported; higher is better. Each defaults to minus the other.
        keep: Returns every example's worst point, in ``result.adversarial``.

    Examples:
        >>> model, inputs = nn.Linear(4, 1), torch.rand(16, 4)
        >>> data, attack = (inputs, model(inputs).detach()), Perturbation("linf", 0.1)
        >>> result = evaluate(model, data, attack, loss=nn.L1Loss(reduction="none"))
        >>> result.robust_accuracy < result.clean_accuracy
        True
    """
    if not isinstance(model, nn.Module):
        raise TypeError(
            f"model must be an nn.Module, got {type(model).__name__}. Wrap it in one that holds "
            "its layers, so that they can be put in eval mode."
        )
    if not isinstance(attack, Perturbation):
        raise TypeError(f"attack must be one Perturbation, got {type(attack).__name__}.")
    settings = (
        attack.threat_model,
        Rules(constraint, equality),
        _checks.count("steps", steps),
        _checks.count("restarts", restarts),
        torch.Generator("cpu").manual_seed(seed),
    )
    tally, pgd = Tally(keep), None
    with under_attack(model):
        for fed in Feeder(model).batches(data):
            if mask is not None:
                fed = dataclasses.replace(fed, mask=_mask_for(fed, mask, tally.count))
            pgd = pgd or PGD(_task(fed, loss, score), *settings)
            tally.add(fed, pgd)
    if pgd is None:
        raise ValueError("There are no examples to evaluate.")
    for message in tally.doubts(pgd.task):
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    clean, robust = tally.scores(pgd.task)
    return Evaluation(
        fraction(clean),
        fraction(robust),
        tally.labels(),
        clean,
        robust,
        tally.examples(),
        tally.adversarial(),
    )


def fraction(flags: Tensor) -> float:
    """Return the share of true entries, or the mean of scores."""
    return float(flags.double().sum()) / len(flags)


def by_class(flags: Tensor, labels: Tensor) -> dict[int, float]:
    """Return the share of true entries in each class that occurs."""
    return {label: fraction(flags[labels == label]) for label in labels.unique().tolist()}


def _task(fed: Fed, loss: Any, score: Any) -> tasks.Task:
    if loss is None and score is None:
        first = fed.inputs.clone().requires_grad_()
        return tasks.recognize(fed(first), fed.targets)
    return tasks.OwnTask(
        loss or (lambda *pair: -score(*pair)), score or (lambda *pair: -loss(*pair))
    )


def _mask_for(fed: Fed, mask: Any, done: int) -> Tensor:
    if callable(mask):
        mask = mask(fed.inputs)
    elif getattr(mask, "ndim", 0) == fed.inputs.ndim and len(mask) > 1:
        mask = mask[done : done + len(fed.inputs)]
    mask = checked_mask(mask, fed.inputs)
    return mask if fed.mask is None else mask & fed.mask
