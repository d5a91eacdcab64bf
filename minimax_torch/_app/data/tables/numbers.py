"""Reads text as numbers, in the ways that people and spreadsheets write them."""

from __future__ import annotations

import collections
import dataclasses
import functools
import re
from collections.abc import Callable, Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import UsageError
from .categories import MISSING, tidied
from .table import Column, Table, distinct, is_numeric

# The patterns run both in Python's `re` and in Arrow's RE2.
CURRENCY = "[$\u20ac\u00a3\u00a5\u20b9\u20a9\u20bd]|R\\$|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|kr\\.?"
DIGITS = r"(?:\d[\d.,]*|[.,]\d+)(?:[ '\x27]\d{3}[\d.,]*)*(?:[eE][+-]?\d+)?"
QUANTITY = (
    rf"^(?P<sign>[-+(]?) ?(?P<currency>{CURRENCY})? ?(?P<inner>[-(]?)(?P<digits>{DIGITS}) ?"
    r"(?P<unit>[^-+\d\s.,:()<>=/_][^\d\s()]{0,11})?(?P<end>[-)]?)$"
)
# An accounting format shows zero as a dash beside the currency.
ZERO_DASH = rf"^({CURRENCY}) *[-\x{{2013}}]$|^[-\x{{2013}}] *({CURRENCY})$"
# A well-formed number with this decimal mark. The other mark may group its thousands.
FORMS = {
    point: rf"^(?:\d*|[1-9]\d{{0,2}}(?:[{group}]\d{{2,3}})*[{group}]\d{{3}})"
    rf"(?:[{point}]\d*)?(?:[eE][+-]?\d+)?$"
    for point, group in (".,", ",.")
}
MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
TIME = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m)? ?(?:z|utc|[+-]\d\d:?\d*)?"
DATE = re.compile(
    rf"(?:\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d\d){{1,2}}|(?:19|20)\d\d-[01]\d|"
    rf"(?:\d\d?\.?[- ])?{MONTH}[- ](?:\d\d?,? )?\d{{2,4}})(?:,?[ t]{TIME})?|{TIME}",
    re.IGNORECASE,
)
SAMPLED_CELLS = 300
NOT_FINITE = ("inf", "-inf", "+inf", "infinity", "-infinity")


def looks_numeric(cell: str) -> bool:
    """Say whether a tidied cell could be a number, perhaps with a unit."""
    plain = cell.strip('="').replace("\u2212", "-").replace("\u2019", "'")
    return re.match(QUANTITY, plain) is not None


@dataclasses.dataclass(frozen=True)
class Quantities:
    """A text column's distinct cells, each taken apart into sign, digits and unit."""

    codes: np.ndarray  # each row's position in the other fields
    cells: pa.Array
    digits: pa.Array  # null where the cell is no number
    negative: np.ndarray
    missing: np.ndarray
    units: set[str]  # with "" if some numbers have none

    @classmethod
    def parse(cls, column: Column, missing: Collection[str]) -> Quantities:
        """Take the cells apart. `missing` are further words for "no value"."""
        codes, cells = distinct(column)
        cells = pc.utf8_trim_whitespace(cells.fill_null(""))
        if not pc.all(pc.string_is_ascii(cells)).as_py():
            cells = pc.replace_substring(pc.utf8_normalize(cells, "NFKC"), "\u2212", "-")
            cells = pc.replace_substring(cells, "\u2019", "'")
        words = pa.array([*MISSING, *NOT_FINITE, *(word.lower() for word in missing)])
        absent = pc.is_in(pc.utf8_lower(cells), words)
        given = pc.if_else(absent, None, cells)
        if pc.all(pc.match_substring_regex(given, r"^-?\d[\d.,]*$")).as_py():  # ten times quicker
            negative, digits, units = pc.starts_with(given, "-"), pc.ascii_ltrim(given, "-"), {""}
        else:
            given = pc.replace_substring_regex(given, ZERO_DASH, r"\10\2")
            # Excel writes ="12" to keep a number's form.
            parts = pc.extract_regex(pc.utf8_trim(given, '="'), QUANTITY).flatten()
            sign, currency, inner, digits, unit, end = parts
            signs = pc.binary_join_element_wise(sign, inner, end, "")
            negative = pc.match_substring_regex(signs, r"-|\(\)")  # accountants write (12) and 12-
            digits = pc.replace_substring_regex(digits, "[ ']", "")
            found = pc.binary_join_element_wise(currency, unit, "").drop_null().unique()
            units = set(found.to_pylist())
        return cls(codes, cells, digits, _flags(negative), _flags(absent), units)

    @functools.cached_property
    def is_number(self) -> np.ndarray:
        """Which distinct cells are numbers."""
        return _flags(self.digits.is_valid())

    @property
    def is_other(self) -> np.ndarray:
        """Which distinct cells are neither numbers nor missing."""
        return ~self.is_number & ~self.missing

    @functools.cached_property
    def marks(self) -> list[str]:
        """The decimal marks with which every number is well formed."""
        return [
            point
            for point, form in FORMS.items()
            if pc.all(pc.match_substring_regex(self.digits, form), min_count=0).as_py()
        ]

    def example(self, pattern: str) -> str | None:
        """Return a cell whose digits match the pattern."""
        found = self.cells.filter(pc.match_substring_regex(self.digits, pattern))
        return found[0].as_py() if len(found) else None

    def values(self, point: str) -> np.ndarray:
        """Return each row's number, or NaN."""
        plain = pc.replace_substring(self.digits, "," if point == "." else ".", "")
        numbers = pc.replace_substring(plain, ",", ".").cast(pa.float64())
        return (numbers.to_numpy(zero_copy_only=False) * (1 - 2 * self.negative))[self.codes]


class NumberReader:
    """Reads a table's columns as numbers. One column's decimal mark can settle another's."""

    def __init__(self, table: Table, decimal: str | None, missing: Collection[str]) -> None:
        self.table, self.decimal, self.missing = table, decimal, missing
        self.own_missing: dict[str, list[str]] = {}  # a column's further words, from a schema
        self._parsed: dict[str, Quantities] = {}

    def quantities(self, name: str) -> Quantities:
        """Return a text column's cells, taken apart."""
        if name not in self._parsed:
            missing = [*self.missing, *self.own_missing.get(name, ())]
            self._parsed[name] = Quantities.parse(self.table.columns[name], missing)
        return self._parsed[name]

    def values(self, name: str, usual: float | None = None) -> np.ndarray:
        """Return a column's numbers, with NaN for all else. `usual` is its training median."""
        column = self.table.columns[name]
        if is_numeric(column):
            values = column.to_numpy().astype(np.float64, copy=False)
        else:
            values = self.quantities(name).values(self._decimal_mark(name, usual))
        absent = np.isinf(values)
        for word in self.missing:
            if re.fullmatch(r"-?\d+(\.\d*)?", word):
                absent |= values == float(word)
        return np.where(absent, np.nan, values) if absent.any() else values

    def place(self, name: str) -> str:
        """Name a column in a message."""
        return f"{self.table.source}: column {name}"

    def other_rows(self, name: str) -> np.ndarray:
        """Say which of a column's rows hold neither a number nor a missing cell."""
        if is_numeric(self.table.columns[name]):
            return np.zeros(len(self.table), bool)
        found = self.quantities(name)
        return found.is_other[found.codes]

    def first_other(self, name: str) -> str:
        """Point at the first of those rows."""
        found = self.quantities(name)
        row = int(self.other_rows(name).argmax())
        return f"line {self.table.lines[row]} has {found.cells[found.codes[row]].as_py()[:40]!r}"

    def _decimal_mark(self, name: str, usual: float | None) -> str:
        found, stated = self.quantities(name), self.decimal
        if stated in found.marks:
            return str(stated)
        # The mark that was stated for the training file need not be a later file's.
        if not found.marks or (stated and usual is None):
            raise UsageError(
                f"{self.place(name)} does not keep to one decimal mark"
                f"{f' ({stated})' if stated else ''}, as in "
                f"{found.example(',') or found.example('[.]')!r}. Write all its numbers alike."
            )
        marked = found.example("[.,]")
        if len(found.marks) == 1 or marked is None:
            return found.marks[0]
        if len(self._evident_marks) == 1:
            return next(iter(self._evident_marks))
        # 1.250 is a decimal, unless the file is in the style of countries that write 1250 so, or
        # it stands beside 950: no program pads some decimals with zeros and omits others.
        padded = found.example(r"\.\d\d0$") and found.example(r"^[1-9]\d{1,2}$")
        if "," not in marked and self.table.separator != ";" and not padded:
            return "."
        if usual:  # the two readings differ a thousandfold, and one is near the training values
            for point in found.marks:
                if 0.1 < np.nanmedian(found.values(point)) / usual < 10:
                    return point
        raise UsageError(
            f"{self.place(name)} has {marked!r}, where the mark may set off decimals or thousands. "
            "Set data.decimal to , or . for the decimal mark."
        )

    @functools.cached_property
    def _evident_marks(self) -> set[str]:
        marks = set()
        for name, column in self.table.columns.items():
            if pa.types.is_floating(column.type) and self.table.separator:
                marks.add(".")
            elif not is_numeric(column) and share_of(sampled(column), looks_numeric) > 0.5:
                own = self.quantities(name).marks
                marks |= set(own) if len(own) == 1 else set()
        return marks


def sampled(column: Column) -> collections.Counter[str]:
    """Count evenly spread cells of a text column, without the missing ones."""
    step, counts = max(1, len(column) // SAMPLED_CELLS), collections.Counter[str]()
    cells = column.take(np.arange(0, len(column), step)).value_counts().flatten()
    for cell, count in zip(*(part.to_pylist() for part in cells), strict=True):
        if (cell := tidied(cell or "")).lower() not in MISSING:
            counts[cell] += count
    if not counts and step > 1:  # a sparse column
        return sampled(pa.chunked_array([column.unique()[:SAMPLED_CELLS]]))
    return counts


def share_of(sample: collections.Counter[str], test: Callable[[str], object]) -> float:
    """Return the share of the sampled cells that pass the test."""
    return sum(count for cell, count in sample.items() if test(cell)) / max(1, sample.total())


def _flags(array: pa.Array) -> np.ndarray:
    return array.fill_null(False).to_numpy(zero_copy_only=False)
