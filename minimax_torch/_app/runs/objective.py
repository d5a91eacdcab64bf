"""Turns a config into the attack, the optimizer and its constraints."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ... import formulations
from ..._adversary.edits.edits import Edits
from ..._adversary.perturbation import Perturbation
from ..._adversary.weights import WeightPerturbation
from ..._muon import Muon
from ..._optimizer.optimizer import FALOptimizer
from ..._problem.bound import Bound
from .. import threats
from ..config.bounds import BOUNDS, Parts
from ..config.schema import Config, Loss
from ..data.splits import Splits
from ..errors import UsageError

BASES: dict[str, Any] = {
    "adam": torch.optim.Adam,
    "adamw": torch.optim.AdamW,
    "muon": Muon,
    "sgd": functools.partial(torch.optim.SGD, momentum=0.9),
}
LOSSES: dict[str, Any] = {
    "cross_entropy": formulations.robust_loss,
    "trades": formulations.trades_loss,
    "mart": formulations.mart_loss,
}
# Logit pairing takes a pass of its own, so only one step in this many has it, at that many times
# the weight: lazy regularization (Karras et al., 2020).
PAIRING_PERIOD = 3


def training_attack(config: Config, data: Splits) -> Any:
    """Return the adversary that the run trains against."""
    return threats.trained(config, data).attack(
        concavity=config.attack.concavity,
        max_bytes=config.attack.max_bytes,
        seed=config.seed,
    )


def loss_for(loss: Loss, step: int, batches: int) -> Callable[..., Any]:
    """Return the formulation that a step's closure calls. An epoch has this many `batches`."""
    options = {} if loss.beta is None else {"beta": loss.beta}
    if loss.label_smoothing:
        options["label_smoothing"] = loss.label_smoothing
    if loss.logit_pairing and step >= loss.pairing_after * batches and step % PAIRING_PERIOD == 0:
        options["logit_pairing"] = PAIRING_PERIOD * loss.logit_pairing
    return functools.partial(LOSSES[loss.name], **options)


def positive_class(config: Config, data: Splits) -> int:
    """Return the class that the rates refer to."""
    wanted = config.constraints.positive or data.classes[-1]
    if wanted not in data.classes:
        raise UsageError(
            f"constraints.positive={wanted} is none of {', '.join(data.classes[:10])}."
        )
    return data.classes.index(wanted)


def constraints_for(
    config: Config,
    data: Splits,
    model: nn.Module,
    reference: nn.Module | None,
    groups: Callable[[Any], Tensor],
) -> dict[str, Any]:
    """Return a constraint for each stated bound. `groups` gives those of the current batch."""
    parts = Parts(model, reference, positive_class(config, data), groups, max(2, len(data.groups)))
    stated = config.constraints.stated()
    bounds = {name: BOUNDS[name].build(level, parts) for name, level in stated.items()}
    grouped = any(not bound.on_adversary and bound.grouped for bound in bounds.values())
    if grouped and len(data.train) and len(data.groups) < 2:
        raise UsageError(
            f"data.group={config.data.group} has one value. Fairness needs two or more."
        )
    return bounds


def optimizer_for(
    config: Config,
    model: nn.Module,
    attack: Perturbation | Edits,
    constraints: dict[str, Any],
    scaler: torch.amp.GradScaler,
    total_steps: int | None,
    index: Callable[[], Tensor],
) -> FALOptimizer:
    """Return the constrained optimizer. `index` numbers a batch's examples over all ranks."""
    settings, radius = config.optimizer, config.attack.weight_radius
    base = functools.partial(BASES[settings.base], weight_decay=settings.weight_decay)
    if settings.base in ("adam", "adamw") and all(map(_can_be_fused, model.parameters())):
        base = functools.partial(base, fused=True)
    optimizer = FALOptimizer(
        model.parameters(),
        [attack, WeightPerturbation(radius)] if radius else attack,
        lr=settings.lr,
        base=base,
        inner_steps=config.attack.steps,
        max_grad_norm=settings.max_grad_norm,
        grad_scaler=scaler,
        total_steps=total_steps,
    )
    for name, bound in constraints.items():
        if bound.on_adversary:
            own = None if isinstance(bound, Bound) else index  # which then is per example
            optimizer.add_adversary_constraint(bound, name=name, index=own)
        else:
            optimizer.add_constraint(bound, name=name)
    return optimizer


def _can_be_fused(weight: Tensor) -> bool:
    return weight.device.type in ("cpu", "cuda") and weight.is_floating_point()
