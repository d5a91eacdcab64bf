"""A table's columns of classes and of protected groups."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...config.schema import Data
from ...errors import UsageError
from ...text import listed
from ..raw import remark
from . import categories
from .layout import LABEL_NAMES
from .numbers import looks_numeric
from .schema import Schema
from .table import Table, distinct, some

MANY_CLASSES = 20
MOST_GROUPS = 50


def label_column(table: Table, config: Data, schema: Schema | None, pictures: str | None) -> str:
    """Return the column of labels: the schema's, the stated one, or else one that is no input."""
    if schema and schema.label:
        return table.named(schema.label, "the labels (`predict` needs none)", by_position=False)
    text = config.text and table.named(config.text, "data.text")
    group = config.group and table.named(config.group, "data.group")
    if config.label is not None:
        label = table.named(config.label, "data.label")
        if label in (text, group):
            raise UsageError(
                f"Column {label} is the label, so it cannot be data.text or data.group."
            )
        return label
    taken = [table.find(name) for name in schema.needed()] if schema else [text, group, pictures]
    names = [name for name in table.columns if name not in taken]
    if not names:
        raise UsageError(f"{table.source} has no column of labels. Add one, and set data.label.")
    name = next((name for name in names if name.lower() in LABEL_NAMES), names[-1])
    remark(f"data.label is not set, so column {name} of {table.source} is taken as the label.")
    return name


def labelled(
    table: Table, label: str, config: Data, known: Sequence[str] | None
) -> tuple[Table, pd.Categorical]:
    """Take the labels out of a table, and leave out the rows that have none.

    Labels are spelled as the `known` classes. Without those, this is the training file.
    """
    place, missing = f"{table.source}: column {label}", listed(config.missing)
    codes, cells = distinct(table.as_written(label))
    if known is None and len(cells) > max(MANY_CLASSES, len(table) // 2):
        raise UsageError(
            f"{place} has {len(cells)} values in {len(table)} rows, so it holds no classes. Set "
            "data.label to the column that does."
        )
    values = [_plain(value) for value in categories.tidied_all(cells)]
    if all(value.endswith(".") for value in values if value):  # as in UCI's test files
        values = [value[:-1] for value in values]
    if known is None:
        codes, names = categories.merged(codes, values, missing, place)
    else:
        absent = categories.missing_among(values, missing)
        positions = categories.matched(values, known, missing)
        spelled = ["" if value in absent else value for value in values]
        for number in np.flatnonzero(positions >= 0):
            spelled[number] = known[positions[number]]
        unique, inverse = np.unique(spelled, return_inverse=True)
        codes, names = inverse[codes], unique.tolist()
    labels = pd.Categorical.from_codes(codes, names)
    if "" in names:
        given = np.asarray(labels != "")
        if not given.any():
            raise UsageError(f"{place} is empty. For rows without labels, use `predict`.")
        lines = [str(line) for line in table.lines[~given][:5]]
        remark(
            f"{(~given).sum()} rows of {table.source} have no label, and are left out; the first "
            f"on line {some(lines)}."
        )
        table, labels = table.where(given), labels[given].remove_categories([""])
    if known is None:
        _check_classes(labels, place)
    return table.without([label]), labels


def _plain(label: str) -> str:
    """Write 1.0 and 1.000e+00, as spreadsheets and numpy.savetxt do, as 1."""
    is_padded = re.fullmatch(r"[+-]?\d+[.,]0*|-?\d\.\d+e[+-]\d\d", label)
    return f"{float(label.replace(',', '.')):.15g}" if is_padded else label


def _check_classes(labels: pd.Categorical, place: str) -> None:
    names = list(labels.categories)
    if all(map(looks_numeric, names)):
        are_whole = all(name.lstrip("-").isdecimal() for name in names)
        are_indices = are_whole and {*map(int, names)} <= set(range(len(names) + 1))
        if len(names) > (MANY_CLASSES if are_whole else MANY_CLASSES // 2) and not are_indices:
            remark(
                f"{place} looks continuous, and each of its {len(names)} values becomes a class. "
                "There is no regression here: bin the values, or set data.label to another column."
            )
            return
    single = [repr(names[n]) for n in np.flatnonzero(np.bincount(labels.codes) == 1)]
    if single:
        remark(f"{place}: only one row has the class {some(single, 4)}. Check its spelling.")


def groups(
    tables: dict[str, Table], column: str, config: Data
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Return each split's group numbers, and the groups' names."""
    codes = []
    values: list[str] = []
    for table in tables.values():
        name = table.named(column, "data.group", by_position=False)
        own, texts = categories.texts(table.as_written(name))
        codes.append(own + len(values))
        values += texts
    place = f"{config.name}: column {column}"
    numbers, names = categories.merged(np.concatenate(codes), values, listed(config.missing), place)
    if len(names) > MOST_GROUPS:
        raise UsageError(
            f"{place} has {len(names)} values, but data.group takes up to {MOST_GROUPS}. Bin them."
        )
    parts = np.split(numbers.astype(np.int64), np.cumsum([len(own) for own in codes[:-1]]))
    return dict(zip(tables, parts, strict=True)), [name or "(missing)" for name in names]
