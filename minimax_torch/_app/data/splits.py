"""Numbers the classes, holds examples out, and encodes tables."""

from __future__ import annotations

import dataclasses
import hashlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..config.schema import Data
from ..errors import UsageError
from ..text import listed, printable
from .examples import Examples
from .raw import Raw
from .sources import Expected, Reader
from .tables import inference, labels
from .tables.schema import Schema
from .tables.table import Table, some

NAMES = ("train", "validation", "test")
MOST_VALIDATION = 1000
TABLE_KEYS = ("fixed", "drop", "numeric", "categorical", "text", "group")


@dataclasses.dataclass(frozen=True)
class Splits:
    """Validation examples choose the checkpoint; test examples only report on it."""

    train: Examples
    validation: Examples
    test: Examples
    classes: list[str]
    fingerprint: str  # changes if any example could have changed its split
    own_test: bool  # whether the source has a test split of its own
    schema: Schema | None = None
    bounds: tuple[Any, Any] | None = (0, 1)  # that attacked inputs stay within
    groups: list[str] = dataclasses.field(default_factory=list)
    # Each split's lines in its table, or else its positions in its source.
    row_numbers: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    files: list[Path] = dataclasses.field(default_factory=list)  # of the tables

    @property
    def parts(self) -> dict[str, Examples]:
        """The three splits by name."""
        return {name: getattr(self, name) for name in NAMES}

    @property
    def shape(self) -> list[int]:
        """The shape of one example."""
        return self.test.shape

    @property
    def text(self) -> bool:
        """Whether the inputs are token ids."""
        return bool(self.schema and self.schema.text)

    @property
    def table(self) -> Schema | None:
        """The schema, if the inputs are a table's features."""
        return None if self.text else self.schema


def load(config: Data, expected: Expected | None = None) -> Splits:
    """Read and split the data. The splits do not depend on the run's seed."""
    reader = Reader(config, expected)
    return split(reader.raw, config, reader.expected)


def split(
    raw: dict[str, Raw],
    config: Data,
    expected: Expected,
    row_numbers: dict[str, np.ndarray] | None = None,
) -> Splits:
    """Take the splits with these row numbers, or else hold out those that the source lacks."""
    if "train" not in raw:
        raise UsageError(f"{config.name} has no training split, only {' and '.join(raw)}.")
    classes = _classes(raw["train"], config)
    if len(classes) < 2:
        raise UsageError(
            f"{config.name} has {len(classes)} class; classification needs two or more."
        )
    size = (config.size,) * 2 if config.size else None
    parts = {name: _examples(part, classes, name, config, size) for name, part in raw.items()}
    if row_numbers is None:
        parts = _held_out(parts, config)
    else:
        parts = {n: _with_rows(parts.get(n, parts["train"]), row_numbers[n]) for n in NAMES}
    data = Splits(
        parts["train"],
        parts["validation"],
        parts["test"],
        classes,
        fingerprint="" if isinstance(raw["train"].inputs, Table) else _fingerprint(raw),
        own_test="test" in raw,
        row_numbers={name: _row_numbers(part) for name, part in parts.items()},
        files=files_of(raw),
    )
    data = _encoded(data, raw, config, expected)
    for name, part in data.parts.items():
        if part.shape != data.train.shape:
            raise UsageError(
                f"{config.name}: {name} examples have shape {tuple(part.shape)}, unlike "
                f"the training examples' {tuple(data.train.shape)}. Set data.size."
            )
    if (config.crop or config.flip) and len(data.shape) != 3:
        raise UsageError(f"data.crop and data.flip need images, but {config.name} holds vectors.")
    return data


def files_of(raw: dict[str, Raw]) -> list[Path]:
    """Return the files of the tables, if the source has any."""
    return [part.file for _, part in sorted(raw.items()) if part.file]


def _held_out(given: dict[str, Examples], config: Data) -> dict[str, Examples]:
    parts, train = dict(given), given["train"]
    if "test" not in parts:
        parts["test"], train = train.hold_out(round(config.test * len(train)), config.name)
    if "validation" not in parts:
        count = min(MOST_VALIDATION, round(config.validation * len(train)))
        parts["validation"], train = train.hold_out(count, config.name)
    if config.limit is not None and config.limit < len(train):
        train = train.hold_out(config.limit, config.name)[0]
    return parts | {"train": train}


def _row_numbers(examples: Examples) -> np.ndarray:
    rows = examples.rows.numpy()
    return examples.source.lines[rows] if isinstance(examples.source, Table) else rows


def _with_rows(examples: Examples, numbers: np.ndarray) -> Examples:
    positions = pd.Index(_row_numbers(examples)).get_indexer(numbers)
    return examples.part(torch.from_numpy(positions[positions >= 0]))


def for_testing(raw: dict[str, Raw], config: Data, expected: Expected) -> Splits:
    """Test on data that was not trained on: on its test split, or else on all of it."""
    name = next(name for name in ("test", "validation", "train") if name in raw)
    classes = expected.classes or _classes(raw.get("train", raw[name]), config)
    size = tuple(expected.shape[1:]) if expected.shape else None
    size = size or ((config.size,) * 2 if config.size else None)
    test = _examples(raw[name], classes, "the test data", config, size)
    nothing = test.part(slice(0))
    data = Splits(nothing, nothing, test, classes, "", True)
    return _encoded(data, {name: raw[name]}, config, expected)


def _fingerprint(raw: dict[str, Raw]) -> str:
    """Return a hash of the examples and their order."""
    digest = hashlib.sha256()
    for name, part in sorted(raw.items()):
        digest.update("\0".join([name, *part.labels.astype(str).tolist()]).encode(errors="replace"))
        if part.identity is not None:
            digest.update(part.identity)
        else:
            digest.update(np.ascontiguousarray(part.inputs).data)
    return digest.hexdigest()


def _coded(raw: Raw) -> tuple[np.ndarray, list[str]]:
    """Return each label's position among the distinct ones, and their names."""
    if isinstance(raw.labels, pd.Categorical):
        return raw.labels.codes, list(raw.labels.categories)
    names, codes = np.unique(raw.labels, return_inverse=True)
    return codes, names.astype(str).tolist()


def _classes(raw: Raw, config: Data) -> list[str]:
    def order(name: str) -> tuple[float, str]:
        return (int(name), name) if name.removeprefix("-").isdecimal() else (float("inf"), name)

    return list(dict.fromkeys(listed(config.classes))) or sorted(_coded(raw)[1], key=order)


def _examples(
    raw: Raw, classes: list[str], split: str, config: Data, size: tuple[int, ...] | None
) -> Examples:
    (codes, names), numbers = _coded(raw), {name: number for number, name in enumerate(classes)}
    for name in names:
        if name not in numbers:
            raise UsageError(
                f"{config.name}: class {name!r} occurs in {split} but not in "
                f"{'data.classes' if config.classes else 'training'} ({some(classes)})."
            )
    numbered = torch.from_numpy(np.array([numbers[name] for name in names], np.int64)[codes])
    return Examples(raw.inputs, torch.arange(len(numbered)), numbered, size, config.workers)


def _encoded(data: Splits, raw: dict[str, Raw], config: Data, expected: Expected) -> Splits:
    """Turn tables into the model's inputs, by the run's schema or else by a new one."""
    if not isinstance(data.test.source, Table):
        for key in TABLE_KEYS:
            if getattr(config, key):
                raise UsageError(f"data.{key} needs a table, but {config.name} is none.")
        return data
    if expected.shape and expected.schema is None:
        raise UsageError(f"{config.name} is a table, but the model was not trained on one.")
    tables = {name: part.inputs for name, part in raw.items()}
    fitted_on = data.train if len(data.train) else data.test
    first = next(name for name, table in tables.items() if table is fitted_on.source)
    schema = expected.schema
    inputs: dict[str, Any] = {}
    texts: dict[str, np.ndarray] = {}
    group = config.group and _column(raw[first], config.group, "data.group")
    if schema is None:
        if config.text is not None:
            schema = Schema([], text=_column(raw[first], config.text, "data.text"))
        else:
            schema, inputs[first] = inference.infer(
                tables[first], fitted_on.rows.numpy(), group, config
            )
        schema = dataclasses.replace(
            schema, label=raw[first].label_column, names=list(raw[first].header)
        )
    digest, width = hashlib.sha256(), expected.shape[0] if expected.shape else config.size
    for name in sorted(tables, key=lambda name: (name != first, name)):
        if schema.text:
            assert expected.tokenize is not None
            texts[name] = schema.texts(tables[name])
            inputs[name] = expected.tokenize(texts[name], width)
            width = inputs[name].shape[1]
        elif name not in inputs:
            inputs[name] = schema.encode(tables[name], config)
        digest.update(inputs[name].tobytes() if schema.text else inputs[name].digest())
        digest.update(_examples(raw[name], data.classes, name, config, None).labels.numpy().data)
    groups, names = labels.groups(tables, group, config) if group else ({}, [])
    parts: dict[str, Any] = {}
    for split_name, part in data.parts.items():
        name = next(name for name, table in tables.items() if table is part.source)
        own = torch.from_numpy(groups[name])[part.rows] if groups else None
        parts[split_name] = Examples(
            inputs[name],
            part.rows,
            part.labels,
            groups=own,
            texts=texts.get(name),
            lines=tables[name].lines,
        )
    bounds = None if schema.text else schema.bounds(list(inputs.values()))
    return dataclasses.replace(
        data, **parts, fingerprint=digest.hexdigest(), schema=schema, bounds=bounds, groups=names
    )


def _column(raw: Raw, wanted: str, key: str) -> str:
    """Find a column, counting positions as in the file, with its label."""
    with_label = dict.fromkeys(raw.header) or raw.inputs.columns
    return dataclasses.replace(raw.inputs, columns=with_label).named(wanted, key)


def summary(data: Splits, source: str) -> str:
    """Say what was read, so that a misreading shows before any time is spent."""
    counts = ", ".join(f"{len(part)} {name}" for name, part in data.parts.items() if len(part))
    label = f" in column {data.schema.label}" if data.schema and data.schema.label else ""
    lines = [
        f"Data: {source}{' (read batch by batch)' if data.test.streamed else ''}",
        f"  {len(data.classes)} classes{label}: {some(data.classes, 10)}",
        f"  examples: {counts}{'' if data.own_test else ' (held out at random)'}",
    ]
    if data.groups:
        lines.append(f"  {len(data.groups)} groups: {some(data.groups, 10)}")
    if data.schema is None:
        low, high = data.test.sample(data.test.evaluation_batch)[:][0].aminmax()
        shape = "x".join(map(str, data.shape))
        lines.append(f"  shape {shape}, values from {low:g} to {high:g} in a sample")
    else:
        lines.append(f"  {data.shape[0]} {'tokens' if data.text else 'features'}, from:")
        lines += [f"    {line}" for line in data.schema.describe()]
    return printable("\n".join(lines))
