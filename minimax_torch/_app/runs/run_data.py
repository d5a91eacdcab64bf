"""Reads the data for a run that already exists, and makes sure that its split is still the same."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from ..config.schema import Data
from ..data import sources, splits
from ..data.raw import Raw, remark
from ..data.tables import Encoding
from ..errors import UsageError
from . import checkpoints, run_folder


def expected_by(checkpoint: dict[str, Any]) -> splits.Trained:
    """Return what a checkpoint's model expects of its data."""
    table = checkpoint["table"] and Encoding(checkpoint["table"])
    return splits.Trained(checkpoint["architecture"]["shape"], checkpoint["classes"], table)


def for_resuming(folder: Path, config: Data) -> splits.Splits:
    """Return the run's own splits."""
    trained = splits.Trained()
    if (folder / checkpoints.BEST).exists():
        trained = expected_by(checkpoints.load(folder / checkpoints.BEST))
    raw = sources.read(config, run_folder.record(folder).legacy, trained.shape)
    data = _own_splits(folder, raw, config, trained)
    if data is None:
        raise UsageError(
            f"Cannot resume {folder}: {config.name} has changed since the run began, and its "
            "splits with it. Restore the data; or train anew, with model.weights set to the "
            "run's best.pt."
        )
    return data


def for_evaluating(
    folder: Path, config: Data, trained: splits.Trained, elsewhere: bool
) -> tuple[splits.Splits, bool]:
    """Return the splits, and whether they are the run's own. Data from `elsewhere` need not be."""
    raw = sources.read(config, run_folder.record(folder).legacy, trained.shape)
    data = _own_splits(folder, raw, config, trained)
    if data is not None:
        return data, True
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
    return splits.for_testing(raw, config, trained), False


def _own_splits(
    folder: Path, raw: dict[str, Raw], config: Data, trained: splits.Trained
) -> splits.Splits | None:
    known = run_folder.record(folder).fingerprint
    if known is not None:
        return splits.split(raw, config, trained) if known == splits.fingerprint(raw) else None
    # The first release kept only the number of training examples.
    try:
        data = splits.split(raw, config, trained)
    except UsageError:
        return None
    last = folder / checkpoints.LAST
    counted = checkpoints.load(last)["examples"] if last.exists() else len(data.train)
    alike = trained.shape is None or (trained.classes, trained.shape) == (data.classes, data.shape)
    return data if alike and counted == len(data.train) else None
