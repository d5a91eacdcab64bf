"""Measures a run's model under its adversary's own bound."""

from __future__ import annotations

import warnings

import torch
from torch import nn

from ... import formulations
from ..._evaluation.results import fraction
from ..._evaluation.robustness import evaluate
from ..config.schema import Config
from ..data.examples import Examples
from ..data.splits import Splits
from ..runs import objective

STEPS = 10
RADII = 10  # that the transport attack tries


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
