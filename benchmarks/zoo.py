"""The small classifiers on which attacks.py and certificates.py measure. make_zoo.py makes them.

Each is a file NAME.npz in $ZOO, or else in benchmarks/weights/zoo. It holds `weight0`, `bias0` and
so on for each layer, the inputs' `mean` and `std` by channel, test images `x` as bytes, and `y`.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

Change = Callable[[Tensor], Tensor]


def unchanged(values: Tensor) -> Tensor:
    return values


def in_16_levels(images: Tensor) -> Tensor:
    return torch.round(15 * images) / 15


class Entry(NamedTuple):
    """A network under a threat model. Changes `before` and `after` it hide its gradient."""

    file: str
    norm: str
    eps: float
    before: Change = unchanged
    after: Change = unchanged


MASKED = Entry("fashion_01", "linf", 0.1)
ENTRIES = {
    "mnist_a": Entry("mnist_a", "linf", 0.3),
    "mnist_tiny": Entry("mnist_tiny", "linf", 0.3),
    "cifar_adv": Entry("cifar_adv", "linf", 2 / 255),
    "cifar_mix": Entry("cifar_mix", "linf", 2 / 255),
    "fashion_01": Entry("fashion_01", "linf", 0.1),
    "fashion_03": Entry("fashion_03", "linf", 0.3),
    "fashion_overfit": Entry("fashion_overfit", "linf", 0.3),
    "fashion_l2": Entry("fashion_l2", "l2", 1.5),
    "mnist_a_l2": Entry("mnist_a", "l2", 2.0),
    "mnist_a_l1": Entry("mnist_a", "l1", 10.0),
    "fashion_01_l2": Entry("fashion_01", "l2", 1.5),
    "fashion_01_l1": Entry("fashion_01", "l1", 8.0),
    "scaled": MASKED._replace(after=lambda logits: 1000 * logits),
    "softmax": MASKED._replace(after=lambda logits: logits.softmax(1)),
    "rounded": MASKED._replace(before=in_16_levels),
    "rounded_skip": MASKED._replace(before=lambda x: in_16_levels(x) + 1e-4 * torch.sin(1000 * x)),
    "noisy": MASKED._replace(before=lambda x: x + 0.15 * torch.randn_like(x)),
}


def layers_for(shapes: Sequence[Sequence[int]]) -> nn.Sequential:
    """Return a ReLU network with weights of these shapes. Each convolution halves the image."""
    layers: list[nn.Module] = []
    for outputs, inputs, *kernel in shapes:
        if kernel:
            padding = (kernel[0] - 1) // 2
            layers += [nn.Conv2d(inputs, outputs, kernel[0], 2, padding), nn.ReLU()]
        else:
            layers += [nn.Flatten(), nn.Linear(inputs, outputs), nn.ReLU()]
    return nn.Sequential(*layers[:-1])


class Classifier(nn.Module):
    """An entry's model, for images in [0, 1]."""

    def __init__(self, entry: Entry, stored: dict[str, Tensor]) -> None:
        super().__init__()
        depth = len([key for key in stored if key.startswith("bias")])
        tensors = [stored[f"{kind}{n}"] for n in range(depth) for kind in ("weight", "bias")]
        self.entry, self.layers = entry, layers_for([weight.shape for weight in tensors[::2]])
        self.layers.load_state_dict(dict(zip(self.layers.state_dict(), tensors, strict=True)))
        for name in ("mean", "std"):
            self.register_buffer(name, stored[name][:, None, None])

    def forward(self, images: Tensor) -> Tensor:
        return self.entry.after(self.layers((self.entry.before(images) - self.mean) / self.std))


def path_of(file: str) -> Path:
    return Path(os.environ.get("ZOO", Path(__file__).parent / "weights" / "zoo"), f"{file}.npz")


def entries() -> list[str]:
    """Return the entries whose networks are there."""
    found = [name for name, entry in ENTRIES.items() if path_of(entry.file).exists()]
    if not found:
        raise SystemExit(f"{path_of('').parent} has no networks. Run make_zoo.py, or set ZOO.")
    return found


def load(name: str, rows: slice = slice(200)) -> tuple[nn.Module, Tensor, Tensor, str, float]:
    """Return an entry's model, images, labels, norm and eps."""
    if name not in entries():
        raise SystemExit(f"The zoo has no {name}, only {', '.join(entries())}. See make_zoo.py.")
    entry = ENTRIES[name]
    with np.load(path_of(entry.file)) as arrays:
        stored = {key: torch.from_numpy(arrays[key]) for key in arrays}
    model = Classifier(entry, stored).eval().requires_grad_(False)
    return model, stored["x"][rows] / 255, stored["y"][rows].long(), entry.norm, entry.eps


def save(
    file: str,
    parameters: Sequence[Tensor],
    images: Tensor,
    labels: Tensor,
    mean: Sequence[float] = (0.0,),
    std: Sequence[float] = (1.0,),
) -> None:
    """Store a network's weights and biases, in the layers' order, with test images in [0, 1]."""
    stored = {"x": (255 * images).round().byte(), "y": labels}
    stored |= {"mean": torch.tensor(mean), "std": torch.tensor(std)}
    for number, tensor in enumerate(parameters):
        stored[f"{'bias' if number % 2 else 'weight'}{number // 2}"] = tensor
    path_of(file).parent.mkdir(parents=True, exist_ok=True)
    np.savez_compressed(path_of(file), **{k: v.detach().numpy() for k, v in stored.items()})
    print(f"wrote {path_of(file)}")
