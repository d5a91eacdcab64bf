"""The reference task: Fashion-MNIST, three small networks, and the yardsticks for accuracy."""

from __future__ import annotations

import copy
import functools
import gzip
import os
from pathlib import Path

import numpy as np
import torch
import torchattacks
from common import percent
from pyautoattack import AutoAttack
from quick_conv import quicken
from torch import Tensor, nn

BATCH_SIZE = 128
PEAK_LR = 5e-3
DEBIAN_FOLDER = "/usr/share/datasets/fashion-mnist"


@functools.cache
def load(split: str) -> tuple[Tensor, Tensor]:
    """Return the images and labels of "train" or "t10k", from $FASHION_MNIST or Debian's folder."""
    root = Path(os.environ.get("FASHION_MNIST", DEBIAN_FOLDER))

    def read(name: str, header: int) -> Tensor:
        raw = gzip.decompress((root / f"{split}-{name}-ubyte.gz").read_bytes())
        return torch.from_numpy(np.frombuffer(raw, np.uint8, offset=header).copy())

    return read("images-idx3", 16).view(-1, 1, 28, 28) / 255, read("labels-idx1", 8).long()


class Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.body = nn.Sequential(
            nn.Conv2d(width, width, 3, padding=1, bias=False), nn.BatchNorm2d(width), nn.ReLU(),
            nn.Conv2d(width, width, 3, padding=1, bias=False), nn.BatchNorm2d(width),
        )  # fmt: skip

    def forward(self, inputs: Tensor) -> Tensor:
        return torch.relu(inputs + self.body(inputs))


def network(name: str) -> nn.Sequential:
    """Return the reference network with "relu" or "silu", or the BatchNorm "resnet"."""
    if name == "resnet":
        return nn.Sequential(
            nn.Conv2d(1, 16, 4, 2, 1, bias=False), nn.BatchNorm2d(16), nn.ReLU(), Residual(16),
            nn.Conv2d(16, 32, 4, 2, 1, bias=False), nn.BatchNorm2d(32), nn.ReLU(), Residual(32),
            nn.Flatten(), nn.Linear(1568, 10),
        )  # fmt: skip
    activation = {"relu": nn.ReLU, "silu": nn.SiLU}[name]
    return nn.Sequential(
        nn.Conv2d(1, 16, 4, 2, 1), activation(), nn.Conv2d(16, 32, 4, 2, 1), activation(),
        nn.Flatten(), nn.Linear(1568, 100), activation(), nn.Linear(100, 10),
    )  # fmt: skip


@torch.no_grad()
def correct(model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
    return torch.cat([model(part).argmax(1) for part in images.split(500)]) == labels


def survives_pgd(model: nn.Module, images: Tensor, labels: Tensor, eps: float) -> Tensor:
    """Say which examples are right both clean and under torchattacks' PGD-40."""
    attack = torchattacks.PGD(model, eps=eps, alpha=eps / 10, steps=40)
    parts = [attack(*pair) for pair in zip(images.split(250), labels.split(250), strict=True)]
    return correct(model, images, labels) & correct(model, torch.cat(parts), labels)


def survives_apgd(model: nn.Module, images: Tensor, labels: Tensor, eps: float) -> Tensor:
    """Say which examples survive AutoAttack's APGD-CE and targeted APGD, at standard settings."""
    attack = AutoAttack(model, eps=eps, seed=0, version="custom", attacks=["apgd-ce", "apgd-t"])
    attack.apgd.n_restarts = 1
    return correct(model, attack.run_standard_evaluation(images, labels)[0], labels)


def scores(
    model: nn.Module, eps: float, apgd: bool = False, attacked: int = 3000
) -> dict[str, float]:
    """Return test accuracies in percent: clean on all 10,000, PGD-40 on some, APGD on 1,000."""
    model, (images, labels) = quicken(copy.deepcopy(model)).eval(), load("t10k")
    model.requires_grad_(False)
    robust = survives_pgd(model, images[:attacked], labels[:attacked], eps)
    result = {
        "clean": percent(correct(model, images, labels)),
        "pgd": percent(robust),
        "worst_class": min(percent(robust[labels[:attacked] == label]) for label in range(10)),
    }
    if apgd:
        result["apgd"] = percent(survives_apgd(model, images[:1000], labels[:1000], eps))
    return result
