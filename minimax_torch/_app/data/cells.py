"""Reads a column of text cells as numbers, in the ways that people and spreadsheets write them."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from ..errors import UsageError

MISSING = {
    "",
    "?",
    "-",
    "--",
    "\u2013",
    "\u2014",
    ".",
    "na",
    "n/a",
    "#n/a",
    "nan",
    "null",
    "none",
    "<na>",
    "#div/0!",
    "#value!",
    "#num!",
    "#ref!",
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


def looks_numeric(cell: str) -> bool:
    """Say whether the cell could be a number."""
    return re.fullmatch(NUMBER, _plain(cell)) is not None


def is_missing(column: pd.Series) -> pd.Series:
    """Say which cells hold no value."""
    return column.str.lower().isin(MISSING)


def with_numbers(table: pd.DataFrame, source: str, decimal: str | None) -> pd.DataFrame:
    """Turn the numeric columns into floats, with NaN where a cell is missing."""
    forms = {}  # each numeric column's distinct cells, and their plain forms
    for name, column in table.items():
        given = column[~is_missing(column)]
        distinct = {cell: _plain(cell) for cell in given.unique()}
        numeric = given.isin([c for c, plain in distinct.items() if re.fullmatch(NUMBER, plain)])
        if numeric.all() and not any(map(_is_date_or_address, distinct.values())):
            forms[name] = distinct
        elif numeric.mean() > 0.9 and given[numeric].nunique() > 10 and not numeric.all():
            raise UsageError(
                f"{source}: column {name} holds numbers, but line {numeric.idxmin()} has "
                f"{given[~numeric].iloc[0]!r}. Mend or empty that cell, or list the column in "
                "data.drop."
            )
    marks = {name: _decimal_marks(distinct) for name, distinct in forms.items()}
    evident = {own[0] for own in marks.values() if len(own) == 1}
    table = table.copy()
    for name, distinct in forms.items():
        point = _decimal_mark(marks[name], evident, decimal, distinct, f"{source}: column {name}")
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


def _decimal_mark(
    possible: list[str], evident: set[str], stated: str | None, distinct: dict[str, str], place: str
) -> str:
    comma = next((cell for cell, plain in distinct.items() if "," in plain), None)
    if stated in possible:
        return str(stated)
    if not possible or stated:
        raise UsageError(
            f"{place} does not keep to one decimal mark{f' ({stated})' if stated else ''}, as in "
            f"{comma or next(iter(distinct))!r}. Write all its numbers alike."
        )
    if len(possible) == 1 or len(evident) == 1:
        return possible[0] if len(possible) == 1 else next(iter(evident))
    if comma is not None:
        raise UsageError(
            f"{place} has {comma!r}, where the comma may mark decimals or thousands. Set "
            "data.decimal to , or . for the decimal mark."
        )
    return "."
