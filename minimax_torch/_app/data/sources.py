"""Chooses the reader for ``data.name``."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

from .. import user_code
from ..config.schema import Data
from ..errors import UsageError
from . import arrays, delimited, folders, images, listings, named, own, tables
from .raw import Raw, remark, split_named


def names_a_path(config: Data) -> bool:
    """Say whether ``data.name`` is a file or folder."""
    return config.name not in named.NAMED and not user_code.is_reference(config.name)


def read(config: Data, legacy: bool, shape: Sequence[int] | None) -> dict[str, Raw]:
    """Return the splits that the source itself has.

    `legacy` reads it as the first release did, for that release's runs. `shape` is that of a
    trained model's inputs, which images are then given.
    """
    root, path = Path(config.root).expanduser(), Path(config.name).expanduser()
    if config.name == "cifar10":
        return named.cifar10(root, complete=not legacy)
    if config.name in named.NAMED:
        return named.NAMED[config.name](root)
    if not names_a_path(config):
        return own.read(user_code.call("data.name", config.name, root=str(root)), config, legacy)
    if path.is_dir():
        return _folder(path, config, legacy, shape)
    if not path.is_file():
        raise UsageError(
            f"data.name must be one of {', '.join(named.NAMED)}, a folder, a CSV, .npz or .npy "
            f"file, or module:function; {config.name!r} is none of them."
        )
    if path.suffix.lower() == ".npy":
        return arrays.read_npy(arrays.npy_set(path), path, config)
    if legacy or path.suffix.lower() == ".npz" or arrays.is_npz(path):
        return arrays.read_npz(path, config, legacy)
    return _tables({"train": path, **_test_table(path, config)}, config, shape)


def _folder(root: Path, config: Data, legacy: bool, shape: Sequence[int] | None) -> dict[str, Raw]:
    files = [child for child in folders.visible(root) if child.is_file() and not legacy]
    inner = folders.subfolders(root)
    sorted_by_class = any(folders.subfolders(f) for f in inner if split_named(f.name)) or (
        len([folder for folder in inner if not split_named(folder.name)]) > 1
    )
    sheets = [file for file in files if file.suffix.lower() in (".csv", ".tsv", ".data", ".test")]
    by_split = {split_named(file.name): file for file in sheets[::-1]}
    first = by_split.get("train") or next(
        iter([s for s in sheets if not split_named(s.name)][:1]), None
    )
    if first and (config.label is not None or not sorted_by_class):
        others = {
            split: file for split, file in by_split.items() if split in ("validation", "test")
        }
        for file in sheets:
            if file not in (first, *others.values()):
                remark(f"{file} is left out. To read it, give it as data.name.")
        return _tables({"train": first, **others}, config, shape)
    if not inner and any(file.suffix.lower() == ".npy" for file in files):
        stored = {file.stem: file for file in files if file.suffix.lower() == ".npy"}
        return arrays.read_npy(stored, root, config)
    return images.read(folders.labelled_files(root, legacy), root, config.size, shape)


def _test_table(path: Path, config: Data) -> dict[str, Path]:
    """Find the test file: the stated one, or that of train.csv or of NAME.data."""
    if config.test_file is not None:
        if not Path(config.test_file).expanduser().is_file():
            raise UsageError(f"data.test_file={config.test_file} is not a file.")
        return {"test": Path(config.test_file).expanduser()}
    twin = path.with_name(re.sub(r"(?<![a-z])train(?![a-z])|(?<=\.)data$", "test", path.name))
    return {"test": twin} if twin != path and twin.is_file() else {}


def _tables(paths: dict[str, Path], config: Data, shape: Sequence[int] | None) -> dict[str, Raw]:
    found = {split: delimited.read(path, config) for split, path in paths.items()}
    first, source = found["train"], paths["train"]
    files = listings.file_column(first, source)
    label = tables.label_column(
        first if files is None or config.label else first.drop(columns=files), config, source
    )
    for split, table in list(found.items()):
        lacking = [name for name in first.columns if name not in table.columns]
        if lacking and (lacking != [label] or config.test_file) and label in table.columns:
            raise UsageError(f"{paths[split]} lacks the column {lacking[0]} of {source}.")
        if lacking:
            remark(f"{paths[split]} is left out: it has no column {label} of labels.")
            del found[split]
        elif split != "train":
            remark(f"{paths[split]} is the {split} split.")
            found[split] = table[list(first.columns)]
    if files is None:
        return tables.read(found, label, source, config)
    listed = {
        s: listings.labelled_files(table, files, label, paths[s]) for s, table in found.items()
    }
    listings.remark_on_unlisted(source.parent, listed)
    return images.read(listed, source, config.size, shape)
