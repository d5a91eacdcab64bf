"""What every reader returns: a split's inputs, in memory or not, and its labels as given."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

# Folders and datasets that would take more than this are read batch by batch.
MOST_BYTES_IN_MEMORY = 2**28
SPLIT_WORDS = {"train": "train(ing)?", "validation": "val(id(ation)?)?|dev", "test": "test(ing)?"}


class LazyInputs:
    """Inputs that are built when they are needed. Indexing by rows gives an array."""

    shape: tuple[int, ...]

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        raise NotImplementedError


class Stream(LazyInputs):
    """Inputs that are read from the disk, which is worth doing ahead in worker processes."""


@dataclass(frozen=True)
class Raw:
    """One split as its source holds it.

    Attributes:
        inputs: An array or a `Stream`, channels first, as uint8 or as float32 in [0, 1]; or a
            `Table`.
        labels: Whole numbers or strings, in an array or a pandas `Categorical`.
        identity: What tells these examples from others, if their pixels should not be hashed.
        label_column: Where a table had its labels.
        header: All the columns that it had.
        file: The file that it came from.
    """

    inputs: Any
    labels: Any
    identity: bytes | None = None
    label_column: str | None = None
    header: Sequence[str] = ()
    file: Path | None = None


def split_named(name: str) -> str | None:
    """Return the split that a folder or file stands for, as in "Training", "seg_test", "valSet"."""
    found = [
        split
        for split, word in SPLIT_WORDS.items()
        if re.search(rf"(?<![a-z])({word})(set|data|images)?(?![a-z])", name.lower())
    ]
    return found[0] if len(found) == 1 else None


def remark(message: str) -> None:
    """Tell the user of a choice that was made for them in reading their files."""
    warnings.warn(message, UserWarning, stacklevel=2)
