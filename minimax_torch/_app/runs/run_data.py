"""Reads a run's data, and makes sure that an existing run's splits are still the same."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Any

from ..config.schema import Config, Data
from ..data import sources, splits
from ..data.raw import READER, Expected, Raw, remark
from ..data.tables.schema import Schema
from ..errors import UsageError
from ..models import text
from . import checkpoints, run_folder


def expected_by_new(config: Config) -> Expected:
    """Return what a model expects of its data before it is trained."""
    if config.data.text is None:
        return Expected()
    return Expected(tokenize=text.tokenizer_for({"name": config.model.name}))


def expected_by(checkpoint: dict[str, Any], folder: Path) -> Expected:
    """Return what a checkpoint's model expects of its data."""
    architecture, schema = checkpoint["architecture"], None
    if checkpoint["table"] is not None:
        schema = Schema(checkpoint["table"], **checkpoint.get("schema") or {})
    tokenize = text.tokenizer_for(architecture) if schema and schema.text else None
    reader = run_folder.record(folder).reader
    return Expected(architecture["shape"], checkpoint["classes"], schema, tokenize, reader)


def for_training(folder: Path, config: Config) -> tuple[splits.Splits, int]:
    """Return the run's splits, and the version of the readers that made them."""
    saved = [folder / name for name in (checkpoints.BEST, checkpoints.LAST)]
    saved = [path for path in saved if config.resume and path.exists()]
    if not saved:
        return splits.load(config.data, expected_by_new(config)), READER
    expected = expected_by(checkpoints.load(saved[0]), folder)
    data = _own_splits(folder, _read_as_trained(config.data, expected), config.data, expected)
    if data is None:
        raise UsageError(
            f"Cannot resume {folder}: {config.data.name} has changed since the run began, and its "
            "splits with it. Restore the data; or train anew, with model.weights set to the "
            "run's best.pt."
        )
    return data, expected.reader


def for_evaluating(
    folder: Path, config: Data, expected: Expected, elsewhere: bool
) -> tuple[splits.Splits, bool]:
    """Return the splits, and whether they are the run's own. Data from `elsewhere` need not be."""
    raw = _read_as_trained(config, expected)
    data = _own_splits(folder, raw, config, expected)
    if data is not None:
        return data, True
    if expected.reader < READER:
        raw = sources.read(config, expected)
    if "test" not in raw and not elsewhere:
        raise UsageError(
            f"{config.name} has changed since {folder} was trained, so its test examples can no "
            "longer be told from its training examples. Restore it, or set data.name to new data."
        )
    if not elsewhere:
        remark(f"{config.name} has changed since {folder} was trained. Its test split is used.")
    elif "test" not in raw:
        remark(
            f"All of {config.name} is tested on. It must hold none of the run's training examples."
        )
    return splits.for_testing(raw, config, expected), False


def _read_as_trained(config: Data, expected: Expected) -> dict[str, Raw]:
    if expected.reader == READER:
        return sources.read(config, expected)
    try:
        return sources.read(config, dataclasses.replace(expected, released_tables=True))
    except UsageError:
        sources.read(config, expected)  # raises the better message, if the data is at fault
        return {}


def _own_splits(
    folder: Path, raw: dict[str, Raw], config: Data, expected: Expected
) -> splits.Splits | None:
    try:
        data = splits.split(raw, config, expected)
    except ValueError:  # what the run was trained on could be split and encoded
        if config.group is not None and "train" in raw and expected.reader == READER:
            splits.for_testing(raw, config, expected)  # raises if that key is at fault
        return None
    known = run_folder.record(folder).fingerprint
    if known is not None:
        return data if known == data.fingerprint and expected.classes == data.classes else None
    # The first release kept only the number of training examples.
    counted = checkpoints.from_last(folder, "examples", len(data.train))
    alike = (expected.classes, expected.shape) == (data.classes, data.shape)
    return data if alike and counted == len(data.train) else None
