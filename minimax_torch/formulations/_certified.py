"""The objective that trains networks for `certify`."""

from __future__ import annotations

import weakref
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from .. import _checks
from .._adversary.perturbation import Perturbation
from .._certification.capture import Graph
from .._certification.intervals import Intervals
from .._certification.linear_bounds import LinearBounds, margin_rows
from .._tensors import upcast
from ._losses import robust_loss
from ._outputs import Outputs, classes, counted_mean, cross_entropy

# The intervals' radius rises over this share of `total_steps`, or else over this many steps.
RAMP_SHARE, RAMP_STEPS = 0.5, 500

# Capturing takes about a second, so each model keeps a graph for each kind of example.
_GRAPHS: weakref.WeakKeyDictionary[nn.Module, dict[Any, Graph]] = weakref.WeakKeyDictionary()


def certified_loss(
    model: nn.Module,
    attack: Perturbation,
    inputs: Tensor,
    labels: Tensor,
    index: Tensor | None = None,
    weight: float = 0.2,
    *,
    mask: Tensor | None = None,
) -> tuple[Tensor, Outputs]:
    """Return the CC-IBP loss (De Palma et al., 2024), and the outputs under attack.

    It is the cross-entropy of logit margins that mix the attacked ones with their interval bounds:

        (1 - weight) * attacked margins + weight * lower bounds

    The intervals' radius rises to eps over the first half of the optimizer's `total_steps`, or
    over 500 steps if those are not set. The attack ascends the plain cross-entropy.

    Args:
        model: A module that `certify` takes.
        attack: The optimizer's `Perturbation`.
        inputs: The clean batch.
        labels: Each example's class, or -100 to leave it out.
        index: Each example's index in the dataset.
        weight: From 0, which is `robust_loss`, to 1, which is IBP training. More of it makes proofs
            quicker and costs clean accuracy.
        mask: Where it is false, the inputs do not move.

    Examples:
        >>> model, attack = nn.Linear(4, 3), Perturbation("linf", 0.1)
        >>> certified_loss(model, attack, torch.rand(6, 4), torch.arange(6) % 3)[0].shape
        torch.Size([])
    """
    if _checks.positive("weight", weight, or_zero=True) > 1:
        raise ValueError(f"weight is a share from 0 to 1, got {weight!r}")
    if not isinstance(model, nn.Module) or not isinstance(attack, Perturbation):
        raise TypeError(
            "certified_loss bounds the graph of an nn.Module within a Perturbation, but got "
            f"{type(model).__name__} and {type(attack).__name__}."
        )
    loss, outputs = robust_loss(model, attack, inputs, labels, index, mask=mask)
    labels = classes(outputs.labels, "certified_loss")
    if attack.ascending or not weight:
        return loss, outputs
    logits, own = outputs.logits, labels.clamp(min=0)
    region = attack.threat_model.batch(inputs, None, mask, _radius_share(attack)).region
    module = model.module if isinstance(model, DistributedDataParallel) else model
    network = _graph(module, inputs).network(module, batch=outputs.perturbed)
    intervals = Intervals(network, region, [], rounding=False)
    intervals.propagate()
    others = torch.arange(logits.shape[1], device=own.device).expand_as(logits)
    rows = margin_rows(own, others, logits.shape[1], logits)
    lower = upcast(LinearBounds(intervals, network.output).by_intervals(rows))
    margins = torch.lerp(logits.gather(1, own[:, None]) - logits, lower, weight)
    return counted_mean(cross_entropy(-margins, labels), labels), outputs


def _radius_share(attack: Perturbation) -> float:
    """Return the share of eps that the intervals have in this step; outside a step, all of it."""
    adversary = attack.as_player()
    if adversary.progress is None:
        return 1.0
    steps, total_steps = adversary.progress
    length = RAMP_STEPS if total_steps is None else RAMP_SHARE * total_steps
    return min(adversary.eps_share, steps / length)


def _graph(model: nn.Module, inputs: Tensor) -> Graph:
    graphs, key = _GRAPHS.setdefault(model, {}), (inputs.shape[1:], inputs.dtype, inputs.device)
    if key not in graphs:
        graphs[key] = Graph(model, {0: inputs}, 0)
    return graphs[key]
