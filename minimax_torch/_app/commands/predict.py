"""``minimax-torch predict``: a class for each row or picture."""

from __future__ import annotations

import dataclasses
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..config import loading as configs
from ..config.schema import Config
from ..data import arrays, folders, images, listings, sources
from ..data.examples import Examples
from ..data.raw import Expected
from ..data.splits import Splits
from ..data.tables.table import Table
from ..errors import UsageError
from ..models import text
from ..reports import predictions
from ..runs import checkpoints, objective, processes, run_data, run_folder

KEYS = ("out", "device", "evaluation.", "data.workers", "data.layout", *run_folder.FILE_KEYS)
Columns = dict[str, Any]  # that tell the examples apart in the output


def predict(words: list[str]) -> None:
    """Print or write the predictions."""
    if len(words) < 2 or any("=" in word and not Path(word).exists() for word in words[:2]):
        raise UsageError("Usage: minimax-torch predict RUN_DIR FILE_OR_FOLDER [key=value ...]")
    folder, source = (Path(word).expanduser() for word in words[:2])
    changes = configs.overrides(words[2:])
    attacked = configs.flag("attack", changes.pop("attack", None))
    settings = run_folder.saved_settings(folder) | {"device": "auto", "out": None}
    config = configs.build(settings | changes)
    for key in changes:
        if not key.startswith(KEYS):
            raise UsageError(f"predict takes no {key}. Set out, attack, device or evaluation.*.")
    out = Path(config.out).expanduser() if config.out else None
    if out:
        predictions.check_destination(out)
    best, device = (
        checkpoints.load(folder / checkpoints.BEST),
        processes.choose_device(config.device),
    )
    expected, model = run_data.expected_by(best, folder), checkpoints.model_of(best).to(device)
    columns, data = _read(source, config, expected)
    with torch.no_grad():
        batches = data.test.with_progress("predicting")
        chosen = [model(inputs.to(device)).float().softmax(1).max(1) for inputs, _ in batches]
    confidence, labels = (torch.cat(part).cpu() for part in zip(*chosen, strict=True))
    # A user's model may have more outputs than the data had classes.
    names = [*data.classes, *map(str, range(len(data.classes), int(labels.max()) + 1))]
    results: Columns = {
        "class": np.array(names, object)[labels.numpy()],
        "confidence": confidence.double().numpy().round(4),
    }
    if attacked:
        examples = dataclasses.replace(data.test, labels=labels)
        with warnings.catch_warnings():
            # New rows may well be all of one class.
            warnings.filterwarnings("ignore", "The model has collapsed")
            results["robust"] = text.evaluate(
                model,
                examples.with_progress("attacking"),
                objective.evaluation_attack(config, data),
                progress=False,
                **config.evaluation.pgd(),
            ).robust.numpy()
    table = pd.DataFrame({n: own for n, own in columns.items() if n not in results} | results)
    if out:
        predictions.write(table, out)
    print(f"Wrote {len(table)} predictions to {out}." if out else predictions.as_text(table))


def _read(source: Path, config: Config, expected: Expected) -> tuple[Columns, Splits]:
    """Return what names each example, and the examples as a test split without true labels."""
    if not source.exists():
        raise UsageError(f"{source} is neither a file nor a folder.")
    assert expected.shape and expected.classes
    schema, bounds, inputs = expected.schema, (0, 1), None
    is_array = source.suffix.lower() in (".npy", ".npz")
    if schema is not None:
        if source.is_dir() or source.suffix.lower() in images.SUFFIXES:
            raise UsageError(f"The model was trained on a table, but {source} is none.")
        columns, inputs, bounds = _rows(source, is_array, config, expected)
    elif is_array:
        inputs = arrays.in_unit_range(arrays.read_inputs(source), str(source), config.data)
        columns = {"index": np.arange(len(inputs))}
    else:
        if len(expected.shape) != 3 or expected.shape[0] not in (1, 3):
            raise UsageError(
                f"The model takes arrays of shape {expected.shape}. Give an .npy file."
            )
        columns = {"file": _pictures(source, config)}
        scale = images.full_scale(config.data, expected)
        inputs = images.ImageFiles(columns["file"], expected.shape, scale)
    rows = torch.arange(inputs.shape[0])
    test = Examples(inputs, rows, 0 * rows, tuple(expected.shape[1:]), config.data.workers)
    if test.shape != expected.shape:
        raise UsageError(
            f"{source} has examples of shape {tuple(test.shape)}, but the model takes "
            f"{tuple(expected.shape)}."
        )
    nothing = test.part(slice(0))
    return columns, Splits(nothing, nothing, test, expected.classes, "", True, schema, bounds)


def _rows(
    source: Path, is_array: bool, config: Config, expected: Expected
) -> tuple[Columns, Any, Any]:
    schema = expected.schema
    assert schema and expected.shape
    if is_array:
        array = arrays.read_inputs(source)
        if array.ndim != 2:
            raise UsageError(f"{source} has the shape {array.shape}, but the model takes a table.")
        table = Table.from_frame(pd.DataFrame(array), str(source))
    else:
        table = sources.read_table(source, config.data, schema)
    columns: Columns = {"line" if table.separator else "row": table.lines}
    for name in filter(None, map(table.find, schema.identifiers)):
        columns[name] = table.columns[name].to_numpy()
    if expected.tokenize:
        return columns, expected.tokenize(schema.texts(table), expected.shape[0]), None
    features = schema.encode(table, config.data)
    return columns, features, schema.bounds([features])


def _pictures(source: Path, config: Config) -> list[str]:
    if source.is_dir():
        files = folders.images_below(source)
    elif source.suffix.lower() in (*images.SUFFIXES, *folders.UNREADABLE):
        files = [str(source)]
    else:
        table = sources.read_table(source, config.data, None)
        column = listings.file_column(table, source)
        files = listings.listed_files(table, column, source) if column else []
    if not files:
        raise UsageError(f"The model was trained on images, but {source} holds or lists none.")
    return files
