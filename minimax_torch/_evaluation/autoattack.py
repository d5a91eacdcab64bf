"""AutoAttack (Croce and Hein, 2020), through the optional pyautoattack package."""

from __future__ import annotations

import importlib.util
import itertools
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._model.modes import under_attack
from .._model.outputs import logits_of
from .search import seeded
from .tasks import is_right

ATTACKS = ("APGD-CE", "APGD-T", "FAB-T", "Square")
FEWEST_CLASSES = 4  # that targeted APGD's loss is defined for
TILES = 5  # under L2 and L1, the Square Attack starts from this many rows of tiles


@dataclass(frozen=True)
class Survivors:
    """Which examples survived, and which attacks they faced."""

    robust: Tensor
    attacks: tuple[str, ...]

    @property
    def name(self) -> str:
        """What to call the figure. Only all four attacks together are AutoAttack."""
        return "AutoAttack" if self.attacks == ATTACKS else " + ".join(self.attacks)


def is_installed() -> bool:
    """Say whether the optional package is there."""
    return importlib.util.find_spec("pyautoattack") is not None


def run(
    model: nn.Module, inputs: Tensor, labels: Tensor, norm: str, eps: float, complete: bool
) -> Survivors:
    """Attack a batch in [0, 1] with as much of the standard suite as applies, or only with APGD."""
    device = next(itertools.chain(model.parameters(), model.buffers(), [inputs])).device
    wrapped = _AsImages(model, inputs.shape[1:])
    with under_attack(wrapped), seeded(device, 0):  # the package reseeds torch's generators
        images, labels = inputs.to(device, copy=True).contiguous(), labels.to(device, copy=True)
        images = images if images.ndim == 4 else images.reshape(len(images), 1, 1, -1)
        classes = wrapped(images[:1]).shape[1]
        applies = {
            "APGD-CE": True,
            "APGD-T": classes >= FEWEST_CLASSES,
            "FAB-T": complete or classes < FEWEST_CLASSES,
            "Square": complete and (norm == "linf" or min(images.shape[2:]) >= TILES),
        }
        attacks = tuple(name for name in ATTACKS if applies[name])
        robust = is_right(wrapped(images), labels)
        for name in attacks:
            if eps and robust.any():
                given = _fitting_tiles(images) if name == "Square" and norm != "linf" else images
                rest = given[robust], labels[robust]
                robust[robust.clone()] = _survive(wrapped, *rest, name, norm, eps, classes)
        return Survivors(robust.cpu(), attacks)


def _survive(
    model: nn.Module, images: Tensor, labels: Tensor, name: str, norm: str, eps: float, classes: int
) -> Tensor:
    from pyautoattack import AutoAttack

    # Only the standard version sets each attack up as published: L1 has restarts and larger radii.
    suite = AutoAttack(model, device=images.device, eps=eps, norm=norm.capitalize(), seed=0)
    suite.attacks_to_run = [name.lower()]
    for targeted in (suite.apgd_targeted, suite.fab):
        targeted.n_target_classes = min(targeted.n_target_classes, classes - 1)
    attacked = suite.run_standard_evaluation(images, labels, batch_size=len(images))[0]
    return is_right(model(attacked), labels) | attacked.flatten(1).isnan().any(1)


def _fitting_tiles(images: Tensor) -> Tensor:
    """Add rows that the model does not see, where the package's first tiles would stick out."""
    height = images.shape[2]
    tile, offset = height // TILES, height % TILES // 2
    if all(offset <= side % tile for side in images.shape[2:]):
        return images
    return F.pad(images, (0, 0, 0, -height % TILES))  # which makes the offset zero


class _AsImages(nn.Module):
    """AutoAttack expects images and plain logits; the model may take and give other things."""

    def __init__(self, model: nn.Module, shape: torch.Size) -> None:
        super().__init__()
        self.model, self.shape = model, shape

    def forward(self, images: Tensor) -> Tensor:
        images = images[:, :, : self.shape[1]] if len(self.shape) == 3 else images
        # Going through rows also puts the gradient in the usual memory order, as AutoAttack needs.
        return logits_of(self.model(images.flatten(1).clone().view(-1, *self.shape)))
