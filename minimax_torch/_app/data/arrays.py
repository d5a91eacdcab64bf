"""Brings arrays of inputs and labels, as people save them, into one form."""

from __future__ import annotations

import contextlib
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..config.schema import Data
from ..errors import UsageError, first_line

INPUT_NAMES = ("x", "images", "inputs", "data", "features")
LABEL_NAMES = ("y", "labels", "targets", "target", "label")
SPLIT_NAMES = {
    "train": ("train", ""),
    "validation": ("val", "valid", "validation"),
    "test": ("test",),
}

Pairs = dict[str, tuple[Any, ...]]  # each split's inputs and labels


def is_npz(path: Path) -> bool:
    """Say whether the file is an archive of arrays, whatever its name."""
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return any(name.endswith(".npy") for name in archive.namelist())
    return False


def read_npz(path: Path) -> Pairs:
    """Return the file's splits."""
    return _pairs(_archive(path), path)


def read_inputs(path: Path) -> np.ndarray:
    """Return the one array of inputs in an .npy or .npz file, which needs no labels."""
    if path.suffix.lower() == ".npy":
        with _reading(path):
            return np.load(path, allow_pickle=False)
    arrays = _archive(path)
    names = [name for name in arrays if len(arrays) == 1 or name in (*INPUT_NAMES, "arr_0")]
    if len(names) != 1:
        raise UsageError(f"{path} must hold its inputs as x; it has {', '.join(arrays)}.")
    return arrays[names[0]]


def _archive(path: Path) -> dict[str, np.ndarray]:
    with _reading(path):
        if not zipfile.is_zipfile(path):
            raise ValueError("it is truncated, or no zip archive")
        with np.load(path, allow_pickle=False) as archive:
            return {name.lower(): archive[name] for name in archive.files}


def npy_set(path: Path) -> dict[str, Path]:
    """Return the files that go with one of inputs, as y_train.npy goes with x_train.npy."""
    words = "|".join(
        [*INPUT_NAMES, *LABEL_NAMES, *(n for s in SPLIT_NAMES.values() for n in s if n)]
    )

    def parts(file: Path) -> tuple[list[str], list[str]]:
        tokens = re.split(r"[-_. ]", file.stem.lower())
        known = [token for token in tokens if re.fullmatch(words, token)]
        return known, [token for token in tokens if token not in known]

    twins = [file for file in path.parent.glob("*.npy") if parts(file)[1] == parts(path)[1]]
    return {"_".join(parts(file)[0]) or "x": file for file in sorted(twins)}


def read_npy(files: dict[str, Path], source: Path) -> Pairs:
    """Read files that are named as the arrays of an .npz file would be."""
    arrays = {}
    for name, path in files.items():
        with _reading(path):
            arrays[name.lower()] = np.load(path, allow_pickle=False)
    return _pairs(arrays, source)


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        if "allow_pickle" in str(error):
            raise UsageError(
                f"{path} holds Python objects, which are never unpickled. Save numbers or strings, "
                "as in labels.astype(str)."
            ) from None
        raise UsageError(f"{path} is not a readable NumPy file: {first_line(error)}.") from None


def _pairs(arrays: dict[str, np.ndarray], path: Path) -> Pairs:
    def find(kinds: tuple[str, ...], splits: tuple[str, ...]) -> np.ndarray | None:
        names = {n.strip("_") for k in kinds for s in splits for n in (f"{k}_{s}", f"{s}_{k}")}
        found = sorted(names & set(arrays))
        if len(found) > 1:
            raise UsageError(
                f"{path} is ambiguous: it has both {found[0]} and {found[1]}. Keep one."
            )
        return arrays[found[0]] if found else None

    if set(arrays) == {"arr_0", "arr_1"}:
        arrays = {"x": arrays["arr_0"], "y": arrays["arr_1"]}
    result = {}
    for split, names in SPLIT_NAMES.items():
        inputs, labels = find(INPUT_NAMES, names), find(LABEL_NAMES, names)
        if inputs is not None and labels is not None:
            result[split] = inputs, labels
        elif split == "train" or inputs is not None or labels is not None:
            raise UsageError(
                f"{path} must hold x and y (or have y.npy beside x.npy), or x_train, y_train, "
                f"x_test and y_test; it has {', '.join(arrays) or 'nothing'}."
            )
    return result


def inputs_of(pairs: Pairs) -> dict[str, Any]:
    """Return each split's inputs, as an array or a pandas table."""
    return {s: x if isinstance(x, pd.DataFrame) else np.asarray(x) for s, (x, _) in pairs.items()}


def as_frame(inputs: np.ndarray | pd.DataFrame) -> pd.DataFrame:
    """Return vectors as a pandas table, in which what is not finite is missing."""
    return pd.DataFrame(inputs).rename(columns=str).replace([np.inf, -np.inf], np.nan)


def holds_only_0_and_1(inputs: Any) -> bool:
    """Say whether the inputs are bytes, none above 1."""
    return (
        isinstance(inputs, np.ndarray) and inputs.dtype == np.uint8 and inputs.max(initial=0) <= 1
    )


def is_table(inputs: Any, config: Data) -> bool:
    """Say whether the features need a scale each: vectors that do not lie in [0, 1] do."""
    if config.scale is not None:
        return False
    if isinstance(inputs, pd.DataFrame):
        return True
    if inputs.ndim != 2 or inputs.dtype.kind not in "iuf" or not inputs.size:
        return False
    within = inputs.dtype == np.uint8 or (inputs.min() >= -1e-6 and inputs.max() <= 1 + 1e-6)
    return not within or bool(config.fixed or config.drop or config.group or config.categorical)


def in_unit_range(inputs: np.ndarray, source: str, config: Data) -> np.ndarray:
    """Return the inputs with channels first, as uint8 or as float32 in [0, 1]."""
    if inputs.ndim not in (2, 3, 4) or inputs.dtype.kind not in "buif" or not inputs.size:
        raise UsageError(
            f"{source}: inputs must be numbers of shape (N, features), (N, H, W), (N, C, H, W) or "
            f"(N, H, W, C); got {inputs.dtype} of shape {inputs.shape}."
        )
    inputs = _channels_first(_scaled(inputs, source, config.scale), source, config.layout)
    return np.ascontiguousarray(inputs)


def _scaled(inputs: np.ndarray, source: str, scale: float | None) -> np.ndarray:
    if inputs.dtype == np.uint8 and scale is None:
        return inputs
    low, high = float(inputs.min()), float(inputs.max())
    if not np.isfinite(low + high):
        bad = int(np.argwhere(~np.isfinite(inputs))[0, 0])
        raise UsageError(f"{source}: example {bad} holds NaN or inf. Remove or fill it.")
    if low < -1e-6 or high > (scale or 1) * (1 + 1e-6):
        fix = (
            "Save them before normalization"
            if low < 0
            else "Set data.scale to their full scale, such as 255"
        )
        raise UsageError(
            f"{source}: the {inputs.dtype} inputs range from {low:g} to {high:g}, not within "
            f"[0, {scale or 1:g}]. {fix}."
        )
    return (inputs.astype(np.float32) / np.float32(scale or 1)).clip(0, 1)


def _channels_first(inputs: np.ndarray, source: str, layout: str) -> np.ndarray:
    if inputs.ndim < 4:
        return inputs[:, None] if inputs.ndim == 3 else inputs
    if layout == "auto":
        first, last = inputs.shape[1] in (1, 3, 4), inputs.shape[3] in (1, 3, 4)
        if first and last and 4 in inputs.shape[1::2]:  # four channels are the least likely
            first, last = inputs.shape[1] != 4, inputs.shape[3] != 4
        if first == last:
            raise UsageError(
                f"{source}: the channel axis of shape {inputs.shape} is ambiguous. Set data.layout "
                "to channels_first or channels_last."
            )
        layout = "channels_first" if first else "channels_last"
    return inputs if layout == "channels_first" else inputs.transpose(0, 3, 1, 2)


def tidy_labels(labels: np.ndarray, source: str) -> np.ndarray:
    """Return a whole number or a string for each example."""
    if labels.dtype == object:
        labels = np.array(labels.tolist())
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    elif labels.ndim == 2 and np.isin(labels, (0, 1)).all() and (labels.sum(1) == 1).all():
        labels = labels.argmax(1)
    if labels.ndim == 1 and labels.dtype.kind in "SU":
        text = np.char.decode(labels, "utf-8", "replace") if labels.dtype.kind == "S" else labels
        return np.char.strip(text)
    if labels.ndim != 1 or labels.dtype.kind not in "buif" or not (labels % 1 == 0).all():
        raise UsageError(
            f"{source}: labels must be a whole number or string per example, or one-hot rows; got "
            f"{labels.dtype} of shape {labels.shape}."
        )
    return labels.astype(np.int64)
