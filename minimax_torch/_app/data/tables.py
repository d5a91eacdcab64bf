"""Tables: which column is the label, and how the others become a model's inputs."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..config.schema import Data
from ..errors import UsageError
from ..text import listed
from .cells import is_missing, with_numbers
from .raw import Raw, remark

LABEL_NAMES = ("label", "labels", "target", "class", "y", "category")
SCIENTIFIC = r"^-?\d\.\d+e[+-]\d\d$"  # as numpy.savetxt writes even whole numbers
MOST_CATEGORIES = 100  # of a text column; rarer values have no feature of their own


def column_named(table: pd.DataFrame, wanted: str, key: str, source: Any) -> str:
    """Find a column by its name, in any case, or else by its position from 0."""
    names = list(table.columns)
    found = [n for n in names if n == wanted] or [n for n in names if n.lower() == wanted.lower()]
    if not found and re.fullmatch(r"-?\d+", wanted) and -len(names) <= int(wanted) < len(names):
        found = [names[int(wanted)]]
    if not found:
        shown = ", ".join(names[:12]) + (f", ..., {names[-1]}" if len(names) > 12 else "")
        raise UsageError(f"{source} has no column {wanted!r} for {key}. Its columns are {shown}.")
    return found[0]


def label_column(table: pd.DataFrame, config: Data, source: Path) -> str:
    """Return the stated label column, or one with a usual name, or the last."""
    if config.label is not None:
        return column_named(table, config.label, "data.label", source)
    usual = [name for name in table.columns if name.lower() in LABEL_NAMES]
    name = usual[0] if usual else table.columns[-1]
    remark(f"data.label is not set, so column {name} of {source} is taken as the label.")
    return name


def labelled(table: pd.DataFrame, label: str, source: Path) -> tuple[pd.DataFrame, np.ndarray]:
    """Take the labels out of a table of text cells, and leave out the rows that have none."""
    # "none" is a likely name of a class.
    missing = is_missing(table[label]) & (table[label].str.lower() != "none")
    if missing.any():
        remark(f"{missing.sum()} rows of {source} have no label, and are left out.")
    table = table[~missing]
    labels = table[label].str.replace(r"^([+-]?\d+)[.,]0*$", r"\1", regex=True)
    labels = labels.str.replace(SCIENTIFIC, lambda number: f"{float(number[0]):.15g}", regex=True)
    if labels.str.endswith(".").all():  # rows that end like sentences, as in UCI's test files
        labels = labels.str[:-1]
    if labels.nunique() > max(20, len(labels) // 2):
        raise UsageError(
            f"{source}: column {label} has {labels.nunique()} values in {len(labels)} rows, so it "
            "holds no classes. Set data.label to the column that does."
        )
    usual: dict[str, str] = {}
    for spelling in labels.value_counts().index:
        # Single letters stay apart: "a" and "A" may well be two classes.
        plain = spelling.casefold().rstrip(".") if len(spelling) > 1 else spelling
        if usual.setdefault(plain, spelling) != spelling:
            remark(f"{source}: the label {spelling!r} is read as {usual[plain]!r}.")
            labels = labels.replace(spelling, usual[plain])
    return table.drop(columns=label), labels.to_numpy(str)


def read(tables: dict[str, pd.DataFrame], label: str, source: Path, config: Data) -> dict[str, Raw]:
    """Return each split's labels and features. All are read together, so their columns agree."""
    parts = {split: labelled(table, label, source) for split, table in tables.items()}
    whole = pd.concat([features for features, _ in parts.values()])
    whole = with_numbers(without_dropped(whole, config), str(source), config.decimal)
    ends = np.cumsum([len(labels) for _, labels in parts.values()])
    return {
        split: Raw(whole.iloc[end - len(labels) : end], labels)
        for (split, (_, labels)), end in zip(parts.items(), ends, strict=True)
    }


def without_dropped(table: pd.DataFrame, config: Data) -> pd.DataFrame:
    """Remove the columns of ``data.drop``."""
    names = [column_named(table, name, "data.drop", config.name) for name in listed(config.drop)]
    return table.drop(columns=names)


@dataclass(frozen=True)
class Encoding:
    """A number stays as it is, and a text becomes a feature of 0 or 1 for each category.

    `columns` has a dict per column: its "name", and its "categories" or else its "fill" for missing
    cells, its "range" over the training split, and whether it "moves".
    """

    columns: list[dict[str, Any]]

    @classmethod
    def fit(cls, train: pd.DataFrame, config: Data) -> Encoding:
        """Learn the encoding from the training split."""
        fixed = [column_named(train, n, "data.fixed", config.name) for n in listed(config.fixed)]
        columns: list[dict[str, Any]] = []
        for name, column in train.items():
            numeric, distinct = pd.api.types.is_numeric_dtype(column), column.nunique()
            named_as_id = re.fullmatch(r"(?i:(.*[ _])?id|index|Unnamed: 0)|.*[a-z]I[dD]", str(name))
            if distinct == 0:
                remark(f"Column {name} is left out: it is empty.")
            elif (named_as_id and distinct == len(train)) or (
                not numeric and distinct > max(20, len(train) // 2)
            ):
                remark(f"Column {name} is left out: it names the rows rather than describes them.")
            elif numeric:
                span = float(column.max()) - float(column.min())
                columns.append(
                    {
                        "name": name,
                        "fill": float(column.median()),
                        "range": span,
                        "moves": name not in fixed,
                    }
                )
            else:
                counts = (
                    _texts(column)
                    .value_counts()
                    .sort_index()
                    .sort_values(ascending=False, kind="stable")
                )
                columns.append({"name": name, "categories": sorted(counts.index[:MOST_CATEGORIES])})
        if not columns:
            raise UsageError(f"{config.name} has no column of features beside its label.")
        return cls(columns)

    def features(self) -> list[str]:
        """Name the model's inputs, in order."""
        return [
            column["name"] if category is None else f"{column['name']}={category}"
            for column in self.columns
            for category in column.get("categories", [None])
        ]

    def units(self) -> list[float]:
        """Return each feature's eps per unit of the attack's: its range, or 0 if it is fixed."""
        return [
            column["range"] if column.get("moves") else 0.0
            for column in self.columns
            for _ in column.get("categories", [None])
        ]

    def __call__(self, table: pd.DataFrame, source: str) -> np.ndarray:
        """Return the table as the model takes it."""
        blocks = []
        for column in self.columns:
            cells = table[column_named(table, column["name"], "the model", source)]
            if "categories" in column:
                blocks.append(
                    _texts(cells).to_numpy()[:, None] == np.array(column["categories"], object)
                )
            elif pd.api.types.is_numeric_dtype(cells):
                blocks.append(cells.astype(float).fillna(column["fill"]).to_numpy()[:, None])
            else:
                raise UsageError(f"{source}: column {column['name']} must hold numbers.")
        return np.concatenate(blocks, 1, dtype=np.float32, casting="unsafe")


def _texts(column: pd.Series) -> pd.Series:
    texts = column.astype(object).where(column.notna(), "").astype(str)
    return texts.mask(is_missing(texts), "")
