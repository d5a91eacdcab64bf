"""Numbers the classes, holds examples out, and encodes tables."""

from __future__ import annotations

import dataclasses
import hashlib
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..config.schema import Data
from ..errors import UsageError
from . import sources
from .examples import Examples
from .raw import Raw
from .tables import Encoding

MOST_VALIDATION = 1000


@dataclasses.dataclass(frozen=True)
class Splits:
    """Validation examples choose the checkpoint; test examples only report on it."""

    train: Examples
    validation: Examples
    test: Examples
    classes: list[str]
    fingerprint: str  # changes if any example could have changed its split
    own_test: bool  # whether the source has a test split of its own
    table: Encoding | None = None
    bounds: tuple[Any, Any] = (0, 1)

    @property
    def shape(self) -> list[int]:
        """The shape of one example."""
        return self.test.shape

    def eps(self, eps: float) -> float | Tensor:
        """Return a radius in the inputs' own units: for a table, a share of each column's range."""
        return eps if self.table is None else eps * torch.tensor(self.table.units())


@dataclasses.dataclass(frozen=True)
class Trained:
    """What a trained model expects of its data."""

    shape: list[int] | None = None
    classes: list[str] | None = None
    table: Encoding | None = None


def load(config: Data) -> Splits:
    """Read and split the data. The splits do not depend on the run's seed."""
    return split(sources.read(config, legacy=False, shape=None), config, Trained())


def split(raw: dict[str, Raw], config: Data, trained: Trained) -> Splits:
    """Hold out the splits that the source lacks."""
    if "train" not in raw:
        raise UsageError(f"{config.name} has no training split, only {' and '.join(raw)}.")
    classes = _classes(raw["train"])
    if len(classes) < 2:
        raise UsageError(
            f"{config.name} has {len(classes)} class; classification needs two or more."
        )
    size = (config.size,) * 2 if config.size else None
    parts = {name: _examples(part, classes, name, config, size) for name, part in raw.items()}
    train = parts.pop("train")
    if "test" not in parts:
        parts["test"], train = train.hold_out(round(config.test * len(train)), config.name)
    if "validation" not in parts:
        count = min(MOST_VALIDATION, round(config.validation * len(train)))
        parts["validation"], train = train.hold_out(count, config.name)
    if config.limit is not None and config.limit < len(train):
        train = train.hold_out(config.limit, config.name)[0]
    data = Splits(
        train, parts["validation"], parts["test"], classes, fingerprint(raw), "test" in raw
    )
    data = _encoded(data, config, trained.table)
    for name in parts:
        if getattr(data, name).shape != data.train.shape:
            raise UsageError(
                f"{config.name}: {name} examples have shape {tuple(parts[name].shape)}, unlike "
                f"the training examples' {tuple(train.shape)}. Set data.size."
            )
    if (config.crop or config.flip) and len(data.shape) != 3:
        raise UsageError(f"data.crop and data.flip need images, but {config.name} holds vectors.")
    return data


def for_testing(raw: dict[str, Raw], config: Data, trained: Trained) -> Splits:
    """Test on data that was not trained on: on its test split, or else on all of it."""
    name = next(name for name in ("test", "validation", "train") if name in raw)
    classes = trained.classes or _classes(raw.get("train", raw[name]))
    size = (
        tuple(trained.shape[1:]) if trained.shape else (config.size,) * 2 if config.size else None
    )
    test = _examples(raw[name], classes, "the test data", config, size)
    nothing = test.part(slice(0))
    return _encoded(Splits(nothing, nothing, test, classes, "", True), config, trained.table)


def fingerprint(raw: dict[str, Raw]) -> str:
    """Return a hash of the examples and their order."""
    digest = hashlib.sha256()
    for name, part in sorted(raw.items()):
        digest.update("\0".join([name, *part.labels.astype(str).tolist()]).encode(errors="replace"))
        if part.identity is not None:
            digest.update(part.identity)
        elif isinstance(part.inputs, pd.DataFrame):
            for _, column in part.inputs.items():
                numeric = pd.api.types.is_numeric_dtype(column)
                digest.update(
                    column.to_numpy("<f8", na_value=0).tobytes()
                    if numeric
                    else "\0".join(map(str, column)).encode(errors="replace")
                )
        else:
            digest.update(np.ascontiguousarray(part.inputs).data)
    return digest.hexdigest()


def _classes(raw: Raw) -> list[str]:
    def order(name: str) -> tuple[float, str]:
        return (int(name), name) if name.removeprefix("-").isdecimal() else (float("inf"), name)

    return sorted(set(raw.labels.astype(str).tolist()), key=order)


def _examples(
    raw: Raw, classes: list[str], split: str, config: Data, size: tuple[int, ...] | None
) -> Examples:
    numbers = {name: number for number, name in enumerate(classes)}
    try:
        labels = torch.tensor([numbers[name] for name in raw.labels.astype(str).tolist()])
    except KeyError as error:
        raise UsageError(
            f"{config.name}: class {error} occurs in {split} but not in training."
        ) from None
    return Examples(raw.inputs, torch.arange(len(labels)), labels, size, config.workers)


def _encoded(data: Splits, config: Data, table: Encoding | None) -> Splits:
    """Turn a table's rows into features, by the given encoding or else a fitted one."""
    parts = {name: getattr(data, name) for name in ("train", "validation", "test")}
    if not isinstance(data.test.source, pd.DataFrame):
        if config.fixed or config.drop:
            raise UsageError(f"data.fixed and data.drop need a table, but {config.name} is none.")
        return data
    rows = {name: part.source.iloc[part.rows.numpy()] for name, part in parts.items()}
    table = table or Encoding.fit(rows["train" if len(data.train) else "test"], config)
    for name, part in parts.items():
        features = table(rows[name], config.name)
        parts[name] = Examples(features, torch.arange(len(part)), part.labels)
    # The attack stays within the values that occur.
    low, high = torch.cat([part.stored for part in parts.values()]).aminmax(dim=0)
    return dataclasses.replace(data, **parts, table=table, bounds=(low, high))


def summary(data: Splits, source: str) -> str:
    """Say what was read, so that a misreading shows before any time is spent."""
    names = ", ".join(data.classes[:10]) + (", ..." if len(data.classes) > 10 else "")
    parts = {name: getattr(data, name) for name in ("train", "validation", "test")}
    counts = ", ".join(f"{len(part)} {name}" for name, part in parts.items() if len(part))
    low, high = data.test.sample(data.test.evaluation_batch)[:][0].aminmax()
    lines = [
        f"Data: {source}{' (read batch by batch)' if data.test.streamed else ''}",
        f"  {len(data.classes)} classes: {names}",
        f"  examples: {counts}{'' if data.own_test else ' (held out at random)'}",
        f"  shape {'x'.join(map(str, data.shape))}, values from {low:g} to {high:g} in a sample",
    ]
    if data.table is not None:
        columns = data.table.columns
        texts, moving = (sum(bool(c.get(key)) for c in columns) for key in ("categories", "moves"))
        lines.append(
            f"  {len(columns)} columns, {texts} of them text; the attack moves {moving}, by eps "
            "times their range"
        )
    return "\n".join(lines)
