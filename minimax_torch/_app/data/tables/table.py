"""A table's cells by column, whatever format they came from."""

from __future__ import annotations

import dataclasses
import datetime
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import UsageError
from ...text import listed

Column: TypeAlias = pa.ChunkedArray  # of numbers or of strings


@dataclasses.dataclass(frozen=True)
class Table:
    """Named columns, with what a message needs to point at a cell.

    Attributes:
        columns: The cells.
        lines: Each row's line in the file.
        source: The file's name.
        has_header: Without one, the columns are called "0", "1", ...
        separator: That of a delimited file.
        as_text: Reads that file again, with every cell as text.
    """

    columns: dict[str, Column]
    lines: np.ndarray
    source: str
    has_header: bool = True
    separator: str | None = None
    as_text: Callable[[], Table] | None = None

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, source: str) -> Table:
        """Convert a pandas table."""
        columns = {str(name): as_column(cells) for name, cells in frame.items()}
        return cls(columns, np.arange(1, len(frame) + 1), source)

    def __len__(self) -> int:
        return len(self.lines)

    def as_written(self, name: str) -> Column:
        """Return a column of names, in which 3.10 is not 3.1, though both were read as numbers."""
        if self.as_text is None or not pa.types.is_floating(self.columns[name].type):
            return self.columns[name]
        table = self.as_text()
        return table.columns[name].take(np.searchsorted(table.lines, self.lines))

    def where(self, kept: np.ndarray) -> Table:
        """Return the rows for which `kept` is true."""
        if kept.all():
            return self
        if kept[: kept.sum()].all():  # a slice copies nothing
            columns = {name: cells[: kept.sum()] for name, cells in self.columns.items()}
        else:
            mask = pa.array(kept)
            columns = {name: cells.filter(mask) for name, cells in self.columns.items()}
        return dataclasses.replace(self, columns=columns, lines=self.lines[kept])

    def without(self, names: Iterable[str | None]) -> Table:
        """Return the table without these columns."""
        unwanted = set(names)
        columns = {name: cells for name, cells in self.columns.items() if name not in unwanted}
        return dataclasses.replace(self, columns=columns)

    def find(self, wanted: str) -> str | None:
        """Find a column by its name, ignoring case, spaces and punctuation if need be."""
        if wanted in self.columns:
            return wanted
        found = [name for name in self.columns if name_key(name) == name_key(wanted)]
        return found[0] if len(found) == 1 else None

    def named(self, wanted: str, key: str, by_position: bool = True) -> str:
        """Find the column that a key names: by name, or else by its position from 0."""
        names = list(self.columns)
        is_position = by_position and wanted not in names and re.fullmatch(r"-?\d+", wanted)
        if is_position and -len(names) <= int(wanted) < len(names):
            return names[int(wanted)]
        found = self.find(wanted)
        if found is None:
            raise UsageError(
                f"{self.source} has no column {wanted!r} for {key}. Its columns are {some(names)}."
            )
        return found

    def all_named(self, value: str | None, key: str) -> list[str]:
        """Find the columns that a key lists. One column's name may itself hold commas."""
        wanted = [value] if value in self.columns else listed(value)
        return [self.named(str(name), key) for name in wanted]


def name_key(name: str) -> str:
    """Return what the spellings of a column's name have in common."""
    return re.sub(r"[\s_.()\[\]]|(?<=\w)-", "", unicodedata.normalize("NFKC", name).casefold())


def some(names: Sequence[str], most: int = 12) -> str:
    """List names in a message."""
    return ", ".join(names[:most]) + (f", ..., {names[-1]}" if len(names) > most else "")


def is_numeric(column: Column) -> bool:
    """Say whether the library has already read the column as numbers."""
    return pa.types.is_integer(column.type) or pa.types.is_floating(column.type)


def as_column(cells: Any) -> Column:
    """Return Arrow's, pandas' or Python's values as a column of numbers or of strings."""
    if not isinstance(cells, pa.ChunkedArray):
        try:
            cells = pa.array(cells, from_pandas=True)
        except (pa.ArrowException, OverflowError):  # of mixed types
            cells = pa.array([cell_text(cell) for cell in cells], pa.string())
    if not isinstance(cells, pa.ChunkedArray):
        cells = pa.chunked_array([cells])
    if pa.types.is_dictionary(cells.type):
        cells = cells.cast(cells.type.value_type)
    if is_numeric(cells):
        return cells
    if pa.types.is_decimal(cells.type):
        return cells.cast(pa.float64())
    if pa.types.is_boolean(cells.type):
        return pc.if_else(cells, "True", "False")
    try:
        return cells.cast(pa.string())
    except pa.ArrowException:  # lists, records and bytes
        return pa.chunked_array([[cell_text(cell) for cell in cells.to_pylist()]], pa.string())


def cell_text(cell: Any) -> str:
    """Write a typed cell as a CSV file would hold it."""
    if cell is None or cell is pd.NA or cell is pd.NaT:
        return ""
    if isinstance(cell, float):
        return "" if np.isnan(cell) else f"{cell:.15g}"
    return cell.isoformat() if isinstance(cell, (datetime.date, datetime.time)) else str(cell)


def distinct(column: Column) -> tuple[np.ndarray, pa.Array]:
    """Return each cell's position among the column's distinct values, and those values."""
    if not len(column):
        return np.zeros(0, np.int32), pa.array([], column.type)
    encoded = pc.dictionary_encode(column, null_encoding="encode")
    codes = np.concatenate([chunk.indices.to_numpy() for chunk in encoded.chunks])
    return codes, encoded.chunks[-1].dictionary


def is_blank(column: Column) -> np.ndarray:
    """Say which cells hold nothing at all."""
    if is_numeric(column):
        return column.is_null(nan_is_null=True).to_numpy()
    return pc.or_(pc.equal(column, ""), pc.utf8_is_space(column)).fill_null(True).to_numpy()
