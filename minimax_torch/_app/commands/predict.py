"""``minimax-torch predict``: a class for each row or picture."""

from __future__ import annotations

import dataclasses
import re
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import nn

from .. import threats
from ..config import loading as configs
from ..data import arrays, folders, images, listings
from ..data.examples import Examples
from ..data.raw import remark
from ..data.sources import Reader
from ..data.splits import Splits
from ..data.tables.table import Table, cell_text, some
from ..errors import UsageError
from ..reports import changes, predictions
from ..runs import checkpoints, processes, proofs, run_data, run_folder
from ..text import encodable

KEYS = ("out", "device", "evaluation.", "data.workers", "data.layout", *run_folder.FILE_KEYS)


def predict(words: list[str]) -> None:
    """Print or write the predictions."""
    if len(words) < 2 or any("=" in word and not Path(word).exists() for word in words[:2]):
        raise UsageError("Usage: minimax-torch predict RUN_DIR FILE_OR_FOLDER [key=value ...]")
    folder, source = (Path(word).expanduser() for word in words[:2])
    given = configs.overrides(words[2:])
    keys = threats.as_evaluation(given)
    # Whoever states an attacker wants the attack.
    attacked = configs.flag("attack", keys.pop("attack", str(keys.keys() != given.keys())))
    certify = configs.flag("certify", keys.pop("certify", None))
    settings = run_folder.saved_settings(folder) | {"device": "auto", "out": None}
    config = configs.build(run_folder.with_changes(settings, keys))
    for key in keys:
        if not key.startswith(KEYS):
            raise UsageError(
                f"predict takes no {key}. Set out, attack, certify, device or evaluation.*."
            )
    out = Path(config.out).expanduser() if config.out else None
    if out:
        predictions.check_destination(out)
    if not source.exists():
        raise UsageError(f"{source} is neither a file nor a folder.")
    best = checkpoints.load(folder / checkpoints.BEST)
    device = processes.choose_device(config.device)
    model = checkpoints.model_of(best).to(device)
    reader = run_data.reader_for(folder, config.data, run_data.expected_by(best))
    table, readable, data = _read(source, reader)
    confidence, labels = _classified(model, data.test, device)
    answered = confidence.isfinite()
    _explain_unanswered(data.test, answered, table.iloc[readable, 0])
    results: dict[str, Any] = {
        "class": changes.named(labels[answered], data.classes),
        "confidence": confidence[answered].double().numpy().round(4),
    }
    if attacked or certify:
        examples = dataclasses.replace(data.test, labels=labels).part(answered)
        threat = threats.judged(config, data)
        print(threat.describe(), file=sys.stdout if out else sys.stderr)
    if certify:
        results["certified"] = _certified(model, examples, threat)
    if attacked:
        with warnings.catch_warnings():
            # New rows may well be all of one class.
            warnings.filterwarnings("ignore", "The model has collapsed")
            results |= _attacked(model, examples, threat)
    rows = table.index[readable][answered.numpy()]
    table = table.drop(columns=list(results), errors="ignore").join(pd.DataFrame(results, rows))
    if out:
        predictions.write(table, out)
    print(f"Wrote {len(table)} predictions to {out}." if out else predictions.as_text(table))


def _classified(
    model: nn.Module, examples: Examples, device: torch.device
) -> tuple[torch.Tensor, torch.Tensor]:
    """Return each example's confidence and class. The former is NaN if there is no answer."""
    confidences, labels = [], []
    for inputs, _ in examples.with_progress("predicting"):
        unread = inputs.flatten(1).isnan().any(1)
        with torch.no_grad():
            chosen = model(inputs.nan_to_num().to(device)).float().softmax(1).max(1)
        confidences.append(chosen.values.cpu().masked_fill(unread, torch.nan))
        labels.append(chosen.indices.cpu())
    return torch.cat(confidences), torch.cat(labels)


def _explain_unanswered(examples: Examples, answered: torch.Tensor, names: pd.Series) -> None:
    """Name the examples that get no class. If that is all of them, stop."""
    problems, not_finite = [], []
    for row in np.flatnonzero(~answered.numpy()).tolist():
        source = examples.source
        problem = source.problem(row) if isinstance(source, images.LenientImageFiles) else None
        if problem:
            problems.append(problem)
        else:
            not_finite.append(str(names.iloc[row]))
    if not_finite:
        problems.append(f"The model's outputs are not finite for {names.name} {some(not_finite)}.")
    if not answered.any():
        raise UsageError(problems[0])
    for problem in problems:
        remark(f"No class is given: {problem}")


def _certified(model: nn.Module, examples: Examples, threat: threats.Threat) -> np.ndarray:
    """Say for which examples it is proved that no attack changes the prediction."""
    seconds = threat.config.evaluation.certify_seconds
    if not seconds:
        raise UsageError("certify=true needs time. Set evaluation.certify_seconds above 0.")
    (certified,), timed_out = proofs.proved(model, threat, examples, seconds)
    if timed_out:
        remark("The time for proofs ran out. A higher evaluation.certify_seconds may prove more.")
    return certified.numpy()


def _attacked(model: nn.Module, examples: Examples, threat: threats.Threat) -> dict[str, Any]:
    """Return the columns that say which predictions survive the attack, and what breaks others."""
    data, shown = threat.data, threat.shown()
    result = threat.evaluate(model, examples, "attacking", keep=threat.readable, **threat.pgd)
    columns: dict[str, Any] = {"robust": result.robust.numpy()}
    if data.schema is None or not (data.text or threat.keys.columns):
        return columns
    columns["threat_model"] = threat.label
    if shown is not threat:
        result = shown.evaluate(model, examples, shown.label, keep=True)
        columns["robust_to_one_typo"] = result.robust.numpy()
    if data.text:
        name, words = "edited", result.adversarial
    else:
        before, after = (
            changes.cells(data.schema, x) for x in (examples[:][0], result.adversarial)
        )
        name, words = "changes", changes.in_words(before, after)
    classes = changes.named(changes.predicted(model, result.adversarial), data.classes)
    for key, cells in (("attacked_class", classes), (name, words)):
        columns[key] = np.where(result.robust.numpy(), "", np.array(cells, object))
    return columns


def _read(source: Path, reader: Reader) -> tuple[pd.DataFrame, np.ndarray, Splits]:
    """Return what names each example, which can be read, and those as a test split."""
    expected, config = reader.expected, reader.config
    assert expected.shape and expected.classes
    schema, is_array = expected.schema, source.suffix.lower() in (".npy", ".npz")
    inputs: Any
    texts = None
    bounds: Any = (0, 1)
    if schema is not None:
        table = _table(source, is_array, reader)
        names, readable = _row_names(table, schema.identifiers), schema.readable(table, config)
        if expected.tokenize:
            texts = schema.texts(table)
            inputs, bounds = expected.tokenize(texts, expected.shape[0]), None
        else:
            # If no row is readable, encoding them all gives the error.
            inputs = schema.encode(table.where(readable) if readable.any() else table, config)
            bounds = schema.bounds([inputs])
    elif is_array:
        inputs = arrays.in_unit_range(arrays.read_inputs(source), str(source), config)
        names, readable = pd.DataFrame({"index": range(len(inputs))}), np.ones(len(inputs), bool)
    elif len(expected.shape) == 3 and expected.shape[0] in (1, 3):
        files = _pictures(source, reader)
        inputs = images.LenientImageFiles(files, expected.shape, reader.image_scale)
        names, readable = pd.DataFrame({"file": map(encodable, files)}), np.ones(len(files), bool)
    else:
        raise UsageError(f"The model takes arrays of shape {expected.shape}. Give an .npy file.")
    rows = torch.arange(inputs.shape[0])
    test = Examples(inputs, rows, 0 * rows, tuple(expected.shape[1:]), config.workers, texts=texts)
    if test.shape != expected.shape:
        raise UsageError(
            f"{source} has examples of shape {tuple(test.shape)}, but the model takes "
            f"{tuple(expected.shape)}."
        )
    nothing = test.part(slice(0))
    data = Splits(nothing, nothing, test, expected.classes, "", True, schema, bounds)
    return names, readable, data


def _table(source: Path, is_array: bool, reader: Reader) -> Table:
    if source.is_dir() or source.suffix.lower() in images.SUFFIXES:
        raise UsageError(f"The model was trained on a table, but {source} is none.")
    if not is_array:
        return reader.read_table(source, reader.expected.schema, every_row=True)
    array = arrays.read_inputs(source)
    if array.ndim != 2:
        raise UsageError(f"{source} has the shape {array.shape}, but the model takes a table.")
    return reader.array_table(array, str(source))


def _row_names(table: Table, identifiers: list[str]) -> pd.DataFrame:
    """Return each row's line and identifiers. Those are text, unless numbers keep every digit."""
    names = pd.DataFrame({"line" if table.separator else "row": table.lines})
    for name in filter(None, map(table.find, identifiers)):
        cells = [cell_text(cell) for cell in table.columns[name].to_pylist()]
        are_numbers = all(re.fullmatch(r"0|[1-9][0-9]{0,14}", cell) for cell in cells)
        names[name] = list(map(int, cells)) if are_numbers else cells
    return names


def _pictures(source: Path, reader: Reader) -> list[str]:
    if source.is_dir():
        files = folders.images_below(source)
    elif source.suffix.lower() in (*images.SUFFIXES, *folders.UNREADABLE):
        files = [str(source)]
    else:
        table = reader.read_table(source, None, every_row=True)
        column = listings.file_column(table, source)
        files = listings.listed_files(table, column, source, strict=False) if column else []
    if not files:
        raise UsageError(f"The model was trained on images, but {source} holds or lists none.")
    return files
