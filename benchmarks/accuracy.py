"""A trained model's accuracy, in float32."""

from __future__ import annotations

import copy

import torch
from common import percent
from pyautoattack import AutoAttack
from quick_conv import quicken
from task import Examples
from torch import Tensor, nn

from minimax_torch import Perturbation, evaluate

ATTACKED, CONFIRMED = 2000, 200  # the first examples, for `evaluate` and for AutoAttack


@torch.no_grad()
def correct(model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
    return torch.cat([model(part).argmax(1) for part in images.split(250)]) == labels


def scores(model: nn.Module, examples: Examples, eps: float, confirm: bool) -> dict[str, float]:
    """Return accuracies in percent. To `confirm` is to run all of AutoAttack too."""
    model = quicken(copy.deepcopy(model)).eval().requires_grad_(False)
    attacked = tuple(tensor[:ATTACKED] for tensor in examples)
    result = evaluate(model, attacked, Perturbation("linf", eps, bounds=(0, 1)), progress=False)
    found = {"clean": percent(correct(model, *examples)), "robust": percent(result.robust)}
    if confirm:
        images, labels = (tensor[:CONFIRMED].contiguous() for tensor in examples)
        # AutoAttack needs gradients in the usual memory order, which the detour through rows gives.
        model = nn.Sequential(nn.Flatten(), nn.Unflatten(1, images.shape[1:]), model)
        worst = AutoAttack(model, eps=eps, seed=0).run_standard_evaluation(images, labels)[0]
        found["autoattack"] = percent(correct(model, worst, labels))
        found["robust_on_those"] = percent(result.robust[:CONFIRMED])
    return found
