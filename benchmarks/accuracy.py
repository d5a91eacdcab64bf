"""A trained model's accuracy, in float32."""

from __future__ import annotations

import copy

import torch
from common import percent
from quick_conv import quicken
from task import Examples
from torch import Tensor, nn

from minimax_torch import Perturbation, evaluate
from minimax_torch._evaluation import autoattack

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
        images, labels = (tensor[:CONFIRMED] for tensor in examples)
        outcome = autoattack.run(model, images, labels, "linf", eps, complete=True)
        found["autoattack"] = percent(outcome.robust)
        found["robust_on_those"] = percent(result.robust[:CONFIRMED])
    return found
