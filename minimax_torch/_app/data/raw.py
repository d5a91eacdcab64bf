"""What every reader returns: a split's inputs, in memory or not, and its labels as given."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from .tables.schema import Schema

READER = 3  # see `Expected.reader`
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
            `Table`. The released table parser gives a pandas table.
        labels: Whole numbers or strings, in an array or a pandas `Categorical`.
        identity: What tells these examples from others, if their pixels should not be hashed.
        label_column: Where a table had its labels.
        header: All the columns that it had.
    """

    inputs: Any
    labels: Any
    identity: bytes | None = None
    label_column: str | None = None
    header: Sequence[str] = ()


@dataclass(frozen=True)
class Expected:
    """What a run expects of its data. A new run has only the defaults, and perhaps a tokenizer.

    Attributes:
        shape: That of the model's inputs.
        classes: The names of its outputs.
        schema: How a table becomes its inputs.
        tokenize: Turns texts into rows of token ids of a given width.
        reader: The version of the readers that the run began with: 1 for release 0.1, 2 for 0.2.
            A run keeps its splits and its pixels only if its data is read as it was then.
        released_tables: Whether these are the training tables of such an older run.
    """

    shape: list[int] | None = None
    classes: list[str] | None = None
    schema: Schema | None = None
    tokenize: Callable[[Iterable[str], int | None], np.ndarray] | None = None
    reader: int = READER
    released_tables: bool = False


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
