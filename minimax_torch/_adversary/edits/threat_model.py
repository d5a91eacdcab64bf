"""What `Edits` allows: up to `budget` moves from an example to one of its candidates."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from torch import Tensor

Candidates = Callable[[Any], Iterable[Any]]


@dataclasses.dataclass
class EditThreatModel:
    """An example is a string or a tensor."""

    candidates: Candidates
    budget: int

    @property
    def idle(self) -> bool:
        """Whether it allows no edit."""
        return self.budget == 0

    @property
    def label(self) -> str:
        """Its name in a report."""
        return "1 edit" if self.budget == 1 else f"up to {self.budget} edits"

    @property
    def alike_within_a_word(self) -> bool:
        """Whether a few of a word's candidates speak for the rest, as the function declares."""
        return getattr(self.candidates, "alike_within_a_word", False)

    def neighbours(self, example: Any) -> Any:
        """Return the example's candidates, with a length and an index. Read them by `checked`."""
        found = self.candidates(example)
        if isinstance(found, (str, Mapping)) or not isinstance(found, Iterable):
            raise TypeError(
                "candidates must return a list of edited examples, which may be empty, but "
                f"returned {type(found).__name__}."
            )
        if isinstance(found, (set, frozenset)) and isinstance(example, str):
            return sorted(found)  # a set's order differs from process to process
        return found if isinstance(found, (Sequence, Tensor)) else list(found)


def checked(candidate: Any, example: Any) -> Any:
    """Return a candidate, if it can stand in the example's place in a batch."""
    if isinstance(example, str) and isinstance(candidate, str):
        return candidate
    tensors = isinstance(example, Tensor) and isinstance(candidate, Tensor)
    if tensors and candidate.shape == example.shape:
        return candidate.to(example)
    raise ValueError(
        f"Each candidate must be like its example, {_kind(example)}, but one is {_kind(candidate)}."
    )


def _kind(value: Any) -> str:
    if isinstance(value, Tensor):
        return f"a tensor of shape {tuple(value.shape)}"
    return f"of type {type(value).__name__}"
