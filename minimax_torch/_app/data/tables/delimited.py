"""Reads CSV and its relatives. The first lines settle the dialect, and Arrow reads the rest."""

from __future__ import annotations

import collections
import contextlib
import csv
import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.csv

from ...errors import UsageError, first_line
from ..raw import remark
from . import layout
from .layout import Row
from .table import Column, Table, name_key

SEPARATORS = ("\t", ";", "|", ",", " ")  # a tie goes to the first: commas also stand in numbers
SNIFFED_CHARACTERS = 2**16
SNIFFED_CELLS = 10_000
NULLS = ["", "?", " ?", "NA", "N/A", "n/a", "NaN", "nan", "null", "NULL"]  # in columns of numbers
WHOLE = re.compile(r" *-?(0|[1-9]\d{0,17}) *", re.ASCII)
DECIMAL = re.compile(r" *-?(0|[1-9]\d*)?(\.\d+)?(?<=\d)([eE][+-]?\d+)? *", re.ASCII)
PERHAPS_THOUSANDS = re.compile(r" *-?[1-9]\d{0,2}\.\d{3} *")


def read(blocks: Iterator[str], source: str, hints: layout.Hints, decimal: str | None) -> Table:
    """Read a file that comes as blocks of whole lines."""
    text = next(blocks, "")
    stated = re.match(r'"?sep=([\t -~])"?[^\w\n]*\n', text)  # Excel's way of naming the separator
    separator = stated[1] if stated else _separator(text)
    if hints.is_later and len(hints.names) == 1:
        lines = text.split("\n", layout.HEAD_ROWS)[: layout.HEAD_ROWS]
        if name_key(hints.names[0]) in (name_key(line.strip('" ')) for line in lines):
            separator = "\t"  # the file has this one column, so commas are part of its cells
    text = "\n" + text[stated.end() :] if stated else text
    head = list(itertools.islice(_rows(text, separator, 1, source), layout.HEAD_ROWS))
    if not head:
        raise UsageError(f"{source} holds no table: it needs a row for each example.")
    header, start = layout.split_head(head, hints, source)
    body = [cells for _, cells in head[start:]]
    if not body:
        raise UsageError(f"{source} holds no table: it needs a row for each example.")
    widths = collections.Counter(map(len, body if body[2:] or not header else [header, *body]))
    width = max(widths, key=lambda count: (widths[count], count))
    typical = [row for row in body if len(row) == width][: max(10, SNIFFED_CELLS // width)]
    if hints.every_row:
        width = max(width, len(header or ()))
        types = [pa.string()] * width
    else:
        types = [_type([row[n] for row in typical], decimal) for n in range(width)]
    line = head[start][0]
    first = text.split("\n", line - 1)[-1]
    parts = []
    for block in itertools.chain([first], blocks):
        parts.append(_block(block, line, separator, types, source, hints))
        line += block.count("\n")
    columns = [_joined([cells[n] for cells, _ in parts]) for n in range(width)]
    numbers = np.concatenate([own for _, own in parts])
    return layout.assembled(header, columns, numbers, source, hints, separator)


def _rows(text: str, separator: str, line: int, source: str) -> Iterator[Row]:
    """Yield the rows that are not empty, each with the line on which it begins."""
    lines: Iterable[str] = (found[0] for found in re.finditer(r".*\n|.+", text))
    if separator == " ":
        lines = (line.strip() + "\n" for line in lines)
    reader, done = csv.reader(lines, delimiter=separator, skipinitialspace=True), 0
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                yield line + done, cells
            done = reader.line_num
    except csv.Error as error:
        raise UsageError(
            f"{source} is not a readable table from line {line + done} on: {first_line(error)}. "
            "Look for a quote that is never closed."
        ) from None


def _separator(text: str) -> str:
    """Return the separator that most often gives the same number of cells, two or more."""
    lines = text[: 16 * SNIFFED_CHARACTERS].split("\n", layout.HEAD_ROWS)[: layout.HEAD_ROWS]
    enough = sum(size < SNIFFED_CHARACTERS for size in itertools.accumulate(map(len, lines)))
    start = "\n".join(lines[: max(10, enough)])

    def agreement(separator: str) -> float:
        try:
            rows = [cells for _, cells in _rows(start, separator, 1, "")]
        except UsageError:
            return 0
        widths = collections.Counter(len(cells) for cells in rows if len(cells) > 1)
        best = max(widths.values(), default=0)
        if separator == " ":  # spaces stand in text too, so nearly all lines must agree
            return best / 2 if best > 0.8 * len(rows) else 0
        # Under a header of one cell, separators in the rows are part of the values.
        if rows and len(rows[0]) == 1 and best < 0.5 * len(rows):
            return 0
        return best

    best = max(SEPARATORS, key=agreement)
    return best if agreement(best) else "\t"


def _type(cells: list[str], decimal: str | None) -> pa.DataType:
    """Let Arrow parse a column only if its first cells are numbers beyond any doubt."""
    given = [cell for cell in cells if cell not in NULLS]
    if given and all(map(WHOLE.fullmatch, given)):
        return pa.int64()
    if decimal != "," and given and all(map(DECIMAL.fullmatch, given)):
        is_clear = any("." in cell and not PERHAPS_THOUSANDS.fullmatch(cell) for cell in given)
        return pa.float64() if is_clear else pa.string()
    return pa.string()


def _block(
    text: str, line: int, separator: str, types: list[pa.DataType], source: str, hints: layout.Hints
) -> tuple[list[pa.Array], np.ndarray]:
    """Return a block's columns, and each row's line."""
    count = text.count("\n") + (not text.endswith("\n"))
    # Arrow takes neither runs of spaces nor a quote after a space, and it cannot number rows that
    # span lines or have another width. Python's csv module reads the blocks that have those.
    if separator != " " and not ('"' in text and f'{separator} "' in text):
        for attempt in (types, [pa.string()] * len(types)):
            with contextlib.suppress(pa.ArrowInvalid):
                columns = _by_arrow(text, separator, attempt)
                if len(columns[0]) != count:
                    break
                return list(map(_typed, columns, types)), np.arange(line, line + count)
    rows = _unquoted_rows(text, line, len(types)) if separator == "\t" else []
    if not rows:
        rows = list(_rows(text, separator, line, source))
        if hints.strict_quotes and separator != " ":
            _check_quotes(rows, text.split("\n"), line, separator, source)
        if hints.every_row:
            rows = [(number, cells + [""] * (len(types) - len(cells))) for number, cells in rows]
        rows = [row for row in rows if _fits(row, len(types), source, hints)]
    columns = [pa.array([cells[n] for _, cells in rows], pa.string()) for n in range(len(types))]
    return list(map(_typed, columns, types)), np.array([line for line, _ in rows], np.int64)


def _by_arrow(text: str, separator: str, types: list[pa.DataType]) -> list[pa.Array]:
    names, data = [str(number) for number in range(len(types))], text.encode()
    table = pyarrow.csv.read_csv(
        pa.BufferReader(data),
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
        pyarrow.csv.ParseOptions(
            delimiter=separator, newlines_in_values=True, ignore_empty_lines=False
        ),
        pyarrow.csv.ConvertOptions(
            check_utf8=False, column_types=dict(zip(names, types, strict=True)), null_values=NULLS
        ),
    )
    return [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns]


def _fits(row: Row, width: int, source: str, hints: layout.Hints) -> bool:
    """Say whether a row is kept. One that has not the table's width must be a note."""
    line, cells = row
    if len(cells) >= width and not any(map(str.strip, cells[width:])):
        return True
    if not layout.is_note(cells):
        raise UsageError(
            f"{source}: line {line} has {len(cells)} cells, but most lines have {width}. Fix it, "
            "and put quotes around cells that hold the separator."
        )
    if hints.every_row:
        remark(f"Line {line} of {source} has {len(cells)} cells. Only the first {width} are read.")
    else:
        layout.left_out(source, line, cells, "a note")
    return hints.every_row


def _unquoted_rows(text: str, line: int, width: int) -> list[Row]:
    """Return the lines if each is a whole row. In TSV files of prose, a quote may be mere text."""
    rows = [(n, row.split("\t")) for n, row in enumerate(text.split("\n"), line) if row.strip()]
    return rows if width > 1 and all(len(cells) == width for _, cells in rows) else []


def _check_quotes(
    rows: list[Row], lines: list[str], first: int, separator: str, source: str
) -> None:
    """Refuse a cell that has taken in other rows because its quote is not closed."""
    for line, cells in rows:
        breaks = sum(cell.count("\n") for cell in cells)
        if not breaks:
            continue
        inner = [part for cell in cells for part in cell.split("\n")[1:-1]]
        # In prose, a line or two may hold as many separators as a short row.
        holds_rows = len(inner) * (len(cells) - 1) >= 3 and all(
            part.count(separator) == len(cells) - 1 for part in inner
        )
        if holds_rows or not _is_strict(lines[line - first : line - first + breaks + 1], separator):
            raise UsageError(
                f"{source}: a quote on line {line} is not closed, so that its cell takes in "
                "the rows below. Close or remove it."
            )


def _is_strict(lines: list[str], separator: str) -> bool:
    try:
        list(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        return False
    return True


def _typed(cells: pa.Array, wanted: pa.DataType) -> pa.Array:
    if cells.type != wanted:
        with contextlib.suppress(pa.ArrowInvalid):
            return cells.cast(wanted)
    return cells


def _joined(chunks: list[pa.Array]) -> Column:
    """Join a column's blocks. If any is text, all are."""
    if len({chunk.type for chunk in chunks}) > 1:
        chunks = [chunk.cast(pa.string()) for chunk in chunks]
    return pa.chunked_array(chunks)
