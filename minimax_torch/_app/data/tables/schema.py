"""A table's schema: decided from the training file, stored with the run, and applied by name."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
from typing import Any

import numpy as np

from ...config.schema import Data
from ...errors import UsageError
from ...text import listed
from ..raw import LazyInputs, remark
from . import categories
from .numbers import NumberReader
from .table import Table, cell_text, is_numeric, some

LARGEST_NUMBER = 1e18  # its square still fits in float32, as a standard deviation needs


@dataclasses.dataclass(frozen=True)
class Schema:
    """How a table's columns become a model's inputs.

    Attributes:
        columns: A dict for each column that the model takes, with its "name". A categorical column
            has "categories", each a feature of 0 or 1. A numeric column is a feature in its own
            units. It has the "fill" for missing cells, its "range" over the training split, and
            whether the attack "moves" it; its "low" and "high" in the training file, and
            whether all are "whole" there; and perhaps a "unit", and words that mean "missing".
        label: The column of classes.
        text: The column that a text classifier takes, in place of `columns`.
        names: All of the training file's columns, for later files that have no header.
        identifiers: The columns that name the rows, which `predict` repeats.
    """

    columns: list[dict[str, Any]]
    label: str | None = None
    text: str | None = None
    names: list[str] = dataclasses.field(default_factory=list)
    identifiers: list[str] = dataclasses.field(default_factory=list)

    def needed(self) -> list[str]:
        """Name the columns that a prediction needs."""
        return [self.text] if self.text else [column["name"] for column in self.columns]

    def features(self) -> list[str]:
        """Name the model's inputs, in order."""
        return [
            column["name"] if category is None else f"{column['name']}={category}"
            for column in self.columns
            for category in column.get("categories", [None])
        ]

    @functools.cached_property
    def positions(self) -> dict[str, range]:
        """Each column's places among the features."""
        found, start = {}, 0
        for column in self.columns:
            stop = start + len(column.get("categories", [None]))
            found[column["name"]], start = range(start, stop), stop
        return found

    def eps_scales(self) -> list[float]:
        """Return what each feature's eps is a share of: its range, or 0 if it is fixed."""
        return [
            column["range"] if column.get("moves") else 0.0
            for column in self.columns
            for _ in column.get("categories", [None])
        ]

    def fixing(self, fixed: str) -> Schema:
        """Return the schema in which the attack moves all numbers but those of ``data.fixed``."""
        table = Table(dict.fromkeys(self.names or self.needed()), np.zeros(0), "The training file")
        names = table.all_named(fixed, "data.fixed")
        columns = [
            c | {"moves": c["name"] not in names} if "fill" in c else c for c in self.columns
        ]
        return dataclasses.replace(self, columns=columns)

    def bounds(self, parts: list[Features]) -> tuple[np.ndarray, np.ndarray]:
        """Return the values that the attack stays within: those of the training file.

        On a side where these rows go beyond them, they say nothing of what is possible, so the
        attack gets a whole range of room past the furthest row.
        """
        limits = np.array([(c["low"], c["high"]) for c in self.columns if "fill" in c], np.float32)
        low, high = np.zeros((2, parts[0].shape[1]), np.float32)
        high += 1
        if len(limits):
            least, most = limits.T
            room = most - least
            seen_low = np.min([part.numbers.min(1) for part in parts], 0)
            seen_high = np.max([part.numbers.max(1) for part in parts], 0)
            low[parts[0].numeric_at] = np.where(seen_low < least, seen_low - room, least)
            high[parts[0].numeric_at] = np.where(seen_high > most, seen_high + room, most)
        return low, high

    def aligned(self, table: Table) -> Table:
        """Name the columns of a file without a header as the training file's, if they fit."""
        if table.has_header or not self.names:
            return table
        for names in (self.names, [n for n in self.names if n != self.label], self.needed()):
            if len(names) == len(table.columns):
                if not all(map(str.isdecimal, names)):
                    remark(f"{table.source} has no header. Its columns are taken as {some(names)}.")
                columns = dict(zip(names, table.columns.values(), strict=True))
                return dataclasses.replace(table, columns=columns)
        raise UsageError(
            f"{table.source} has no header, and {len(table.columns)} columns where the training "
            f"file has {len(self.names)}. Give it the header {some(self.names)}."
        )

    def texts(self, table: Table) -> np.ndarray:
        """Return the cells of the text column."""
        name = table.named(str(self.text), "the model", by_position=False)
        texts = np.array([cell_text(c).strip() for c in table.as_written(name).to_pylist()], object)
        empty = [str(line) for line in table.lines[texts == ""]]
        if empty:
            remark(f"{table.source}: column {name} is empty on line {some(empty, 5)}.")
        return texts

    def readable(self, table: Table, config: Data) -> np.ndarray:
        """Say which rows have no text where the model takes a number, and name the others."""
        reader, rows = self._number_reader(table, config), np.ones(len(table), bool)
        for name in reader.own_missing:
            others = reader.other_rows(name)
            if others.any():
                rows &= ~others
                remark(f"{_not_a_number(reader, name)} Such rows get no class.")
        return rows

    def _number_reader(self, table: Table, config: Data) -> NumberReader:
        reader = NumberReader(table, config.decimal, listed(config.missing))
        for column in self.columns:
            if "fill" in column:
                name = table.named(column["name"], "the model", by_position=False)
                reader.own_missing[name] = column.get("missing", [])
        return reader

    def encode(self, table: Table, config: Data, reader: NumberReader | None = None) -> Features:
        """Return the rows as the model takes them. `reader` is given for the training file."""
        is_later, missing = reader is None, listed(config.missing)
        reader = reader or self._number_reader(table, config)
        features = Features(self, len(table))
        numbers, codes = iter(features.numbers), iter(features.codes)
        filled: list[str] = []
        for column in self.columns:
            name = table.named(column["name"], "the model", by_position=False)
            if "categories" in column:
                next(codes)[:] = _codes(table, name, column["categories"], missing, is_later)
            else:
                values, count = _numbers(reader, name, column, is_later)
                next(numbers)[:] = values
                if count:
                    filled.append(f"{count} in {name}")
        if filled:
            remark(f"{table.source}: missing numbers are read as the median; {some(filled, 6)}.")
        return features

    def describe(self, most: int = 30) -> list[str]:
        """Return a line for each column."""
        width = max((len(name) for name in self.needed()[:most]), default=0)
        lines = [f"{self.text}  text"] if self.text else []
        for column in self.columns[:most]:
            if "categories" in column:
                names = [name or "(missing)" for name in column["categories"]]
                kind = f"{len(names)} categories: {some(names, 4)}"
            else:
                kind = f"number{' in ' + column['unit'] if column.get('unit') else ''}, "
                kind += f"{column['low']:g} to {column['high']:g}, "
                kind += f"missing as {column['fill']:g}"
            lines.append(f"{column['name']:<{width}}  {kind}")
        if len(self.columns) > most:
            lines.append(f"and {len(self.columns) - most} more")
        return lines


class Features(LazyInputs):
    """Encoded rows. Categories become one-hot batch by batch, which saves most of the memory."""

    def __init__(self, schema: Schema, count: int) -> None:
        widths = [len(column.get("categories", [None])) for column in schema.columns]
        starts = np.cumsum([0, *widths[:-1]])
        is_categorical = np.array(["categories" in column for column in schema.columns])
        self.numeric_at, self.categorical_at = starts[~is_categorical], starts[is_categorical]
        # A row for each column. A code of -1 stands for a category that has no feature.
        self.numbers = np.empty((len(self.numeric_at), count), np.float32)
        self.codes = np.empty((len(self.categorical_at), count), np.int16)
        self.shape = (count, sum(widths))

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        batch, codes = np.zeros((len(rows), self.shape[1]), np.float32), self.codes[:, rows]
        batch[:, self.numeric_at] = self.numbers[:, rows].T
        column, row = np.nonzero(codes >= 0)
        batch[row, self.categorical_at[column] + codes[column, row]] = 1
        return batch

    def digest(self) -> bytes:
        """Return a hash of the rows, which does not depend on the file's format."""
        digest = hashlib.sha256(self.numbers.ravel().data)
        digest.update(self.codes.ravel().data)
        return digest.digest()


def _codes(
    table: Table, name: str, known: list[str], missing: list[str], is_later: bool
) -> np.ndarray:
    codes, values = categories.texts(table.as_written(name))
    positions = categories.matched(values, known, missing)
    unknown = [repr(values[n]) for n in np.flatnonzero(positions < 0)]
    if unknown and is_later:
        remark(
            f"{table.source}: column {name} has values that the model has no feature for, in "
            f"{(positions[codes] < 0).sum()} rows: {some(unknown, 4)}."
        )
    return positions[codes]


def _not_a_number(reader: NumberReader, name: str) -> str:
    return (
        f"{reader.place(name)} must hold numbers, but {reader.first_other(name)}. Fix that cell, "
        "or list it in data.missing."
    )


def _check_unit(reader: NumberReader, name: str, unit: str) -> None:
    """Compare a later file's column with the training file's `unit`, which may be ""."""
    place = reader.place(name)
    units = {""} if is_numeric(reader.table.columns[name]) else reader.quantities(name).units
    new = sorted(own for own in units if own and own.lower() != unit.lower())
    if new and (unit or len(units) > 1):
        raise UsageError(
            f"{place} has the unit {new[0]!r}, but the training file has "
            f"{repr(unit) if unit else 'none'}. Convert these cells."
        )
    if "%" in new or (unit == "%" and "" in units):
        remark(
            f"{place} has percent signs in only one of this file and the training file. 75% is "
            "read as 75, but a workbook's cell shown as 75% is 0.75. If they differ, rescale it."
        )
    elif new:
        remark(f"{place}: the unit {new[0]!r} is taken to be the training file's.")


def _numbers(
    reader: NumberReader, name: str, column: dict[str, Any], is_later: bool
) -> tuple[np.ndarray, int]:
    """Return a column's numbers, and how many of them had to be filled in."""
    place = reader.place(name)
    if is_later:
        if reader.other_rows(name).any():
            raise UsageError(_not_a_number(reader, name))
        _check_unit(reader, name, column.get("unit", ""))
    values = reader.values(name, column["fill"] if is_later else None)
    absent = np.isnan(values)
    if absent.any():
        values = np.where(absent, column["fill"], values)
    if max(-values.min(), values.max()) > LARGEST_NUMBER:
        row = np.abs(values).argmax()
        raise UsageError(
            f"{place} has {values[row]:g} on line {reader.table.lines[row]}, which is too large "
            "for float32 arithmetic. Fix that cell, or rescale the column."
        )
    low, high = column["low"], column["high"]
    far = np.flatnonzero((values < 2 * low - high) | (values > 2 * high - low))
    if len(far):
        remark(
            f"{place} lies far outside its training values, {low:g} to {high:g}, in {len(far)} "
            f"rows: line {reader.table.lines[far[0]]} has {values[far[0]]:g}. Check its unit."
        )
    return values, int(absent.sum())
