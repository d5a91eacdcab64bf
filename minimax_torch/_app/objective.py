"""Turns a config into the attack, the optimizer and its constraints."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from .. import formulations
from .._adversary.perturbation import Perturbation
from .._adversary.weights import WeightPerturbation
from .._muon import Muon
from .._optimizer.optimizer import FALOptimizer
from .schema import Config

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


def training_attack(config: Config) -> Perturbation:
    """Return the adversary that the run trains against."""
    return Perturbation(
        config.attack.norm,
        config.attack.eps,
        bounds=(0, 1),
        concavity=config.attack.concavity,
        max_bytes=config.attack.max_bytes,
        seed=config.seed,
    )


def loss_for(config: Config) -> Callable[..., Any]:
    """Return the formulation that the closure calls."""
    loss, beta = LOSSES[config.loss.name], config.loss.beta
    return loss if beta is None else functools.partial(loss, beta=beta)


def threat(config: Config, factor: float = 1.0) -> Perturbation:
    """Return the attack that the run is judged by: by default, the one it was trained against."""
    eps = config.attack.eps if config.evaluation.eps is None else config.evaluation.eps
    return Perturbation(config.evaluation.norm or config.attack.norm, factor * eps, bounds=(0, 1))


def optimizer_for(
    config: Config, model: nn.Module, attack: Perturbation, scaler: torch.amp.GradScaler
) -> FALOptimizer:
    """Return the optimizer, with a constraint for each stated bound."""
    settings, radius = config.optimizer, config.attack.weight_radius
    optimizer = FALOptimizer(
        model.parameters(),
        [attack, WeightPerturbation(radius)] if radius else attack,
        lr=settings.lr,
        base=functools.partial(BASES[settings.base], weight_decay=settings.weight_decay),
        inner_steps=config.attack.steps,
        max_grad_norm=settings.max_grad_norm,
        grad_scaler=scaler,
    )
    on_x, on_y = optimizer.add_constraint, optimizer.add_adversary_constraint
    kinds: dict[str, tuple[Any, Any]] = {
        "clean_error": (on_x, functools.partial(formulations.clean_error_bound, model)),
        "class_loss": (on_x, formulations.class_loss_bound),
        "class_error": (on_x, formulations.class_error_bound),
        "transport": (on_y, formulations.transport_budget),
        "feature_distance": (on_y, functools.partial(formulations.feature_distance_bound, model)),
    }
    for name, bound in config.constraints.stated().items():
        register, formulation = kinds[name]
        register(formulation(bound), name=name)
    return optimizer
