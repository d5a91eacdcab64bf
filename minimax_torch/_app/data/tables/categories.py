"""Reads a column as categories, so that one value's spellings become one category."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Sequence

import numpy as np
import pyarrow as pa

from ..raw import remark
from .table import Column, cell_text, distinct, some

MISSING = {
    *("", "?", "-", "--", "\u2013", "\u2014", ".", "na", "n/a", "n.a.", "nan", "nat"),
    *("null", "none", "<na>", "\\n", "#n/a", "#div/0!", "#value!", "#num!", "#ref!"),
    *("#name?", "#null!"),
}
# Codes this short may differ by case alone, as the genotypes AA and Aa do. They are merged only if
# one spelling is much rarer than the other.
SHORT_CODE, RARE_SPELLING = 2, 0.2
INVISIBLE = dict.fromkeys(map(ord, "\0\u200b\u200e\u200f\ufeff\u00ad"))


def tidied(cell: str) -> str:
    """Make cells that look alike equal, whatever their kind of accent, digit or space."""
    return " ".join(unicodedata.normalize("NFKC", cell).translate(INVISIBLE).split())


def spelling_key(value: str) -> str:
    """Return what the spellings of one value have in common."""
    if whole := re.fullmatch(r"([+-]?\d+)(\.0+|,00?)", value):
        return whole[1]
    return value.casefold().replace("\u2019", "'").rstrip(".") or value


def _value_key(value: str) -> str:
    """Return a number's value, which is all that a workbook keeps of 2.50 or 007."""
    if re.fullmatch(r"[+-]?\d{1,15}(\.\d*|,0{1,2})?([eE][+-]\d\d)?", value):
        return f"{float(value.replace(',', '.')):.15g}"
    return spelling_key(value)


def tidied_all(values: pa.Array) -> list[str]:
    """Return a column's distinct values as tidied texts."""
    return [tidied(cell_text(value)) for value in values.to_pylist()]


def texts(column: Column) -> tuple[np.ndarray, list[str]]:
    """Return each cell's position among the column's distinct texts, and those texts."""
    codes, values = distinct(column)
    return codes, tidied_all(values)


def missing_among(values: Collection[str], stated: Collection[str]) -> set[str]:
    """Return the values that mean "no value". `stated` are those of ``data.missing``."""
    meaningful = {"none"}
    if "+" in values:
        meaningful |= {"-", "--"}
    if sum(bool(re.fullmatch("[A-Z]{2}", value)) for value in values) > 2:
        meaningful.add("na")  # North America, or Namibia
    words = (MISSING - meaningful) | {word.lower() for word in stated}
    return {value for value in values if value.lower() in words}


def merged(
    codes: np.ndarray, values: Sequence[str], missing: Collection[str], place: str
) -> tuple[np.ndarray, list[str]]:
    """Give each value its commonest spelling, and missing ones the name "". Names are sorted."""
    counts: dict[str, int] = {}
    for value, count in zip(values, np.bincount(codes, minlength=len(values)), strict=True):
        counts[value] = counts.get(value, 0) + int(count)
    usual: dict[str, str] = {}
    names, respelled = dict.fromkeys(missing_among(counts, missing), ""), []
    for value in sorted(counts.keys() - names.keys(), key=lambda v: (-counts[v], v)):
        name = names[value] = usual.setdefault(spelling_key(value), value)
        is_code = len(value) <= SHORT_CODE and value.isalpha() and name.isalpha()
        if name != value and is_code and counts[value] > RARE_SPELLING * counts[name]:
            names[value] = value
            remark(f"{place}: {value!r} and {name!r} are kept apart. If they are one, respell it.")
        elif name != value:
            respelled.append(f"{value!r} as {name!r}")
    if respelled:
        remark(f"{place}: reading {some(respelled, 6)}.")
    ordered = sorted(set(names.values()), key=lambda name: (name.casefold(), name))
    positions = {name: position for position, name in enumerate(ordered)}
    return np.array([positions[names[value]] for value in values], np.int32)[codes], ordered


def matched(values: Sequence[str], known: Sequence[str], missing: Collection[str]) -> np.ndarray:
    """Return each value's position among the known ones, in any spelling; or -1."""
    exact = {name: position for position, name in enumerate(known)}
    alike = {_value_key(name): position for name, position in exact.items()}
    absent = MISSING | {word.lower() for word in missing}

    def position(value: str) -> int:
        unknown = exact.get("", -1) if value.lower() in absent else -1
        return exact.get(value, alike.get(_value_key(value), unknown))

    return np.array([position(value) for value in values], np.int32)
