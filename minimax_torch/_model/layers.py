"""Reaches into a model: its word embeddings, and the one hook that changes a layer's output."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from .rows import with_entry

# Is given a layer's output and its positional arguments. Returns another output, or None.
Change = Callable[[Tensor, tuple[Any, ...]], Tensor | None]


def on_output(layer: nn.Module, change: Change) -> RemovableHandle:
    """Pass a layer's output, or the first entry of its tuple or dict, through `change`.

    The result is also a context manager. A graph that is compiled already skips the hook.
    """

    def hook(module: nn.Module, arguments: tuple[Any, ...], output: Any) -> Any:
        key = next(iter(output)) if isinstance(output, Mapping) else 0
        nested = isinstance(output, (Mapping, tuple, list))
        first = output[key] if nested else output
        if not isinstance(first, Tensor) or not first.is_floating_point():
            raise TypeError(
                "`at` must return a floating-point tensor, or a tuple that starts with one, but "
                f"returned {getattr(first, 'dtype', type(first).__name__)}."
            )
        changed = change(first, arguments)
        if changed is not None and nested:
            return with_entry(output, key, changed)
        return changed

    return layer.register_forward_hook(hook)


def embedding_tables(model: nn.Module) -> list[nn.Module]:
    """Return the word embeddings of each transformer in the model, or else its first table."""

    def declared(module: Any) -> list[nn.Module]:
        with contextlib.suppress(AttributeError, NotImplementedError):
            if (table := module.get_input_embeddings()) is not None:
                return [table]
        return [table for child in module.children() for table in declared(child)]

    tables = declared(model) or [m for m in model.modules() if isinstance(m, nn.Embedding)][:1]
    # An encoder may look tokens up in a module of its own that shares the table's weight.
    shared = {(type(table), id(getattr(table, "weight", table))) for table in tables}
    return [m for m in model.modules() if (type(m), id(getattr(m, "weight", m))) in shared]
