"""Lower bounds on every example's logit margins: the pass over the data behind `certify`."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from .. import _checks
from .._adversary.perturbation import Perturbation
from .._evaluation.constraints import DomainConstraints
from .._evaluation.evaluator import Evaluator
from .._evaluation.search import Search
from .._model.modes import overridden, under_attack
from .methods import Request
from .network import NotCertifiable
from .proofs import proofs_for
from .smoothing import Smoothed

__all__ = ["MarginBounds", "NotCertifiable", "margin_bounds"]


@dataclass(frozen=True)
class MarginBounds:
    """The proofs for the labelled examples, on the CPU.

    Attributes:
        lower: Of shape (scales, examples, classes). The label's logit exceeds that class's by at
            least this, on the whole region. It is inf at the label, and -inf where nothing is
            known. A bound is tightened only until it is positive; a smoothed model's is 1 or -inf.
        labels: Each example's class.
        clean: Whether it is classified rightly.
        abstained: Whether a smoothed model's draws showed no majority.
        timed_out: Whether the time limit left some work undone.
        failure_probability: The chance that an example's bounds at one scale are false.
    """

    lower: Tensor
    labels: Tensor
    clean: Tensor
    abstained: Tensor
    timed_out: bool
    failure_probability: float


def margin_bounds(
    model: nn.Module,
    data: Any,
    attack: Perturbation,
    *,
    mask: Any = None,
    max_seconds: float | None = None,
    seed: int = 0,
    scales: Sequence[float] = (1.0,),
    every_class: bool = False,
    progress: bool = True,
    optimize: bool = True,
) -> MarginBounds:
    """Bound the margins within each of `scales` times the attack's radius.

    The arguments are those of `certify`. With `every_class`, an example that some class breaks
    still gets bounds against the others.
    """
    if not isinstance(attack, Perturbation):
        raise NotCertifiable(f"Proofs need one Perturbation, got {type(attack).__name__}.")
    deadline = math.inf
    if max_seconds is not None:
        deadline = time.monotonic() + _checks.positive("max_seconds", max_seconds)
    rising = sorted({_checks.positive("A scale", scale, or_zero=True) for scale in scales})
    proofs = proofs_for(model, Request(rising, every_class, optimize=optimize, deadline=deadline))
    evaluator = Evaluator(model, attack, DomainConstraints(None, None), seed, mask, None, 1, None)

    def prove(search: Search) -> None:
        proofs.prove(evaluator.model, search)

    single_votes = [(model, "samples", 1)] if isinstance(model, Smoothed) else []
    with under_attack(evaluator.model), overridden(single_votes), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The model seems to return prob")  # no harm to a proof
        evaluator.run(data, prove, progress, stacklevel=4)
        proofs.finish()
    lower, clean, abstained = zip(*proofs.results, strict=True)
    return MarginBounds(
        torch.cat(lower, 1)[[rising.index(scale) for scale in scales]],
        evaluator.columns["labels"],
        torch.cat(clean),
        torch.cat(abstained),
        proofs.timed_out,
        proofs.failure_probability,
    )
