"""A split's examples, and their way to the model in batches."""

from __future__ import annotations

import dataclasses
import math
import multiprocessing
import os
import pickle
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.data import DataLoader, Dataset
from tqdm.auto import tqdm

from ..errors import UsageError, first_line
from .raw import LazyInputs, Stream, remark

# Evaluation takes this many examples at once, or fewer if they would have more numbers than that.
MOST_EXAMPLES, MOST_NUMBERS = 250, 2**22
MOST_TEXTS = 64


@dataclasses.dataclass(frozen=True)
class Examples:
    """Some rows of a source. Indexing gives float inputs and their labels."""

    source: np.ndarray | LazyInputs
    rows: Tensor
    labels: Tensor
    size: tuple[int, ...] | None = None  # that images are resized to
    workers: int | None = None
    groups: Tensor | None = None  # each example's protected group
    texts: np.ndarray | None = None  # that the source's rows of token ids stand for
    lines: np.ndarray | None = None  # of the source's rows, in their table

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, index: Tensor | slice) -> tuple[Any, Tensor]:
        if self.source is self.texts:
            return self.source[self.rows[index].numpy()].tolist(), self.labels[index]
        inputs = self.part(index).stored
        inputs = inputs / 255 if inputs.dtype == torch.uint8 else inputs
        if self.size and inputs.ndim == 4 and inputs.shape[2:] != self.size:
            inputs = F.interpolate(inputs, self.size, mode="bilinear", antialias=True).clamp(0, 1)
        return inputs, self.labels[index]

    @property
    def stored(self) -> Tensor:
        """All inputs, as the source holds them."""
        return torch.from_numpy(np.ascontiguousarray(self.source[self.rows.numpy()]))

    @property
    def shape(self) -> list[int]:
        """The shape of one example."""
        shape = list(self.source.shape[1:])
        return [shape[0], *self.size] if self.size and len(shape) == 3 else shape

    @property
    def streamed(self) -> bool:
        """Whether the inputs are read batch by batch."""
        return isinstance(self.source, Stream)

    @property
    def evaluation_batch(self) -> int:
        """The number of examples to evaluate at once."""
        if self.source is self.texts:
            return MOST_TEXTS
        return max(1, min(MOST_EXAMPLES, MOST_NUMBERS // math.prod(self.shape)))

    def part(self, index: Tensor | slice) -> Examples:
        """Return the examples at these positions."""
        groups = None if self.groups is None else self.groups[index]
        return dataclasses.replace(
            self, rows=self.rows[index], labels=self.labels[index], groups=groups
        )

    def as_texts(self) -> Examples:
        """Return the examples with lists of strings as their inputs, in place of token ids."""
        assert self.texts is not None
        return dataclasses.replace(self, source=self.texts)

    def sample(self, most: int) -> Examples:
        """Return up to `most` examples: always the same, and a fair draw even from sorted data."""
        return self.part(shuffled(len(self))[:most])

    def batches(
        self, indices: Sequence[Tensor] | None = None, pinned: bool = False
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield these batches, or all examples in order. Workers read a stream ahead."""
        if indices is None:
            indices = torch.arange(len(self)).split(self.evaluation_batch)
        workers = min(4, os.cpu_count() or 1) if self.workers is None else self.workers
        if not (workers and self.streamed and len(indices) > 1 and _reaches_workers(self.source)):
            workers = 0
        loader = DataLoader(
            _Batches(self, indices),
            batch_size=None,
            pin_memory=pinned,
            num_workers=workers,
            generator=torch.Generator("cpu"),  # or it would draw from the run's own
        )
        for batch in loader:
            if isinstance(batch, str):
                raise UsageError(batch)
            yield batch[0], batch[1]

    def with_progress(self, title: str) -> Iterable[tuple[Tensor, Tensor]]:
        """Return all batches, with a progress bar if they take a while."""
        total = math.ceil(len(self) / self.evaluation_batch)
        return tqdm(self.batches(), title, total, leave=False, unit="batch", delay=2, disable=None)

    def hold_out(self, count: int, source: str) -> tuple[Examples, Examples]:
        """Split `count` examples off, each class in proportion."""
        count = max(count, 1)
        if len(self) - count < 1:
            raise UsageError(
                f"{source} has too few examples to hold any out for validation and testing."
            )
        order = shuffled(len(self))
        position, labels = torch.empty(len(self), dtype=torch.float32), self.labels[order]
        for label, size in enumerate(labels.bincount().tolist()):
            position[labels == label] = torch.arange(1, size + 1) / torch.tensor(size)
        # A stable argsort, several times quicker: positive floats sort as their bits do.
        keys = position.numpy().view(np.int32).astype(np.int64) << 32 | np.arange(len(self))
        order = order[np.sort(keys) & 0xFFFFFFFF]
        return self.part(order[:count]), self.part(order[count:])


class _Batches(Dataset):
    def __init__(self, examples: Examples, indices: Sequence[Tensor]) -> None:
        self.examples, self.indices = examples, indices

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, number: int) -> Any:
        try:
            return self.examples[self.indices[number]]
        except UsageError as error:  # a worker would wrap it in its traceback
            return str(error)


def _reaches_workers(source: object) -> bool:
    """Say whether worker processes can have this source: unless they are forked, it is pickled."""
    if multiprocessing.get_start_method() != "fork":
        try:
            with open(os.devnull, "wb") as nowhere:
                pickle.dump(source, nowhere)
        except Exception as error:  # whatever the user's objects raise
            remark(
                f"The dataset is read without workers, which is slower, because it cannot be "
                f"pickled ({first_line(error)}). Build it from top-level functions and classes."
            )
            return False
    return True


def shuffled(count: int) -> Tensor:
    """Return the one order in which examples are drawn and held out."""
    # NumPy promises never to change RandomState's stream, so a stored run keeps its splits.
    return torch.from_numpy(np.random.RandomState(0).permutation(count))
