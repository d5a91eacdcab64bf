"""Measures a run's stated bounds on whole splits, and its model under its adversary's own bound."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ... import formulations
from ..._adversary.perturbation import Perturbation
from ..._evaluation.robustness import evaluate, fraction
from ..config.schema import FAIRNESS, ON_MODEL, UNDER_ATTACK, Config
from ..data.examples import Examples
from ..data.splits import Splits
from ..models import text
from ..runs import objective
from . import fairness

STEPS = 10
RADII = 10  # that the transport attack tries


def bounds(
    model: nn.Module, reference: nn.Module | None, config: Config, data: Splits
) -> dict[str, dict[str, float]]:
    """Return each bound on the model, and its worst entry on the training and the test split."""
    stated = {k: bound for k, bound in config.constraints.stated().items() if k in ON_MODEL}
    found = {name: {"bound": bound} for name, bound in stated.items()}
    for split, title in (("train", "training"), ("test", "test")) if stated else ():
        examples = getattr(data, split)
        levels = _levels(model, reference, config, data, examples) if len(examples) else {}
        for name, level in levels.items():
            found[name][split] = level
            if level > stated[name] * (1 + 1e-6):
                warnings.warn(
                    f"constraints.{name}={stated[name]:g} fails on the {title} split: it is "
                    f"{level:.4g}.{' constraints.held_out helps.' * (split == 'test')}",
                    RuntimeWarning,
                    stacklevel=2,
                )
    return found


def predicted(model: nn.Module, examples: Examples) -> Tensor:
    """Return each clean example's predicted class."""
    device, batches = next(model.parameters()).device, examples.with_progress("predicting")
    with torch.no_grad():
        return torch.cat([model(inputs.to(device)).argmax(1).cpu() for inputs, _ in batches])


def _levels(
    model: nn.Module, reference: nn.Module | None, config: Config, data: Splits, examples: Examples
) -> dict[str, float]:
    stated = config.constraints.stated()
    levels: dict[str, float] = {}
    # A gap between groups is no mean over batches, so it comes from all predictions at once.
    for name in stated.keys() & FAIRNESS if examples.groups is not None else ():
        positive = objective.positive_class(config, data)
        gap = fairness.gap(name, examples, predicted(model, examples), positive)
        levels |= {} if gap is None else {name: gap}
    excesses = objective.constraints_for(config, data, model, reference, lambda _: torch.empty(0))
    totals: dict[str, Any] = {n: 0 for n in stated if n in ON_MODEL and n not in FAIRNESS}
    for outputs in _outputs(model, config, data, examples) if totals else ():
        for name in totals:
            with torch.no_grad():
                value = excesses[name](outputs)
            value, count = value if isinstance(value, tuple) else (value, len(outputs.labels))
            totals[name] = totals[name] + torch.stack((value * count, 0 * value + count))
    for name, (weighted, count) in totals.items():
        if count.any():
            levels[name] = stated[name] + float((weighted / count)[count > 0].max())
    return levels


def own_threats(
    model: nn.Module, config: Config, data: Splits, examples: Examples
) -> dict[str, float]:
    """Return the accuracy under each bound that the run put on its adversary."""
    found, attack = {}, objective.training_attack(config, data)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # the main evaluation gave them
        if config.constraints.feature_distance is not None:
            excess = formulations.feature_distance_bound(model, config.constraints.feature_distance)
            found["feature_distance"] = evaluate(
                model,
                examples.with_progress("feature distance"),
                attack,
                steps=2 * STEPS,
                restarts=1,
                constraint=lambda x, z: excess(formulations.Outputs(x, z, x, x, x)),
            ).robust_accuracy
        if config.constraints.transport is not None:
            found["transport"] = _under_transport(model, config, data, examples)
    return found


def _under_transport(model: nn.Module, config: Config, data: Splits, examples: Examples) -> float:
    """Find what each example costs to break, and spend the whole budget on the cheapest."""
    attack, costs = objective.training_attack(config, data), []
    widest = attack.eps
    for inputs, labels in examples.with_progress("transport"):
        cost = torch.full((len(labels),), torch.inf)
        for number in range(1, RADII + 1):
            attack.eps = widest * number / RADII
            result = evaluate(model, (inputs, labels), attack, steps=STEPS, restarts=1, keep=True)
            assert result.adversarial is not None
            spent = (result.adversarial - inputs).flatten(1).square().sum(1)
            cost = torch.minimum(cost, torch.where(result.robust, torch.inf, spent))
        costs.append(cost)
    budget = (config.constraints.transport or 0) * len(examples)
    return fraction(torch.cat(costs).sort().values.cumsum(0) > budget)


def _outputs(
    model: nn.Module, config: Config, data: Splits, examples: Examples
) -> Iterator[formulations.Outputs]:
    """Yield each batch at the highest loss that PGD finds, as the bounds take it."""
    attack: Perturbation = objective.training_attack(config, data)
    device = next(model.parameters()).device
    attacked = bool(config.attack.eps and set(config.constraints.stated()) & set(UNDER_ATTACK))
    for inputs, labels in examples.with_progress("bounds"):
        worst: Any = inputs
        network: Any = model
        if attacked:
            network = text.at_points(model, inputs.to(device))
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)
                worst = text.evaluate(
                    model,
                    (inputs, labels),
                    attack,
                    steps=STEPS,
                    restarts=1,
                    keep=True,
                    loss=lambda logits, own: F.cross_entropy(logits, own, reduction="none"),
                ).adversarial
        with torch.no_grad():
            outputs = formulations.robust_loss(network, None, worst.to(device), labels.to(device))[
                1
            ]
        yield outputs._replace(inputs=inputs.to(device))
