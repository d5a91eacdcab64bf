"""A dataset wrapper that tells each example's index."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torch.utils.data import Dataset, IterableDataset


class Indexed(Dataset):
    """Append each item's index to it, so that a `Perturbation` can resume where it left off.

    A tuple gains a last entry, a dict the key ``"index"``, and anything else becomes a pair.

    Args:
        dataset: Anything with ``__len__`` and ``__getitem__``.

    Examples:
        >>> Indexed([("a", 0), ("b", 1)])[1]
        ('b', 1, 1)
    """

    def __init__(self, dataset: Any) -> None:
        if isinstance(dataset, IterableDataset) or not hasattr(dataset, "__len__"):
            raise TypeError(
                "Indexed needs a dataset with __len__ and __getitem__. For a stream, call "
                "attack(inputs) without an index, or yield an id of your own with each example."
            )
        self.dataset: Any = dataset

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, index: int) -> Any:
        item = self.dataset[index]
        index = index % len(self)
        if isinstance(item, Mapping):
            return {**item, "index": index}
        return (*item, index) if isinstance(item, (tuple, list)) else (item, index)
