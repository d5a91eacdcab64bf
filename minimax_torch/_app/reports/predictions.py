"""Writes a table of predictions, so that no name in it is taken for a formula or a command."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd

from ..data.tables.table import cell_text
from ..errors import UsageError
from ..files import write_atomically
from ..text import printable

SUFFIXES = (".csv", ".tsv", ".xlsx", ".parquet", ".jsonl")
WORKBOOK_ROWS = 2**20 - 1


def check_destination(path: Path) -> None:
    """Refuse a file that cannot be written, before any time is spent."""
    if path.suffix.lower() not in SUFFIXES:
        raise UsageError(f"out={path} must end in one of {', '.join(SUFFIXES)}.")
    if path.exists():
        raise UsageError(f"out={path} exists. Remove it, or choose another name.")
    if not path.parent.is_dir():
        raise UsageError(f"out={path} is in no folder. Create {path.parent} first.")


def as_text(table: pd.DataFrame) -> str:
    """Return the table for a terminal."""
    shown = table.assign(confidence=table.confidence.map("{:.4f}".format, na_action="ignore"))
    columns = [
        [printable(cell_text(cell).replace("\n", " ")) for cell in (name, *cells)]
        for name, cells in shown.items()
    ]
    widths = [max(map(len, cells)) for cells in columns]
    rows = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in zip(*columns, strict=True))
    return "\n".join(rows)


def write(table: pd.DataFrame, path: Path) -> None:
    """Write the table in the format of the path's suffix."""
    suffix = path.suffix.lower()
    if suffix == ".xlsx":
        if len(table) > WORKBOOK_ROWS:
            raise UsageError(f"A workbook holds {WORKBOOK_ROWS:,} rows. Write .csv or .parquet.")
        write_atomically(path, lambda file: _workbook(table, file))
    elif suffix == ".parquet":
        write_atomically(path, table.to_parquet(index=False))
    elif suffix == ".jsonl":
        write_atomically(path, table.to_json(orient="records", lines=True).encode())
    else:
        safe = pd.DataFrame({_inert(name): cells.map(_inert) for name, cells in table.items()})
        text = safe.to_csv(index=False, sep="," if suffix == ".csv" else "\t")
        # Without a byte-order mark, Excel takes UTF-8 for the local code page.
        write_atomically(path, text.encode("ascii" if text.isascii() else "utf-8-sig", "replace"))


def _inert(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    is_formula = isinstance(cell, str) and re.match(r"\s*[=@]|\s*[+-](?![\d.]*$)|[\t\r]", cell)
    return f"'{cell}" if is_formula else cell


def _workbook(table: pd.DataFrame, file: BinaryIO) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    book = Workbook(write_only=True)
    sheet = book.create_sheet("predictions")

    def typed(value: Any) -> Any:
        if not isinstance(value, str):
            return None if pd.isna(value) else value
        cell = WriteOnlyCell(sheet, printable(value))
        cell.data_type = "s"  # openpyxl takes text that begins with = for a formula
        return cell

    for row in (table.columns, *table.itertuples(index=False)):
        sheet.append([typed(value) for value in row])
    book.save(file)
