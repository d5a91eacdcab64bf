"""`certify`: the lower bound on robust accuracy that goes with `evaluate`'s upper one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

from torch import Tensor, nn

from .._adversary.perturbation import Perturbation
from .._evaluation.results import fraction
from .._evaluation.robustness import Data
from .margins import margin_bounds


@dataclass(frozen=True)
class Certification:
    """The result of `certify`. Tensors are on the CPU, with a row for each labelled example.

    Attributes:
        clean_accuracy: The share of the examples that are classified rightly.
        certified_accuracy: The mean of `certified`.
        certified: Whether it is proved that no point of the threat model changes the right answer.
        abstained: Whether a `Smoothed` model's votes showed no majority when they ended.
        failure_probability: The chance that one example's certificate is false: 0 for bounds.
        timed_out: Whether `max_seconds` left some examples without all methods tried.

    Examples:
        >>> import torch
        >>> data = torch.tensor([[2.0, 0.0], [0.0, 0.1]]), torch.tensor([0, 1])
        >>> certify(nn.Identity(), data, Perturbation("linf", 0.1)).certified
        tensor([ True, False])
    """

    clean_accuracy: float
    certified_accuracy: float
    certified: Tensor = field(repr=False)
    abstained: Tensor = field(repr=False)
    failure_probability: float = 0.0
    timed_out: bool = False


def certify(
    model: nn.Module,
    data: Data,
    attack: Perturbation,
    *,
    mask: Tensor | Callable[[Tensor], Tensor] | None = None,
    max_seconds: float | None = None,
    optimize: bool = True,
    seed: int = 0,
    progress: bool = True,
) -> Certification:
    """Prove, for each example, that no point of the threat model is misclassified.

    It tries interval bounds, then CROWN and alpha-CROWN on what those leave and a quick attack does
    not break. A `Smoothed` model is certified by its votes. The result is a lower bound on true
    robust accuracy. The model runs in eval mode and is left as it was.

    Args:
        model: A classifier. A `ValueError` names an operation that has no bounds.
        data: As for `evaluate`.
        attack: Gives the threat model.
        mask: As for `evaluate`.
        max_seconds: The most time for proofs, by the clock. What is left then is not certified.
        optimize: False leaves alpha-CROWN out, which takes most of the time.
        seed: Seeds the attack, and a smoothed model's noise.
        progress: Shows a bar on a terminal, once it has taken a few seconds.

    Examples:
        >>> import torch
        >>> model = nn.Sequential(nn.Linear(4, 8), nn.ReLU(), nn.Linear(8, 3))
        >>> inputs = torch.rand(1, 4)
        >>> data = inputs, model(inputs).argmax(1)
        >>> certify(model, data, Perturbation("linf", 0.0)).certified_accuracy
        1.0
    """
    bounds = margin_bounds(
        model,
        data,
        attack,
        mask=mask,
        max_seconds=max_seconds,
        seed=seed,
        progress=progress,
        optimize=optimize,
    )
    certified = (bounds.lower[0] > 0).all(1)
    return Certification(
        fraction(bounds.clean),
        fraction(certified),
        certified,
        bounds.abstained,
        bounds.failure_probability,
        bounds.timed_out,
    )
