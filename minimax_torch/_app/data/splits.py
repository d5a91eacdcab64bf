"""Chooses the reader for ``data.name``, numbers the classes, and holds examples out."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .. import user_code
from ..errors import UsageError, first_line
from ..schema import Data
from . import arrays, folders
from .arrays import Raw
from .named import NAMED

MOST_VALIDATION = 1000


@dataclass(frozen=True)
class Examples:
    """Examples in memory. Indexing gives float inputs in [0, 1] and their labels."""

    stored: Tensor
    labels: Tensor

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, index: Tensor | slice) -> tuple[Tensor, Tensor]:
        inputs = self.stored[index]
        return inputs / 255 if inputs.dtype == torch.uint8 else inputs, self.labels[index]

    def sample(self, most: int) -> tuple[Tensor, Tensor]:
        """Return up to `most` examples: always the same, and a fair draw even from sorted data."""
        return self[_shuffled(len(self))[:most]]

    def part(self, index: Tensor) -> Examples:
        """Return the examples at these positions."""
        return Examples(self.stored[index], self.labels[index])


@dataclass(frozen=True)
class Splits:
    """Validation examples choose the checkpoint; test examples only report on it."""

    train: Examples
    validation: Examples
    test: Examples
    classes: list[str]

    @property
    def shape(self) -> list[int]:
        """The shape of one example."""
        return list(self.train.stored.shape[1:])


def names_a_path(config: Data) -> bool:
    """Say whether ``data.name`` is a file or folder."""
    return config.name not in NAMED and not user_code.is_reference(config.name)


def load(config: Data) -> Splits:
    """Read and split the data. The splits do not depend on the run's seed."""
    raw = _read(config)
    classes = sorted(set(raw["train"].labels.astype(str).tolist()), key=_class_order)
    if len(classes) < 2:
        raise UsageError(
            f"{config.name} has {len(classes)} class; classification needs two or more."
        )
    splits = {name: _examples(part, classes, name, config) for name, part in raw.items()}
    for name, part in splits.items():
        if part.stored.shape[1:] != splits["train"].stored.shape[1:]:
            raise UsageError(
                f"{config.name}: {name} examples have shape {tuple(part.stored.shape[1:])}, unlike "
                f"the training examples' {tuple(splits['train'].stored.shape[1:])}. Set data.size."
            )
    train = splits["train"]
    if "test" not in splits:
        splits["test"], train = _hold_out(train, round(config.test * len(train)), config.name)
    if "validation" not in splits:
        count = min(MOST_VALIDATION, round(config.validation * len(train)))
        splits["validation"], train = _hold_out(train, count, config.name)
    if config.limit is not None and config.limit < len(train):
        train = _hold_out(train, config.limit, config.name)[0]
    if (config.crop or config.flip) and train.stored.ndim != 4:
        raise UsageError(f"data.crop and data.flip need images, but {config.name} holds vectors.")
    return Splits(train, splits["validation"], splits["test"], classes)


def _read(config: Data) -> dict[str, Raw]:
    root, path = Path(config.root).expanduser(), Path(config.name).expanduser()
    if config.name in NAMED:
        return NAMED[config.name](root)
    if not names_a_path(config):
        return _from_user(user_code.call("data.name", config.name, root=str(root)), config)
    if path.is_dir():
        return folders.read(path, config.size)
    if path.is_file():
        return arrays.read_npz(path, config)
    raise UsageError(
        f"data.name must be one of {', '.join(NAMED)}, a folder of images, an .npz file or "
        f"module:function; {config.name!r} is none of them."
    )


def _from_user(result: Any, config: Data) -> dict[str, Raw]:
    def is_arrays(value: Any) -> bool:
        return (
            isinstance(value, tuple)
            and len(value) == 2
            and isinstance(value[0], (np.ndarray, Tensor))
        )

    if isinstance(result, Mapping):
        parts = {
            s: result[n] for s, names in arrays.SPLIT_NAMES.items() for n in names if n in result
        }
    elif isinstance(result, tuple) and len(result) == 2 and not is_arrays(result):
        parts = {"train": result[0], "test": result[1]}
    else:
        parts = {"train": result}
    raw = {}
    for split in {"train": None, **parts}:
        try:
            part = parts[split]
            columns = (
                part
                if is_arrays(part)
                else zip(*(part[i][:2] for i in range(len(part))), strict=True)
            )
            inputs, labels = (np.stack([np.asarray(item) for item in column]) for column in columns)
        except (TypeError, ValueError, KeyError, RuntimeError) as error:
            raise UsageError(
                f"data.name={config.name} must return a dataset of (input, label) pairs of one "
                f"shape, a pair of arrays, or (train, test) of either ({first_line(error)})."
            ) from None
        raw[split] = arrays.tidy(inputs, labels, config.name, config)
    return raw


def _class_order(name: str) -> tuple[float, str]:
    return (int(name), name) if name.removeprefix("-").isdecimal() else (float("inf"), name)


def _examples(raw: Raw, classes: list[str], split: str, config: Data) -> Examples:
    numbers = {name: number for number, name in enumerate(classes)}
    try:
        labels = torch.tensor([numbers[name] for name in raw.labels.astype(str).tolist()])
    except KeyError as error:
        raise UsageError(
            f"{config.name}: class {error} occurs in {split} but not in training."
        ) from None
    inputs = torch.from_numpy(raw.inputs)
    if config.size and inputs.ndim == 4 and inputs.shape[2:] != (config.size, config.size):
        floats = Examples(inputs, labels)[:][0]
        inputs = F.interpolate(floats, (config.size,) * 2, mode="bilinear", antialias=True)
        inputs = inputs.clamp(0, 1)
    return Examples(inputs, labels)


def _hold_out(examples: Examples, count: int, source: str) -> tuple[Examples, Examples]:
    """Split `count` examples off, each class in proportion."""
    count = max(count, 1)
    if len(examples) - count < 1:
        raise UsageError(
            f"{source} has too few examples to hold any out for validation and testing."
        )
    order = _shuffled(len(examples))
    position = torch.empty(len(examples))
    for label in examples.labels.unique():
        members = examples.labels[order] == label
        position[members] = torch.arange(1, int(members.sum()) + 1) / members.sum()
    order = order[position.argsort(stable=True)]
    return examples.part(order[:count]), examples.part(order[count:])


def _shuffled(count: int) -> Tensor:
    # NumPy promises never to change RandomState's stream, so a stored run keeps its splits.
    return torch.from_numpy(np.random.RandomState(0).permutation(count))
