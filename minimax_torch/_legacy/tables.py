"""The CSV parser of release 0.2, frozen. It reads only the training data of that release's runs.

Their splits and fingerprints depend on which rows it kept and on how it spelled each cell, its
mistakes included, so nothing here may change. Every other file goes through the present reader.
"""

from __future__ import annotations

import collections
import csv
import io
import json
import re
import unicodedata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._app.config.schema import Data
from .._app.data.raw import Raw
from .._app.errors import UsageError

MISSING = {
    *("", "?", "-", "--", "\u2013", "\u2014", ".", "na", "n/a", "#n/a", "nan", "null", "none"),
    *("<na>", "#div/0!", "#value!", "#num!", "#ref!"),
}
# Signs of currency and percent, and the spaces and apostrophes that group digits.
DECORATION = r"[$\u20ac\u00a3\u00a5%'\u2019\s]|^=|\""
NUMBER = r"[+-]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][+-]?\d+)?|[+-]?[iI]nf(?:inity)?"
# A number's form with this mark for its decimals. The other mark may group its thousands.
FORMS = {
    point: rf"[+-]?(?:\d*|[1-9]\d{{0,2}}(?:[{group}]\d{{2,3}})*[{group}]\d{{3}})"
    rf"(?:[{point}]\d*)?(?:[eE][+-]?\d+)?|[+-]?[iI]nf.*"
    for point, group in (".,", ",.")
}
SEPARATORS = ("\t", ";", "|", ",", " ")
SNIFFED_LINES = 200
LABEL_NAMES = ("label", "labels", "target", "class", "y", "category")
SCIENTIFIC = r"^-?\d\.\d+e[+-]\d\d$"

Row = tuple[int, list[str]]  # a line number and its cells


def read_cells(path: Path, config: Data) -> pd.DataFrame:
    """Return the cells as text, indexed by line number."""
    text = _text(path.read_bytes(), config.encoding)
    stated = re.match(r'"?sep=(.)"?\s*\n', text)
    rows = _rectangular(_rows(text, stated[1] if stated else _separator(text))[bool(stated) :])
    table = pd.DataFrame([cells for _, cells in rows], [line for line, _ in rows], dtype=object)
    table = table.loc[:, (table != "").any()]
    table.columns = [str(number) for number in range(table.shape[1])]
    has_header = _has_header(table, config) if config.header is None else config.header
    return _with_header(table) if has_header else table


def label_column(table: pd.DataFrame, config: Data) -> str:
    """Return the stated label column, or one with a usual name, or the last."""
    if config.label is not None:
        return _named(table, config.label)
    return next((name for name in table.columns if name.lower() in LABEL_NAMES), table.columns[-1])


def labelled(table: pd.DataFrame, label: str) -> tuple[pd.DataFrame, np.ndarray]:
    """Take the labels out, and leave out the rows that have none."""
    table = table[~_is_missing(table[label]) | (table[label].str.lower() == "none")]
    labels = table[label].str.replace(r"^([+-]?\d+)[.,]0*$", r"\1", regex=True)
    labels = labels.str.replace(SCIENTIFIC, lambda number: f"{float(number[0]):.15g}", regex=True)
    if labels.str.endswith(".").all():
        labels = labels.str[:-1]
    usual: dict[str, str] = {}
    for spelling in labels.value_counts().index:
        plain = spelling.casefold().rstrip(".") if len(spelling) > 1 else spelling
        labels = labels.replace(spelling, usual.setdefault(plain, spelling))
    return table.drop(columns=label), labels.to_numpy(str)


def parsed(tables: dict[str, pd.DataFrame], label: str, config: Data) -> dict[str, Raw]:
    """Return each split's labels and columns, the numeric ones as floats."""
    parts = {split: labelled(table, label) for split, table in tables.items()}
    whole = without_dropped(pd.concat([features for features, _ in parts.values()]), config)
    whole = _with_numbers(whole, config.decimal)
    ends = np.cumsum([len(labels) for _, labels in parts.values()])
    return {
        split: Raw(whole.iloc[end - len(labels) : end], labels)
        for (split, (_, labels)), end in zip(parts.items(), ends, strict=True)
    }


def without_dropped(table: pd.DataFrame, config: Data) -> pd.DataFrame:
    """Remove the columns of ``data.drop``."""
    parts = (config.drop or "").strip("[]() ").split(",")
    return table.drop(columns=[_named(table, p.strip().strip("'\"")) for p in parts if p.strip()])


def encoded(part: Raw, columns: list[dict[str, Any]]) -> Raw:
    """Return a split as the run's model takes it, with the bytes that its fingerprint hashed."""
    table = part.inputs
    blocks = []
    for column in columns:
        cells = table[_named(table, column["name"])]
        if "categories" in column:
            texts = cells.astype(object).where(cells.notna(), "").astype(str)
            texts = texts.mask(_is_missing(texts), "").to_numpy()
            blocks.append(texts[:, None] == np.array(column["categories"], object))
        else:
            blocks.append(cells.astype(float).fillna(column["fill"]).to_numpy()[:, None])
    features = np.concatenate(blocks, 1, dtype=np.float32, casting="unsafe")
    if part.identity is not None:
        return Raw(features, part.labels, part.identity)
    return Raw(features, part.labels, b"".join(_as_bytes(cells) for _, cells in table.items()))


def _as_bytes(column: pd.Series) -> bytes:
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy("<f8", na_value=0).tobytes()
    return "\0".join(map(str, column)).encode(errors="replace")


def _named(table: pd.DataFrame, wanted: str) -> str:
    names = list(table.columns)
    found = [n for n in names if n == wanted] or [n for n in names if n.lower() == wanted.lower()]
    if not found and re.fullmatch(r"-?\d+", wanted) and -len(names) <= int(wanted) < len(names):
        found = [names[int(wanted)]]
    if not found:
        raise UsageError(f"The table has no column {wanted!r}.")
    return found[0]


def decoded(raw: bytes) -> str:
    """Return a file's text as releases 0.2 and 0.3 guessed it: Unicode, or else cp1252."""
    try:
        return raw.decode(json.detect_encoding(raw)).rstrip("\x1a")
    except UnicodeDecodeError:
        return re.sub("[\udc80-\udcff]", _as_cp1252, raw.decode("utf-8", "surrogateescape"))


def _text(raw: bytes, encoding: str | None) -> str:
    text = raw.decode(encoding) if encoding else decoded(raw)
    return re.sub(r"\r+\n?", "\n", text.replace("\ufeff", ""))


def _as_cp1252(stray: re.Match[str]) -> str:
    return stray[0].encode("utf-8", "surrogateescape").decode("cp1252", "backslashreplace")


def _rows(text: str, separator: str) -> list[Row]:
    lines = (line.strip(" \n") + "\n" if separator == " " else line for line in io.StringIO(text))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows = ((reader.line_num, list(map(_tidied, cells))) for cells in reader)
    return [(line, cells) for line, cells in rows if any(cells)]


def _tidied(cell: str) -> str:
    """Make cells that look alike equal, whatever their kind of accent, digit or space."""
    return (cell if cell.isascii() else unicodedata.normalize("NFKC", cell)).strip("\0 \t\n")


def _separator(text: str) -> str:
    """Return the separator that most often gives the same number of cells, two or more."""
    start = "\n".join(text[:1_000_000].split("\n")[:SNIFFED_LINES])

    def agreement(separator: str) -> float:
        try:
            widths = collections.Counter(len(cells) for _, cells in _rows(start, separator))
        except csv.Error:
            return 0
        best = max((count for width, count in widths.items() if width > 1), default=0)
        return best / (2 if separator == " " else 1)  # spaces stand in text, too

    return max(SEPARATORS, key=agreement)


def _rectangular(rows: list[Row]) -> list[Row]:
    """Drop titles above the table and notes below it."""
    width = collections.Counter(len(cells) for _, cells in rows).most_common(1)[0][0]
    filled = max(sum(map(bool, cells)) for _, cells in rows[:SNIFFED_LINES])

    def is_prose(cells: list[str]) -> bool:
        lone = filled > 1 and not any(cells[1:]) and not _looks_numeric(cells[0])
        return lone or len(cells) < width - 1 or (cells[0].startswith("#") and len(cells) != width)

    while len(rows) > 2 and is_prose(rows[0][1]):
        rows.pop(0)
    while len(rows) > 2 and is_prose(rows[-1][1]) and not _looks_numeric(rows[-1][1][0]):
        rows.pop()
    if len(rows[0][1]) == width - 1 and rows[1][1][-1]:
        rows[0][1].insert(0, "")
    return [(line, (cells + [""] * width)[:width]) for line, cells in rows]


def _has_header(table: pd.DataFrame, config: Data) -> bool:
    first, body = table.iloc[0], table.iloc[1:SNIFFED_LINES]
    given = {name: cell for name, cell in first.items() if cell.lower() not in MISSING}
    counting = [str(number) for number in range(len(first))]
    if len(given) > 2 and list(given.values())[:-1] == counting[: len(given) - 1]:
        return True  # as pandas names columns that have no names
    numeric = [name for name in given if body[name].map(_looks_numeric).mean() > 0.5]
    if numeric and not all(_looks_numeric(given[name]) for name in numeric):
        return True
    if config.label in given.values() and not _looks_numeric(str(config.label)):
        return True
    recurs = any((table[name].iloc[1:] == cell).any() for name, cell in given.items())
    return not numeric and not recurs


def _with_header(table: pd.DataFrame) -> pd.DataFrame:
    header, names = table.iloc[0], []
    for number, cell in enumerate(header):
        name = " ".join(cell.split()) or f"Unnamed: {number}"
        names.append(f"{name}.{number}" if name in names else name)
    body = table[(table != header).any(axis=1)]  # files that were joined repeat their header
    return body.set_axis(names, axis=1)


def _looks_numeric(cell: str) -> bool:
    """Say whether the cell could be a number."""
    return re.fullmatch(NUMBER, _plain(cell)) is not None


def _is_missing(column: pd.Series) -> pd.Series:
    """Say which cells hold no value."""
    return column.str.lower().isin(MISSING)


def _with_numbers(table: pd.DataFrame, decimal: str | None) -> pd.DataFrame:
    forms = {}  # each numeric column's distinct cells, and their plain forms
    for name, column in table.items():
        distinct = {cell: _plain(cell) for cell in column[~_is_missing(column)].unique()}
        plain = distinct.values()
        if all(re.fullmatch(NUMBER, p) and not _is_date_or_address(p) for p in plain):
            forms[name] = distinct
    marks = {name: _decimal_marks(distinct) for name, distinct in forms.items()}
    evident = {own[0] for own in marks.values() if len(own) == 1}
    table = table.copy()
    for name, distinct in forms.items():
        settled = marks[name] if len(marks[name]) == 1 else evident
        point = decimal or (next(iter(settled)) if len(settled) == 1 else ".")
        group = "," if point == "." else "."
        values = {c: float(p.replace(group, "").replace(point, ".")) for c, p in distinct.items()}
        table[name] = table[name].map(values).astype(float).replace([np.inf, -np.inf], np.nan)
    return table


def _plain(cell: str) -> str:
    cell = re.sub(DECORATION, "", cell).replace("\u2212", "-")
    return re.sub(r"^\((.*)\)$|^(.*\d)-$", r"-\1\2", cell)  # as accountants write negative numbers


def _is_date_or_address(plain: str) -> bool:
    return plain.count(".") > 1 and not re.fullmatch(FORMS[","], plain)


def _decimal_marks(distinct: dict[str, str]) -> list[str]:
    """Return the marks with which every cell is a well-formed number."""
    marked = [plain for plain in distinct.values() if "." in plain or "," in plain]
    return [p for p, form in FORMS.items() if all(re.fullmatch(form, cell) for cell in marked)]
