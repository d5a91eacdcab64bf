"""Finds the table among a file's rows: its header, and the titles, totals and notes around it."""

from __future__ import annotations

import collections
import dataclasses
import re
from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import UsageError
from ..raw import remark
from .categories import MISSING, tidied
from .numbers import DATE, looks_numeric
from .table import Column, Table, cell_text, is_blank, is_numeric, name_key

Row = tuple[int, list[str]]  # a line number and its cells

HEAD_ROWS = 100  # that the layout is decided from
HEAD_COLUMNS = 60  # likewise, of a wide table
FOOT_ROWS = 5  # that are searched for totals and notes
LABEL_NAMES = ("label", "labels", "target", "class", "y", "category")
TOTAL = r"\s*((sub-?|.+ )?totals?|sum|summe|gesamt|totale|totaal|" + "\u5408\u8ba1" + r"):?\s*"
STATISTIC = r"(average|avg|mean|median):?"


@dataclasses.dataclass(frozen=True)
class Hints:
    """What is known of a file before it is read.

    Attributes:
        header: ``data.header``.
        names: Those of columns that it should have.
        every_row: Whether to keep each row below the header, and each cell as it is written.
        is_later: Whether it is not the training file, and so need not have ``data.sheet``.
        strict_quotes: Whether a cell of several lines must be quoted properly.
    """

    header: bool | None = None
    names: Sequence[str] = ()
    every_row: bool = False
    is_later: bool = False
    strict_quotes: bool = True


def split_head(head: list[Row], hints: Hints, source: str) -> tuple[list[str] | None, int]:
    """Return the header's cells, if there is one, and the position of the first row of data."""
    rows = [_Shape(cells) for _, cells in head]
    position = None if hints.header is False else _header_position(head, rows, hints, source)
    start = 0
    if position is None and (hints.header or not hints.every_row):
        start = next((n for n, row in enumerate(rows) if not _is_title(row, rows[n:])), 0)
        position = start if hints.header else None
    if position is not None:
        start = position + 1
        body = rows[start + 1 :]
        if body and not hints.every_row and _is_units(rows[start], body):
            start += 1
    for number, (line, cells) in enumerate(head[:start]):
        if number != position:
            above = position is None or number < position
            left_out(source, line, cells, "a title" if above else "a row of units")
    return None if position is None else head[position][1], start


def left_out(source: str, line: int, cells: Sequence[str], what: str) -> None:
    """Tell the user of a row that is no example."""
    shown = " ".join(cell.strip() for cell in cells if cell.strip())[:40]
    remark(f"Line {line} of {source} is left out, as {what}: {shown!r}.")


def is_note(cells: Sequence[str]) -> bool:
    """Say whether a row of the wrong width is a comment or a line of prose."""
    first = tidied(cells[0])
    is_prose = not looks_numeric(first) and (" " in first or not any(cells[1:]))
    return first.startswith("#") or (is_prose and (len(cells) == 1 or ":" in first))


class _Shape:
    """Which of a row's cells are given, and which of those are numbers or dates."""

    def __init__(self, cells: list[str]) -> None:
        self.width, self.cells = len(cells), cells
        half = HEAD_COLUMNS // 2
        shown = cells if len(cells) <= HEAD_COLUMNS else cells[:half] + cells[-half:]
        self.given = {n: c for n, c in enumerate(map(tidied, shown)) if c.lower() not in MISSING}
        self.numbers = {n for n, c in self.given.items() if looks_numeric(c) or DATE.fullmatch(c)}
        self.filled = sum(bool(cell.strip()) for cell in shown)
        self.is_comment = cells[0].startswith("#") and self.filled == 1


def _numeric_columns(rows: list[_Shape]) -> set[int]:
    given = collections.Counter(n for row in rows for n in row.given)
    numbers = collections.Counter(n for row in rows for n in row.numbers)
    return {n for n, count in numbers.items() if count > given[n] / 2}


def _is_title(row: _Shape, rows: list[_Shape]) -> bool:
    width = collections.Counter(other.width for other in rows).most_common(1)[0][0]
    lone = row.filled == 1 < max(other.filled for other in rows) and not row.numbers
    return lone or row.is_comment or row.width < width - 1


def _is_units(row: _Shape, body: list[_Shape]) -> bool:
    """Say whether a row has words where the rest has numbers, and no value that occurs again."""
    words = row.given.keys() - row.numbers
    recurs = any(other.given.get(n) == row.given[n] for other in body for n in words)
    numeric = _numeric_columns(body)
    if row.numbers or recurs or not numeric:
        return False
    return words <= numeric | _bracketed(row) and (bool(words) or row.filled < row.width)


def _bracketed(row: _Shape) -> set[int]:
    return {n for n, cell in row.given.items() if cell[0] in "([" or cell.lower() == "text"}


def _header_position(head: list[Row], rows: list[_Shape], hints: Hints, source: str) -> int | None:
    expected = {name_key(name) for name in hints.names if not re.fullmatch(r"-?\d{1,3}", name)}
    if len(expected) > 1 or (hints.every_row and hints.is_later):  # the names are known
        for number, row in enumerate(rows):
            if 2 * len(expected & set(map(name_key, row.cells))) > len(expected):
                return number
    candidates: list[tuple[int, bool, bool, int]] = []
    data_rows = 0
    for number, row in enumerate(rows):
        if _is_title(row, rows[number:]):
            continue
        named = bool((expected | set(LABEL_NAMES[:3])) & set(map(name_key, row.cells)))
        # Below a header of words, a row with numbers is data, however rare its other values.
        is_data = row.numbers and candidates and 2 * max(candidates)[0] > row.filled + 1
        if not is_data and _could_be_header(row, rows[number + 1 :], named):
            # The fullest row wins; then one that names the label; then one below an empty line.
            after_gap = number > 0 and head[number][0] > head[number - 1][0] + 1
            candidates.append((len(set(row.given.values())), named, after_gap, -number))
            data_rows = 0
        elif (data_rows := data_rows + 1) == 2 or (candidates and max(candidates)[0] >= row.filled):
            break
        if len(candidates) == FOOT_ROWS:
            break
    if not candidates:
        return None
    position = -max(candidates)[-1]
    if position and not max(candidates)[1] and not _numeric_columns(rows[position + 1 :]):
        # Among rows of text alone, only a fuller row can displace the first.
        position = -max(candidates, key=lambda c: (c[0] > 2 * candidates[0][0] - 1, c[-1]))[-1]
    if rows[position].numbers and hints.header is None:
        remark(
            f"Line {head[position][0]} of {source} is taken as the header, though it holds "
            "numbers. If it is an example, set data.header=false."
        )
    return position


def _could_be_header(row: _Shape, below: list[_Shape], named: bool) -> bool:
    below = [other for other in below if other.cells != row.cells]  # joined files repeat it
    words, numeric = row.given.keys() - row.numbers, _numeric_columns(below)
    if below and row.width == below[-1].width - 1:  # R writes no name for its row names
        return not row.numbers
    recurring = [n for n in words if any(other.given.get(n) == row.given[n] for other in below)]
    if recurring and 2 * len(recurring) >= len(words):
        return False
    if words & numeric or not row.numbers:
        return named or (bool(words) and len(words & numeric) * 4 >= len(row.numbers))
    # Numbers can be names too: 0, 1, 2 from pandas, years, or wavelengths.
    given = [cell for cell in map(tidied, row.cells) if cell]
    if len(given) > 2 and given[:-1] == [str(number) for number in range(len(given) - 1)]:
        return True
    are_distinct = len({row.given[n] for n in row.numbers}) == len(row.numbers)
    few_values = any(0 < len({o.given.get(n) for o in below}) <= len(below) / 5 for n in words)
    return are_distinct and (named or (few_values and not recurring))


def assembled(
    header: list[str] | None,
    columns: list[Column],
    lines: np.ndarray,
    source: str,
    hints: Hints,
    separator: str | None = None,
) -> Table:
    """Name the columns, and leave out empty margins and the rows that hold no example."""
    if not len(lines):
        raise UsageError(f"{source} holds no table: it needs a row for each example.")
    cells = [tidied(cell) for cell in header or ()]
    if header is not None and len(cells) == len(columns) - 1 and not is_blank(columns[-1]).all():
        cells.insert(0, "")  # R writes no name for its row names
    cells = (cells + [""] * len(columns))[: len(columns)]
    used = [n for n, cell in enumerate(cells) if cell or not is_blank(columns[n]).all()]
    if header is None and used:  # positions are the names, so only the margins may go
        used = list(range(used[0], used[-1] + 1))
    named: dict[str, Column] = {}
    for number, position in enumerate(used):
        name = str(number) if header is None else cells[position] or f"Unnamed: {number}"
        if name in named:
            remark(f"{source} has two columns {name}. The second is called {name}.{number}.")
            name = f"{name}.{number}"
        named[name] = columns[position]
    table = Table(named, lines, source, header is not None, separator)
    table = table.where(~_all_of(table, lambda name, column: is_blank(column)))
    if header is not None:  # files that were joined repeat their header
        table = table.where(~_all_of(table, _repeats_name))
    if not len(table):
        raise UsageError(f"{source} holds no table: it needs a row for each example.")
    if hints.every_row:
        return table
    return _without_totals(_without_notes(table))


def _all_of(table: Table, test: Callable[[str, Column], np.ndarray]) -> np.ndarray:
    """Say in which rows every cell passes the test."""
    rows = np.ones(len(table), bool)
    for name, column in table.columns.items():
        if rows.any():
            rows &= test(name, column)
    return rows


def _repeats_name(name: str, column: Column) -> np.ndarray:
    if name.startswith("Unnamed: "):
        return is_blank(column)
    if is_numeric(column):
        return column.to_numpy() == float(name) if name.isdecimal() else np.zeros(len(column), bool)
    return pc.equal(pc.utf8_trim_whitespace(column), name).fill_null(False).to_numpy()


def _row(table: Table, row: int) -> list[str]:
    return [cell_text(column[row].as_py()).strip() for column in table.columns.values()]


def _without_notes(table: Table) -> Table:
    """Leave out last rows that have a text in their first cell, and nothing else."""
    kept, first = np.ones(len(table), bool), next(iter(table.columns.values()))
    for row in range(len(table) - 1, max(1, len(table) - 1 - FOOT_ROWS), -1):
        cells = _row(table, row)
        is_lone = len(cells) > 1 and not any(cells[1:]) and not looks_numeric(cells[0])
        if not is_lone or is_numeric(first) or pc.index(first, first[row]).as_py() < row:
            break
        left_out(table.source, table.lines[row], cells, "a note")
        kept[row] = False
    return table.where(kept)


def _without_totals(table: Table) -> Table:
    """Leave out totals and subtotals, which would stretch the ranges that eps is a share of."""
    totals = np.zeros(len(table), bool)
    texts = [column for column in table.columns.values() if not is_numeric(column)]
    if texts:
        words = texts[0].unique()
        words = words.filter(pc.match_substring_regex(words, f"(?i)^{TOTAL}$"))
        rows = np.flatnonzero(pc.is_in(texts[0], words).to_numpy() if len(words) else [])
        # "Total" may also be a company. Then its rows are as complete as the others.
        if all("" in _row(table, row) for row in rows.tolist()):
            totals[rows] = True
    for row in range(len(table) - 1, max(FOOT_ROWS, len(table) - 1 - FOOT_ROWS), -1):
        if not (totals[row] or _is_summary(table, texts, row)):
            break
        totals[row] = True
    for row in np.flatnonzero(totals)[-FOOT_ROWS:].tolist():
        left_out(table.source, table.lines[row], _row(table, row), "a row of totals")
    if totals.sum() > FOOT_ROWS:
        remark(f"In all, {totals.sum()} rows of totals in {table.source} are left out.")
    return table.where(~totals)


def _is_summary(table: Table, texts: list[Column], row: int) -> bool:
    """Say whether a last row is called a total or a mean, or holds the sums of the rows above."""
    for column in texts:
        is_word = re.fullmatch(f"(?i){TOTAL}|{STATISTIC}", column[row].as_py() or "")
        if is_word and pc.index(column, column[row]).as_py() == row:
            return True
    sums = 0
    for column in filter(is_numeric, table.columns.values()):
        last = column[row].as_py()
        if last:
            above = column[:row].cast(pa.float64(), safe=False)
            if not np.isclose(last, pc.sum(above, min_count=0).as_py(), rtol=1e-4):
                return False
            # A value that also stands above, such as a label of 1 or -1, may match by chance.
            sums += pc.index(above, float(last)).as_py() < 0
    return sums > 0
