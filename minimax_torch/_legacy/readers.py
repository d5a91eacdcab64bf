"""How earlier releases read data. Their runs stored no split, and keep theirs only this way."""

from __future__ import annotations

import csv
import dataclasses
import io
from pathlib import Path
from typing import IO, Any

import torch

from .._app.config.schema import Data
from .._app.data import arrays, folders, listings, named, splits
from .._app.data.raw import Raw, remark
from .._app.data.sources import Expected, Reader
from .._app.data.splits import Splits
from .._app.data.tables import files
from .._app.data.tables.layout import Hints
from .._app.data.tables.schema import Schema
from .._app.data.tables.table import Table
from .._app.errors import UsageError, first_line
from . import tables

FIRST_SPLITS = {"train": ["train"], "validation": ["val", "valid", "validation"], "test": ["test"]}


class Release3(Reader):
    """The reader of 0.3: it guessed encodings, took 3.10 for 3.1, and let stray quotes pass."""

    def read_table(self, path: Path, schema: Schema | None, every_row: bool = False) -> Table:
        return dataclasses.replace(super().read_table(path, schema, every_row), as_text=None)

    def table_file(self, path: Path, hints: Hints) -> Table:
        def as_text(stream: IO[bytes], encoding: str | None) -> IO[str]:
            if encoding:
                return files.as_text(stream, encoding)
            raw = stream.read(files.most_bytes() + 1)
            files.check_size(len(raw), path)
            return io.StringIO(tables.decoded(raw), newline=None)

        hints = dataclasses.replace(hints, strict_quotes=hints.every_row)
        return files.read(path, self.config, hints, as_text)


class Release2(Release3):
    """The reader of 0.2: it seeded no function, and ignored ``data.scale`` for image files."""

    seed = None
    image_scale = None


class Release1(Release3):
    """The reader of 0.1, which had no tables, and knew few names for a split."""

    seed = None
    image_scale = None

    def read_named(self, root: Path) -> dict[str, Raw]:
        if self.config.name == "cifar10":
            return named.cifar10(root, complete=False)
        return super().read_named(root)

    def read_folder(self, root: Path) -> dict[str, Raw]:
        inner = {child.name.lower(): child for child in folders.subfolders(root)}
        found = {"train": root}
        if "train" in inner and folders.subfolders(inner["train"]):
            found = {s: inner[n] for s, names in FIRST_SPLITS.items() for n in names if n in inner}
        return self.read_images(
            {split: folders.by_class(own) for split, own in found.items()}, root
        )

    def read_file(self, path: Path) -> dict[str, Raw]:
        if path.suffix.lower() == ".npy":
            return super().read_file(path)
        return self.read_arrays(arrays.read_npz(path))

    def array_inputs(self, pairs: arrays.Pairs) -> dict[str, Any]:
        return arrays.inputs_of(pairs)


class _FrozenTables(Release2):
    """The reader of a 0.2 run's own training data. Tables come as pandas', from its parser."""

    def is_table(self, file: Path) -> bool:
        return file.suffix.lower() in (".csv", ".tsv", ".data", ".test")

    def read_folder(self, root: Path) -> dict[str, Raw]:
        self.config = dataclasses.replace(self.config, test_file=None)
        return super().read_folder(root)

    def array_table(self, inputs: Any, source: str) -> Any:
        return tables.without_dropped(arrays.as_frame(inputs), self.config)

    def read_tables(self, paths: dict[str, Path]) -> dict[str, Raw]:
        config = self.config
        found = {split: tables.read_cells(path, config) for split, path in paths.items()}
        first = found["train"]
        pictures = listings.file_column(Table.from_frame(first, config.name), paths["train"])
        label = tables.label_column(
            first if pictures is None or config.label else first.drop(columns=pictures), config
        )
        found = {s: table[first.columns] for s, table in found.items() if {*table} >= {*first}}
        if pictures is None:
            return tables.parsed(found, label, config)
        raw = {}
        for split, table in found.items():
            table, labels = tables.labelled(table, label)
            raw[split] = Raw(Table.from_frame(table, config.name), labels)
        return self.read_images(listings.labelled_files(raw, pictures, paths), paths["train"])


def reader_of(release: int, config: Data, expected: Expected) -> Reader:
    """Return the reader for a run that began with this release."""
    return {1: Release1, 2: Release2, 3: Release3}.get(release, Reader)(config, expected)


def frozen_splits(reader: Reader) -> Splits | None:
    """Return the splits of a run whose training data needs the frozen parser; or else None."""
    if not isinstance(reader, Release2):
        return None
    config, expected = reader.config, reader.expected
    try:
        raw = _FrozenTables(config, expected).raw
        if expected.schema is None:
            return splits.split(raw, config, Expected(expected.shape))
        raw = {split: tables.encoded(part, expected.schema.columns) for split, part in raw.items()}
    except (csv.Error, LookupError, TypeError, AttributeError) as error:
        raise UsageError(f"{config.name} is not the run's data: {first_line(error)}") from None
    if config.group is not None:
        remark("data.group is ignored on an older run's own data. Set data.name to other rows.")
    no_table: dict[str, Any] = dict.fromkeys(splits.TABLE_KEYS)
    data = splits.split(raw, dataclasses.replace(config, **no_table), expected)
    low, high = torch.cat([part.stored for part in data.parts.values()]).aminmax(dim=0)
    return dataclasses.replace(data, schema=expected.schema, bounds=(low, high))


def fits_first_release(data: Splits, expected: Expected, examples: int) -> bool:
    """Say whether data may be that of a run of 0.1, which kept only its number of `examples`."""
    return data.shape == expected.shape and len(data.train) == examples
