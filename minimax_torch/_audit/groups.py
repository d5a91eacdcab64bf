"""Finds each audited example's group."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from .._evaluation.evaluator import check_order
from .._model.calls import Examples
from .._model.rows import take
from ..formulations._outputs import Outputs

ADVICE = "Pass audit each example's group, as groups=."


class Groups:
    """`audit`'s argument `groups`: a group for each example, a function of a batch, or None."""

    def __init__(self, given: Any) -> None:
        self.function = given if callable(given) else None
        self.table = None if given is None or callable(given) else _as_numbers(given)
        self.batch: Examples | None = None  # the one being measured

    @contextlib.contextmanager
    def over(self, data: Any) -> Iterator[None]:
        """Span the pass over the data, and check that the groups line up with it."""
        if self.table is not None:
            check_order("groups", data)
        yield
        assert self.batch is not None
        examples = self.batch.start + len(self.batch.call.inputs)
        if self.table is not None and len(self.table) > examples:
            raise ValueError(f"groups has {len(self.table)} entries for {examples} examples.")

    def reader(self, name: str, own: Callable[..., Tensor], count: int) -> Callable[..., Tensor]:
        """Return the function that a bound should call in place of its `own`."""

        def read(outputs: Outputs) -> Tensor:
            if self.table is None:
                found = _from_outputs(name, self.function or own, outputs)
            else:
                found = self._from_table(self.table)
            if ((found < 0) | (found >= count) | (found % 1 != 0)).any():
                raise ValueError(
                    f"The groups of {name!r} must be whole numbers from 0 to {count - 1}, but "
                    f"range from {found.min():g} to {found.max():g}."
                )
            return found

        return read

    def _from_table(self, table: Tensor) -> Tensor:
        assert self.batch is not None
        positions = self.batch.positions.cpu()
        if positions.max() >= len(table):
            raise ValueError(f"groups has {len(table)} entries, but the data has more examples.")
        return table[positions]


def _as_numbers(given: Any) -> Tensor:
    values = given.tolist() if hasattr(given, "tolist") else given
    try:
        return torch.tensor(values, dtype=torch.float32, device="cpu").flatten()
    except (TypeError, ValueError):
        raise TypeError(
            "groups must hold each example's group as a number from 0, as the bound counts them."
        ) from None


def _from_outputs(name: str, function: Callable[..., Tensor], outputs: Outputs) -> Tensor:
    """Call the function, unless it reads training's last batch, whose size it would then keep."""
    count, first = len(outputs.labels), torch.zeros(1, dtype=torch.long, device="cpu")
    one = Outputs._make(take(part, first, count) for part in outputs)
    found = function(outputs)
    if found.shape != (count,) or function(one).shape != (1,):
        raise ValueError(f"The groups of {name!r} do not follow the audited batch. {ADVICE}")
    return found.float()
