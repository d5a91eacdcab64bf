"""Certificates for a run's model, and the training that aims at them."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ... import formulations
from ..._certification.margins import NotCertifiable, margin_bounds
from ..config.schema import Loss
from ..data.examples import Examples
from ..errors import UsageError
from ..models.text import TextClassifier
from ..threats import Threat


def proved(
    model: nn.Module,
    threat: Threat,
    examples: Examples,
    seconds: float,
    factors: Sequence[float] = (1.0,),
) -> tuple[Tensor, bool]:
    """Say which examples are certified at each factor, and whether the time ran out.

    `NotCertifiable` says why the model has no proofs.
    """
    if isinstance(model, TextClassifier):
        raise NotCertifiable("Proofs do not cover text models.")
    if not len(examples):
        return torch.zeros(len(factors), 0, dtype=torch.bool), False
    # Proofs shrink the widest region, since a scale above 1 need not widen a column's stated range.
    widest = max(factors)
    with warnings.catch_warnings():
        warnings.simplefilter(
            "ignore", RuntimeWarning
        )  # they are about the attack, which gave them
        bounds = margin_bounds(
            model,
            examples.with_progress("certifying"),
            threat.attack(widest),
            max_seconds=seconds,
            scales=[factor / widest for factor in factors],
            progress=False,
        )
    return (bounds.lower > 0).all(-1), bounds.timed_out


def require_certifiable(key: str, model: nn.Module, threat: Threat, examples: Examples) -> None:
    """Refuse a key that needs proofs, if the model has none. The examples are any of the data."""
    try:
        proved(model, threat, examples.part(slice(2)), seconds=1e-9)
    except NotCertifiable as error:
        raise UsageError(
            f"{key} needs a model that can be certified, such as model.name=mlp or cnn with "
            f"model.activation=relu. {error}"
        ) from None


def loss_for(loss: Loss) -> Callable[..., Any]:
    """Return `certified_loss`, with its own default weight unless the config states one."""
    if loss.weight is None:
        return formulations.certified_loss
    return functools.partial(formulations.certified_loss, weight=loss.weight)
