"""Takes and joins the examples' rows of a model's arguments and outputs, however they nest."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor


def take(value: Any, rows: Tensor, count: int) -> Any:
    """Return these rows of all that has one for each of `count` examples. The rest is shared."""
    if _has_rows(value, count):
        return value[rows.to(value.device) if isinstance(value, Tensor) else rows.tolist()]
    is_list = isinstance(value, (tuple, list)) and len(value) == count
    if is_list and not any(_has_rows(entry, count) for entry in value):
        return [value[row] for row in rows.tolist()]
    return _rebuilt(value, lambda key: take(value[key], rows, count))


def joined(parts: Sequence[Any]) -> Any:
    """Return the outputs of several calls as the output of one."""
    first = parts[0]
    if isinstance(first, Tensor) and first.ndim:
        return torch.cat(list(parts))
    return _rebuilt(first, lambda key: joined([part[key] for part in parts]))


def on_device(value: Any, device: torch.device | None) -> Any:
    """Return the value with all its tensors on this device."""
    if isinstance(value, Tensor):
        return value.to(device)
    return _rebuilt(value, lambda key: on_device(value[key], device))


def tensors_in(value: Any) -> Iterator[Tensor]:
    """Yield the tensors in a nest of dicts, tuples and lists."""
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, (Mapping, tuple, list)):
        for entry in value.values() if isinstance(value, Mapping) else value:
            yield from tensors_in(entry)


def with_entry(container: Any, key: Any, value: Any) -> Any:
    """Return a copy of a dict, tuple or list with one entry replaced."""
    return _rebuilt(container, lambda own: value if own == key else container[own])


def _rebuilt(container: Any, entry: Callable[[Any], Any]) -> Any:
    if isinstance(container, Mapping):
        changed: Any = copy.copy(container)
        for key in container:
            changed[key] = entry(key)
        return changed
    if isinstance(container, (tuple, list)):
        make = getattr(container, "_make", type(container))  # a named tuple keeps its names
        return make([entry(number) for number in range(len(container))])
    return container


def _has_rows(value: Any, count: int) -> bool:
    return tuple(getattr(value, "shape", ()))[:1] == (count,)
