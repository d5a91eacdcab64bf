"""The six tasks of the training suite: their data, networks and threats."""

from __future__ import annotations

import functools
import gzip
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

BATCH_SIZE = 128
DEBIAN_FOLDER = "/usr/share/datasets/fashion-mnist"
HELD_OUT = 4000  # the last training images, which stand in for the test set while exploring

Examples = tuple[Tensor, Tensor]


@functools.cache
def fashion_mnist(split: str) -> Examples:
    """Read the IDX files in $FASHION_MNIST, or in Debian's folder."""
    root = Path(os.environ.get("FASHION_MNIST", DEBIAN_FOLDER))

    def read(name: str, header: int) -> Tensor:
        path = root / f"{'train' if split == 'train' else 't10k'}-{name}-ubyte.gz"
        raw = gzip.decompress(path.read_bytes())
        return torch.from_numpy(np.frombuffer(raw, np.uint8, offset=header).copy())

    return read("images-idx3", 16).view(-1, 1, 28, 28) / 255, read("labels-idx1", 8).long()


@functools.cache
def cifar10(split: str) -> Examples:
    """Read $CIFAR10_JPEG/SPLIT/CLASS/*.jpg, in a fixed random order."""
    folders = sorted(Path(os.environ["CIFAR10_JPEG"], split).iterdir())
    files = [(path, n) for n, folder in enumerate(folders) for path in sorted(folder.iterdir())]
    files = [files[i] for i in np.random.RandomState(0).permutation(len(files))]
    pixels = np.stack([np.asarray(Image.open(path).convert("RGB")) for path, _ in files])
    return torch.from_numpy(pixels).permute(0, 3, 1, 2) / 255, torch.tensor([n for _, n in files])


def convolutional(activation: Callable[[], nn.Module] = nn.ReLU) -> nn.Module:
    """Return the reference network."""
    return nn.Sequential(
        nn.Conv2d(1, 16, 4, 2, 1),
        activation(),
        nn.Conv2d(16, 32, 4, 2, 1),
        activation(),
        nn.Flatten(),
        nn.Linear(1568, 100),
        activation(),
        nn.Linear(100, 10),
    )


def with_batch_norm() -> nn.Module:
    layers: list[nn.Module] = []
    for narrow, wide in ((3, 32), (32, 64), (64, 128)):
        layers += [nn.Conv2d(narrow, wide, 4, 2, 1, bias=False), nn.BatchNorm2d(wide), nn.ReLU()]
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(2048, 10))


class Layer(nn.Module):
    """Four heads over 16 tokens. At this size, torch's fused attention takes twice as long."""

    def __init__(self) -> None:
        super().__init__()
        self.split, self.join = (
            nn.Sequential(nn.LayerNorm(64), nn.Linear(64, 192)),
            nn.Linear(64, 64),
        )
        self.mix = nn.Sequential(
            nn.LayerNorm(64), nn.Linear(64, 128), nn.GELU(), nn.Linear(128, 64)
        )

    def forward(self, tokens: Tensor) -> Tensor:
        queries, keys, values = self.split(tokens).view(-1, 16, 3, 4, 16).permute(2, 0, 3, 1, 4)
        heads = (queries @ keys.mT / 4).softmax(-1) @ values
        tokens = tokens + self.join(heads.transpose(1, 2).flatten(2))
        return tokens + self.mix(tokens)


class Transformer(nn.Module):
    """Patches of 7 pixels, width 64, two pre-norm layers with GELU, and mean pooling."""

    def __init__(self) -> None:
        super().__init__()
        self.embed, self.positions = nn.Linear(49, 64), nn.Parameter(0.02 * torch.randn(16, 64))
        self.layers = nn.Sequential(Layer(), Layer())
        self.head = nn.Sequential(nn.LayerNorm(64), nn.Linear(64, 10))

    def forward(self, images: Tensor) -> Tensor:
        patches = images.reshape(-1, 4, 7, 4, 7).transpose(2, 3).reshape(-1, 16, 49)
        return self.head(self.layers(self.embed(patches) + self.positions).mean(1))


@dataclass(frozen=True)
class Task:
    """Training uses batches of 128 and a one-cycle schedule that peaks at `lr`."""

    network: Callable[[], nn.Module] = convolutional
    read: Callable[[str], Examples] = fashion_mnist
    eps: float = 0.1
    epochs: float = 5
    lr: float = 5e-3
    examples: int | None = None
    augmented: bool = False  # by shifts of up to 2 pixels, and flips

    def model(self) -> nn.Module:
        return self.network().to(memory_format=torch.channels_last)

    def data(self, held_out: bool = False) -> tuple[Examples, Examples]:
        """Return the examples to train on and those to judge by."""
        images, labels = self.read("train")
        count = self.examples or len(images) - HELD_OUT * held_out
        judged = (images[-HELD_OUT:], labels[-HELD_OUT:]) if held_out else self.read("test")
        return (images[:count], labels[:count]), judged


TASKS = {
    "relu": Task(),
    "silu": Task(functools.partial(convolutional, nn.SiLU)),
    "vit": Task(Transformer, epochs=3, lr=3e-3),
    "wide": Task(eps=0.3),
    "small": Task(epochs=60, examples=4000),
    "cifar": Task(with_batch_norm, cifar10, eps=8 / 255, epochs=4, augmented=True),
}
REFERENCE = TASKS["relu"]
