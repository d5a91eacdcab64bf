"""Reads a run's data, and makes sure that an existing run's splits are still the same."""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ..._legacy import readers as legacy
from ..config.schema import Config, Data
from ..data import splits
from ..data.raw import Raw, remark
from ..data.sources import Expected, Reader
from ..data.splits import Splits
from ..data.tables.schema import Schema
from ..data.tables.table import some
from ..errors import UsageError
from ..files import write_atomically
from ..models import text
from . import checkpoints, run_folder
from .run_folder import Record


def expected_by_new(config: Config) -> Expected:
    """Return what a model expects of its data before it is trained."""
    if config.data.text is None:
        return Expected()
    return Expected(tokenize=text.tokenizer_for({"name": config.model.name}))


def expected_by(checkpoint: dict[str, Any]) -> Expected:
    """Return what a checkpoint's model expects of its data."""
    architecture, schema = checkpoint["architecture"], None
    if checkpoint["table"] is not None:
        schema = Schema(checkpoint["table"], **checkpoint["schema"])
    tokenize = text.tokenizer_for(architecture) if schema and schema.text else None
    return Expected(architecture["shape"], checkpoint["classes"], schema, tokenize)


def expected_by_weights(config: Config) -> Expected:
    """Return what ``model.weights`` expects of a table, if it is a run's checkpoint."""
    path = Path(config.model.weights or "").expanduser()
    if path.suffix == ".pt" and config.data.text is None:
        with contextlib.suppress(UsageError, KeyError):  # they are other weights
            return expected_by(checkpoints.load(path))
    return Expected()


def reader_for(folder: Path, config: Data, expected: Expected) -> Reader:
    """Return the reader of an existing run's data."""
    return legacy.reader_of(run_folder.record(folder).release, config, expected)


def for_training(folder: Path, config: Config) -> tuple[Splits, Record]:
    """Return the run's splits, and its record."""
    saved = [folder / name for name in (checkpoints.BEST, checkpoints.LAST)]
    saved = [path for path in saved if config.resume and path.exists()]
    if not saved:
        data = splits.load(config.data, expected_by_new(config))
        trained = data.table and expected_by_weights(config).schema
        if data.table and trained and trained.features() != data.table.features():
            remark(
                f"model.weights was trained on the features {some(trained.features())}, and gets "
                f"{some(data.table.features())} in their places. Order the columns alike."
            )
        return data, Record(fingerprint=data.fingerprint)
    reader = reader_for(folder, config.data, expected_by(checkpoints.load(saved[0])))
    own = _own_splits(folder, reader)
    if own is None:
        raise UsageError(
            f"Cannot resume {folder}: {config.data.name} has changed since the run began, and its "
            "splits with it. Restore the data; or train anew, with model.weights set to the "
            "run's best.pt."
        )
    return own, dataclasses.replace(run_folder.record(folder), fingerprint=own.fingerprint)


def for_evaluating(folder: Path, reader: Reader, elsewhere: bool) -> tuple[Splits, bool]:
    """Return the splits, and whether they are the run's own. Data from `elsewhere` need not be."""
    data, name = _own_splits(folder, reader), reader.config.name
    if data is not None:
        return data, True
    if "test" not in reader.raw and not elsewhere:
        raise UsageError(
            f"{name} has changed since {folder} was trained, so its test examples can no "
            "longer be told from its training examples. Restore it, or set data.name to new data."
        )
    if not elsewhere:
        remark(f"{name} has changed since {folder} was trained. Its test split is used.")
    elif "test" not in reader.raw:
        remark(f"All of {name} is tested on. It must hold none of the run's training examples.")
    return splits.for_testing(reader.raw, reader.config, reader.expected), False


def write_split(folder: Path, data: Splits, config: Data) -> None:
    """Store each split's row numbers, so that no later reader has to arrive at the same ones."""
    arrays: dict[str, Any] = {"checksum": _checksum(data.files, config), **data.row_numbers}
    write_atomically(folder / run_folder.SPLIT, lambda file: np.savez(file, **arrays))


def _checksum(files: list[Path], config: Data) -> str:
    """Return a hash of the tables' files and of the keys that say how to read them, or ""."""
    if not files:
        return ""
    keys = [getattr(config, key.removeprefix("data.")) for key in run_folder.FILE_KEYS]
    digest = hashlib.sha256(repr([config.label, *keys]).encode())
    for path in files:
        with path.open("rb") as file:
            while block := file.read(2**20):
                digest.update(block)
    return digest.hexdigest()


def _stored_split(folder: Path, raw: dict[str, Raw], config: Data) -> dict[str, np.ndarray] | None:
    """Return the run's row numbers, unless its tables were saved anew, which may move the lines."""
    path = folder / run_folder.SPLIT
    if not path.exists():
        return None
    try:
        with np.load(path, allow_pickle=False) as archive:
            checksum = str(archive["checksum"])
            row_numbers = {name: archive[name] for name in splits.NAMES}
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile):
        raise UsageError(f"{path} is damaged. Restore it from a copy, or remove it.") from None
    return row_numbers if checksum == _checksum(splits.files_of(raw), config) else None


def _own_splits(folder: Path, reader: Reader) -> Splits | None:
    """Return the run's splits, if the reader has the data that it was trained on."""
    config, expected, stored = reader.config, reader.expected, None
    try:
        data = legacy.frozen_splits(reader)
    except ValueError:
        _ = reader.raw  # raises the better message, if the data cannot be read at all
        return None
    if data is None:
        stored = _stored_split(folder, reader.raw, config)
        try:
            data = splits.split(reader.raw, config, expected, stored)
        except ValueError:  # what the run was trained on could be split and encoded
            if config.group is not None:
                splits.for_testing(reader.raw, config, expected)  # raises if that key is at fault
            return None
    fingerprint = run_folder.record(folder).fingerprint
    if stored is not None and data.files:  # the very same files
        is_own = True
    elif fingerprint is not None:
        is_own = fingerprint == data.fingerprint
    else:
        examples = checkpoints.from_last(folder, "examples", len(data.train))
        is_own = legacy.fits_first_release(data, expected, examples)
    return data if is_own and expected.classes == data.classes else None
