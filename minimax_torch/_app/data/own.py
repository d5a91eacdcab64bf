"""Reads what a user's ``module:function`` returns."""

from __future__ import annotations

import contextlib
import random
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from tqdm.auto import tqdm

from .. import user_code
from ..config.schema import Data
from ..errors import UsageError, first_line
from . import arrays
from .raw import MOST_BYTES_IN_MEMORY, Raw, Stream

Tidy = Callable[[arrays.Pairs], dict[str, Raw]]


class DatasetInputs(Stream):
    """A dataset's inputs, read batch by batch.

    Each item is read under a seed of its own. Random transforms are then frozen, as for a dataset
    in memory, so that warm starts line up and a resume is exact.
    """

    def __init__(self, dataset: Any, config: Data) -> None:
        self.dataset, self.config = dataset, config
        self.shape = (len(dataset), *self._read(np.zeros(1, int)).shape[1:])

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        inputs = self._read(rows)
        if inputs.shape[1:] != self.shape[1:]:
            raise _form_error(self.config, ValueError(f"item {rows[0]} has another shape"))
        return inputs

    def _read(self, rows: np.ndarray) -> np.ndarray:
        try:
            items = []
            with _restored_random_state():
                for row in rows.tolist():
                    _seed(row)
                    items.append(np.asarray(self.dataset[row][0]))
            stacked = np.stack(items)
        except (TypeError, ValueError, KeyError, RuntimeError, OSError) as error:
            raise _form_error(self.config, error) from None
        return arrays.in_unit_range(stacked, self.config.name, self.config)


@contextlib.contextmanager
def _restored_random_state() -> Iterator[None]:
    states = random.getstate(), np.random.get_state(), torch.get_rng_state()
    try:
        yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])
        torch.set_rng_state(states[2])


def _seed(number: int) -> None:
    for seed in (random.seed, np.random.seed, torch.default_generator.manual_seed):
        seed(number)


def read(config: Data, seed: int | None, tidy: Tidy) -> dict[str, Raw]:
    """Call the function under the seed, and read its splits. `tidy` takes what fits in memory."""
    with _restored_random_state():
        if seed is not None:
            _seed(seed)
        root = str(Path(config.root).expanduser())
        return _read(_parts(user_code.call("data.name", config.name, root=root)), config, tidy)


def _parts(result: Any) -> dict[str, Any]:
    """Take a dataset or a pair of arrays; or two or three of those, in order or in a dict."""
    if isinstance(result, Mapping):
        names = arrays.SPLIT_NAMES.items()
        return {split: result[name] for split, own in names for name in own if name in result}
    if not isinstance(result, (tuple, list)) or _is_arrays(result):
        return {"train": result}
    if len(result) == 4 and _is_arrays(result[:2]):  # from scikit-learn's train_test_split
        return {"train": result[::2], "test": result[1::2]}
    order = {1: ["train"], 2: ["train", "test"], 3: ["train", "validation", "test"]}
    if len(result) in order:
        return dict(zip(order[len(result)], result, strict=True))
    return {"train": result}


def _read(parts: dict[str, Any], config: Data, tidy: Tidy) -> dict[str, Raw]:
    try:
        if _is_arrays(parts["train"]):
            return tidy({split: tuple(part) for split, part in parts.items()})
        size = sum(map(len, parts.values())) * np.asarray(parts["train"][0][0]).nbytes
        if size > MOST_BYTES_IN_MEMORY:
            return {split: _streamed(part, split, config) for split, part in parts.items()}
        pairs = {
            split: part if _is_arrays(part) else _whole(part, split)
            for split, part in parts.items()
        }
    except UsageError:
        raise
    except (TypeError, ValueError, KeyError, IndexError, RuntimeError) as error:
        raise _form_error(config, error) from None
    # Random transforms change a dataset's inputs at every reading, so they cannot identify it.
    return {split: Raw(raw.inputs, raw.labels, b"") for split, raw in tidy(pairs).items()}


def _is_arrays(value: Any) -> bool:
    pair = isinstance(value, (tuple, list)) and len(value) == 2
    return pair and isinstance(value[0], (np.ndarray, Tensor, pd.DataFrame))


def _items(dataset: Any, split: str) -> Any:
    rows = tqdm(
        range(len(dataset)), f"reading {split}", unit="example", delay=2, leave=False, disable=None
    )
    return (dataset[row] for row in rows)


def _whole(dataset: Any, split: str) -> tuple[np.ndarray, ...]:
    columns = zip(*(item[:2] for item in _items(dataset, split)), strict=True)
    return tuple(np.stack([np.asarray(item) for item in column]) for column in columns)


def _streamed(dataset: Any, split: str, config: Data) -> Raw:
    """Take the labels from ``targets`` or ``labels`` if a few items agree: it is quick."""
    given = getattr(dataset, "targets", getattr(dataset, "labels", ()))
    rows = np.linspace(0, len(dataset) - 1, 20).astype(int).tolist()
    if len(given) != len(dataset) or not all(np.array_equal(given[r], dataset[r][1]) for r in rows):
        given = [np.asarray(item[1]) for item in _items(dataset, split)]
    labels = arrays.tidy_labels(np.asarray(given), config.name)
    return Raw(DatasetInputs(dataset, config), labels, b"")


def _form_error(config: Data, error: Exception) -> UsageError:
    return UsageError(
        f"data.name={config.name} must return a dataset of (input, label) pairs of one shape, a "
        f"pair of arrays, or (train, test) or (train, validation, test) of either "
        f"({first_line(error)})."
    )
