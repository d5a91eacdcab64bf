"""Reads a CSV or TSV file into a table of text cells, whatever its dialect."""

from __future__ import annotations

import collections
import csv
import io
import re
import unicodedata
from pathlib import Path

import pandas as pd

from ..config.schema import Data
from ..errors import UsageError, first_line
from ..text import decoded
from .cells import MISSING, looks_numeric
from .raw import remark

SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".data", ".test", ".dat", ".psv")
SEPARATORS = ("\t", ";", "|", ",", " ")  # a tie goes to the first: commas also stand in numbers
SNIFFED_LINES = 200

Row = tuple[int, list[str]]  # a line number and its cells


def read(path: Path, config: Data) -> pd.DataFrame:
    """Return the cells, indexed by line number. Without a header, columns are "0", "1", ..."""
    text = _text(path, config.encoding)
    stated = re.match(r'"?sep=(.)"?\s*\n', text)  # Excel's way of naming the separator
    separator = stated[1] if stated else _separator(text)
    try:
        rows = _rows(text, separator)[bool(stated) :]
    except csv.Error as error:
        raise UsageError(f"{path} is not a readable table: {first_line(error)}.") from None
    if len(rows) < 2:
        raise UsageError(f"{path} holds no table: it needs a row for each example.")
    rows = _rectangular(rows, path)
    table = pd.DataFrame([cells for _, cells in rows], [line for line, _ in rows], dtype=object)
    table = table.loc[:, (table != "").any()]
    table.columns = [str(number) for number in range(table.shape[1])]
    if _has_header(table, config) if config.header is None else config.header:
        table = _with_header(table)
    return table


def _text(path: Path, encoding: str | None) -> str:
    raw = path.read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1", b"\x80")):
        raise UsageError(f"{path} is a workbook, an archive or a pickle. Save the table as CSV.")
    try:
        text = raw.decode(encoding) if encoding else decoded(raw)
    except (UnicodeDecodeError, LookupError) as error:
        if encoding:
            raise UsageError(f"{path}: data.encoding={encoding} fails: {error}.") from None
        # A wrong code page garbles names, but still tells them apart.
        remark(
            f"{path} is not Unicode, and is read as cp1252. If names look wrong, set data.encoding."
        )
        text = re.sub("[\udc80-\udcff]", _as_cp1252, raw.decode("utf-8", "surrogateescape"))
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


def _rectangular(rows: list[Row], path: Path) -> list[Row]:
    """Drop titles above the table and notes below it, and check the rows in between."""
    width = collections.Counter(len(cells) for _, cells in rows).most_common(1)[0][0]
    filled = max(sum(map(bool, cells)) for _, cells in rows[:SNIFFED_LINES])

    def is_prose(cells: list[str]) -> bool:
        lone = filled > 1 and not any(cells[1:]) and not looks_numeric(cells[0])
        return lone or len(cells) < width - 1 or (cells[0].startswith("#") and len(cells) != width)

    for end in (0, -1):
        while (
            len(rows) > 2
            and is_prose(rows[end][1])
            and (end == 0 or not looks_numeric(rows[end][1][0]))
        ):
            line, cells = rows.pop(end)
            remark(f"Line {line} of {path} is left out, as no row of the table: {cells[0][:40]!r}.")
    if len(rows[0][1]) == width - 1 and rows[1][1][-1]:  # R writes no name for its row names
        rows[0][1].insert(0, "")
    for line, cells in rows:
        if any(cells[width:]) or (len(cells) < width and (line, cells) != rows[0]):
            raise UsageError(
                f"{path}: line {line} has {len(cells)} cells, but most lines have {width}. Mend "
                "it, and put quotes around cells that hold the separator."
            )
    return [(line, [*cells, ""][:width]) for line, cells in rows]


def _has_header(table: pd.DataFrame, config: Data) -> bool:
    first, body = table.iloc[0], table.iloc[1:SNIFFED_LINES]
    given = {name: cell for name, cell in first.items() if cell.lower() not in MISSING}
    counting = [str(number) for number in range(len(first))]
    if len(given) > 2 and list(given.values())[:-1] == counting[: len(given) - 1]:
        return True  # as pandas names columns that have no names
    numeric = [name for name in given if body[name].map(looks_numeric).mean() > 0.5]
    if numeric and not all(looks_numeric(given[name]) for name in numeric):
        return True
    if config.label in given.values() and not looks_numeric(str(config.label)):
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
