"""Accuracy under published attacks, none of them ours. All run in float32."""

from __future__ import annotations

import copy

import torch
from common import percent
from pyautoattack import AutoAttack
from quick_conv import quicken
from task import Examples
from torch import Tensor, nn

ATTACKED = 1000
TARGET_CLASSES = 3  # the likeliest wrong ones; AutoAttack's standard setting tries all nine


@torch.no_grad()
def correct(model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
    return torch.cat([model(part).argmax(1) for part in images.split(250)]) == labels


def survives_apgd(model: nn.Module, images: Tensor, labels: Tensor, eps: float) -> Tensor:
    """Say which examples survive 100 steps of AutoAttack's APGD-CE and of its targeted APGD."""
    attack = AutoAttack(model, eps=eps, seed=0, version="custom", attacks=["apgd-ce", "apgd-t"])
    attack.apgd.n_restarts, attack.apgd_targeted.n_target_classes = 1, TARGET_CLASSES
    return correct(model, attack.run_standard_evaluation(images, labels, batch_size=125)[0], labels)


def scores(model: nn.Module, examples: Examples, eps: float, seed: int) -> dict[str, float]:
    """Return accuracies in percent: clean on all examples, APGD on the seed's own thousand."""
    # AutoAttack needs gradients in the usual memory order, which the detour through rows gives.
    rows = nn.Flatten(), nn.Unflatten(1, examples[0].shape[1:])
    model = nn.Sequential(*rows, quicken(copy.deepcopy(model))).eval().requires_grad_(False)
    images, labels = (
        tensor[seed * ATTACKED : (seed + 1) * ATTACKED].contiguous() for tensor in examples
    )
    robust = survives_apgd(model, images, labels, eps)
    return {
        "clean": percent(correct(model, *examples)),
        "apgd": percent(robust),
        "worst_class": min(percent(robust[labels == label]) for label in labels.unique()),
    }
