"""AutoAttack (Croce and Hein, 2020), through the optional pyautoattack package."""

from __future__ import annotations

import importlib.util

import torch
from torch import Tensor, nn

from .classifier import logits_of, under_attack
from .tasks import is_right


def is_installed() -> bool:
    """Say whether the optional package is there."""
    return importlib.util.find_spec("pyautoattack") is not None


class _AsImages(nn.Module):
    """AutoAttack expects images and plain logits; the model may take and give other things."""

    def __init__(self, model: nn.Module, shape: torch.Size) -> None:
        super().__init__()
        self.model, self.shape = model, shape

    def forward(self, images: Tensor) -> Tensor:
        # Going through rows also puts the gradient in the usual memory order, as AutoAttack needs.
        return logits_of(self.model(images.flatten(1).clone().view(-1, *self.shape)))


def survivors(
    model: nn.Module, inputs: Tensor, labels: Tensor, norm: str, eps: float, complete: bool
) -> Tensor:
    """Say which of a batch in [0, 1] survive the standard suite, or only its two APGD attacks."""
    from pyautoattack import AutoAttack

    device = next(model.parameters()).device
    wrapped = _AsImages(model, inputs.shape[1:])
    with under_attack(wrapped), torch.random.fork_rng(devices=[]):
        images, labels = inputs.to(device, copy=True).contiguous(), labels.to(device, copy=True)
        if images.ndim != 4:
            images = images.reshape(len(images), 1, 1, -1)
        classes = wrapped(images[:1]).shape[1]
        # Targeted APGD's loss needs four classes, and the square attack needs room for squares.
        attacks = ["apgd-ce", "apgd-t" if classes >= 4 else "fab-t"]
        if complete:
            roomy = min(images.shape[2:]) >= (4 if norm == "linf" else 6)
            attacks += ["fab-t"] * (classes >= 4) + ["square"] * roomy
        suite = AutoAttack(
            wrapped,
            attacks=attacks,
            device=device,
            eps=eps,
            norm=norm.capitalize(),
            seed=0,
            version="custom",
        )
        suite.apgd.n_restarts = suite.fab.n_restarts = 1
        suite.apgd_targeted.n_target_classes = suite.fab.n_target_classes = min(9, classes - 1)
        attacked = suite.run_standard_evaluation(images, labels, batch_size=len(images))[0]
        return is_right(wrapped(attacked), labels).cpu()
