"""Chooses the reader for ``data.name``."""

from __future__ import annotations

import csv
import re
from pathlib import Path

from .. import user_code
from ..config.schema import Data
from ..errors import UsageError, first_line
from . import arrays, folders, images, listings, named, own
from .raw import Expected, Raw, remark, split_named
from .tables import files, labels, released
from .tables.schema import Schema
from .tables.table import Table, is_blank

RELEASED_SUFFIXES = (".csv", ".tsv", ".data", ".test")  # of the tables in an older run's folder


def names_a_path(config: Data) -> bool:
    """Say whether ``data.name`` is a file or folder."""
    return config.name not in named.NAMED and not user_code.is_reference(config.name)


def read(config: Data, expected: Expected) -> dict[str, Raw]:
    """Return the splits that the source itself has."""
    root, path = Path(config.root).expanduser(), Path(config.name).expanduser()
    if config.name == "cifar10":
        return named.cifar10(root, complete=expected.reader > 1)
    if config.name in named.NAMED:
        return named.NAMED[config.name](root)
    if not names_a_path(config):
        return own.read(config, expected)
    if path.is_dir():
        return _folder(path, config, expected)
    if not path.is_file():
        raise UsageError(
            f"data.name must be one of {', '.join(named.NAMED)}, a folder, a table, an .npz or "
            f".npy file, or module:function; {config.name!r} is none of them."
        )
    if path.suffix.lower() == ".npy":
        return arrays.read_npy(arrays.npy_set(path), path, config, expected)
    if expected.reader == 1 or path.suffix.lower() == ".npz" or arrays.is_npz(path):
        return arrays.read_npz(path, config, expected)
    return _tables({"train": path, **_test_table(path, config)}, config, expected)


def read_table(path: Path, config: Data, schema: Schema | None) -> Table:
    """Read a table. Given a schema, its columns are expected."""
    if schema is None:
        return files.read(path, config, [name for name in (config.label, config.text) if name])
    return schema.aligned(files.read(path, config, schema.needed(), is_later=True))


def _folder(root: Path, config: Data, expected: Expected) -> dict[str, Raw]:
    found = [child for child in folders.visible(root) if child.is_file() and expected.reader > 1]
    inner = folders.subfolders(root)
    sorted_by_class = any(folders.subfolders(f) for f in inner if split_named(f.name)) or (
        len([folder for folder in inner if not split_named(folder.name)]) > 1
    )
    if expected.released_tables:
        tables = [file for file in found if file.suffix.lower() in RELEASED_SUFFIXES]
    else:  # Excel marks an open workbook with a file whose name begins with ~$
        tables = [f for f in found if files.NAME.fullmatch(f.name) and not f.name.startswith("~$")]
    by_split = {split_named(file.name): file for file in tables[::-1]}
    first = by_split.get("train") or by_split.get(None)
    if first and (config.label is not None or not sorted_by_class):
        others = {split: file for split, file in by_split.items() if split and split != "train"}
        if config.test_file and not expected.released_tables:
            others |= _test_table(first, config)
        for file in tables:
            if file not in (first, *others.values()):
                remark(f"{file} is left out. To read it, give it as data.name.")
        return _tables({"train": first, **others}, config, expected)
    if not inner and any(file.suffix.lower() == ".npy" for file in found):
        stored = {file.stem: file for file in found if file.suffix.lower() == ".npy"}
        return arrays.read_npy(stored, root, config, expected)
    return images.read(folders.labelled_files(root, expected.reader), root, config, expected)


def _test_table(path: Path, config: Data) -> dict[str, Path]:
    """Find the test file: the stated one, or that of train.csv or of NAME.data."""
    if config.test_file is not None:
        if not Path(config.test_file).expanduser().is_file():
            raise UsageError(f"data.test_file={config.test_file} is not a file.")
        return {"test": Path(config.test_file).expanduser()}
    twin = path.with_name(re.sub(r"(?<![a-z])train(?![a-z])|(?<=\.)data$", "test", path.name))
    return {"test": twin} if twin != path and twin.is_file() else {}


def _tables(paths: dict[str, Path], config: Data, expected: Expected) -> dict[str, Raw]:
    if expected.released_tables:
        try:
            return _released_tables(paths, config, expected)
        except (csv.Error, LookupError, ValueError) as error:
            raise UsageError(f"{paths['train']} cannot be read: {first_line(error)}") from None
    schema, known = expected.schema, expected.classes
    first = read_table(paths["train"], config, schema)
    pictures = None if schema or config.text else listings.file_column(first, paths["train"])
    if schema and schema.label:
        label = first.named(schema.label, "the labels (`predict` needs none)", by_position=False)
    else:
        text = config.text and first.named(config.text, "data.text")
        group = config.group and first.named(config.group, "data.group")
        taken = [first.find(name) for name in schema.needed()] if schema else [text, group]
        label = labels.label_column(first, config, [pictures, *taken])
        if label in (text, group):
            raise UsageError(
                f"Column {label} is the label, so it cannot be data.text or data.group."
            )
    header, raw = list(first.columns), {}
    like_first = schema or Schema([{"name": n} for n in header if n != label], label, names=header)
    for split, path in paths.items():
        table = first if split == "train" else read_table(path, config, like_first)
        if split != "train":
            column = table.find(label)
            if not config.test_file and (not column or is_blank(table.columns[column]).all()):
                remark(f"{path} is left out: it has no column {label} of labels.")
                continue
            remark(f"{path} is the {split} split.")
        own_label = table.named(label, "the labels", by_position=False)
        table, classes = labels.labelled(table, own_label, config, known)
        known = known or list(classes.categories)
        raw[split] = Raw(table, classes, None, label, header)
    return raw if pictures is None else _listed_images(raw, pictures, paths, config, expected)


def _released_tables(paths: dict[str, Path], config: Data, expected: Expected) -> dict[str, Raw]:
    found = {split: released.read_cells(path, config) for split, path in paths.items()}
    first = found["train"]
    pictures = listings.file_column(Table.from_frame(first, config.name), paths["train"])
    label = released.label_column(
        first if pictures is None or config.label else first.drop(columns=pictures), config
    )
    found = {s: table[first.columns] for s, table in found.items() if {*table} >= {*first}}
    if pictures is None:
        return released.parsed(found, label, config)
    parts = {split: released.labelled(table, label) for split, table in found.items()}
    raw = {s: Raw(Table.from_frame(table, config.name), own) for s, (table, own) in parts.items()}
    return _listed_images(raw, pictures, paths, config, expected)


def _listed_images(
    raw: dict[str, Raw], column: str, paths: dict[str, Path], config: Data, expected: Expected
) -> dict[str, Raw]:
    listed = {}
    for split, part in raw.items():
        name = part.inputs.named(column, "the images", by_position=False)
        found = listings.listed_files(part.inputs, name, paths[split])
        listed[split] = list(zip(found, part.labels.tolist(), strict=True))
    listings.remark_on_unlisted(paths["train"].parent, listed)
    return images.read(listed, paths["train"], config, expected)
