"""What an attack changed in a row or a sentence, as people read it."""

from __future__ import annotations

import difflib
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from ..data.tables.schema import Schema
from ..data.tables.table import cell_text
from ..text import encodable

OTHER = "(other)"  # a category that has no feature
BATCH = 64
CONTEXT = 50  # letters that an excerpt keeps on each side of an edit


def predicted(model: nn.Module, inputs: Any) -> Tensor:
    """Return the class of each row or string."""
    device, found = next(model.parameters()).device, [torch.zeros(0, dtype=torch.long)]
    with torch.no_grad():
        for start in range(0, len(inputs), BATCH):
            batch = inputs[start : start + BATCH]
            batch = batch.to(device) if isinstance(batch, Tensor) else batch
            found.append(model(batch).argmax(1).cpu())
    return torch.cat(found)


def named(numbers: Tensor, classes: list[str]) -> list[str]:
    """Name classes. A user's model may have more outputs than the data had classes."""
    return [encodable(classes[k]) if k < len(classes) else str(k) for k in numbers.tolist()]


def cells(schema: Schema, inputs: Any) -> pd.DataFrame:
    """Return features, or strings, as the table's own columns."""
    if schema.text:
        return pd.DataFrame({schema.text: inputs})
    features, columns = inputs.numpy(), {}
    for column in schema.columns:
        own = features[:, schema.positions[column["name"]]]
        if "categories" in column:
            names = np.array(column["categories"], object)[own.argmax(1)]
            columns[column["name"]] = np.where(own.max(1) > 0.5, names, OTHER)
        elif (own % 1 == 0).all():
            columns[column["name"]] = own[:, 0].astype(np.int64)
        else:  # through its shortest text, so that float32's 0.1 is not 0.10000000149
            columns[column["name"]] = own[:, 0].astype(str).astype(float)
    return pd.DataFrame(columns)


def in_words(before: pd.DataFrame, after: pd.DataFrame) -> list[str]:
    """Return each row's changes, as in "hours: 40 -> 45; job: clerk -> nurse"."""
    found: list[list[str]] = [[] for _ in range(len(before))]
    for name in before:
        for row, pair in enumerate(zip(before[name], after[name], strict=True)):
            if pair[0] != pair[1]:
                old, new = (cell_text(cell) or "(missing)" for cell in pair)
                found[row].append(f"{name}: {old} -> {new}")
    return ["; ".join(parts) for parts in found]


def excerpt(before: str, after: str) -> list[tuple[str, str]]:
    """Return a sentence's pieces before and after its edits. Long unedited ones are shortened."""
    old, new = before.split(), after.split()
    spans, pieces = difflib.SequenceMatcher(None, old, new, autojunk=False).get_opcodes(), []
    for number, (kind, start, stop, first, last) in enumerate(spans):
        piece = " ".join(old[start:stop])
        if kind != "equal":
            pieces.append((piece, " ".join(new[first:last])))
            continue
        head = CONTEXT if number > 0 else 0
        tail = CONTEXT if number < len(spans) - 1 else 0
        if len(piece) > head + tail + len("..."):
            piece = f"{piece[:head]}...{piece[len(piece) - tail :]}"
        pieces.append((piece, piece))
    return pieces
