"""Decides each column's kind from the training file, and says what was guessed or left out."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from ...config.schema import Data
from ...errors import UsageError
from ...text import listed
from ..raw import remark
from . import categories
from .numbers import DATE, NumberReader, looks_numeric, sampled, share_of
from .schema import Features, Schema
from .table import Table, distinct, is_numeric, some

MOST_CATEGORIES = 100  # of a column; rarer values have no feature of their own
FEW_VALUES = 10  # a column of so few numbers may be codes, such as 2, 3, 4 and "6+"
MOST_MISSING_WORDS = 3
SENTENCE_SPACES = 3
ID_NAME = re.compile(r"(?i:(.*[ _])?id|index|Unnamed: 0|__index_level_0__)|.*[a-z]I[dD]")
CODE_NAME = re.compile(r"(?i)(.*[ _])?(zip|postcode|postal|code)([ _]?code)?")
DATE_NAME = re.compile(r"(?i).*(date|timestamp|_at)|(date|joined|created|updated).*")
UNKNOWN_WORDS = {"unknown", "missing", "not available", "n.d.", "nil", "refused"}
SENTINELS = (-99, -999, -9999, -99999)
MULTIPLIERS = {"k", "m", "mn", "b", "bn", "%"}


class _Unusable(Exception):
    """Why a column is left out."""


class _Identifier(_Unusable):
    """The column names the rows."""


def infer(
    table: Table, train: np.ndarray, group: str | None, config: Data
) -> tuple[Schema, Features]:
    """Return the schema of a table without its label, and the encoded table.

    Kinds are decided from all rows. Fills, ranges and categories come from the `train` rows alone.
    """
    reader = NumberReader(table, config.decimal, listed(config.missing))
    table = table.without(table.all_named(config.drop, "data.drop"))
    fixed = table.all_named(config.fixed, "data.fixed")
    fixed += [group] if group else []  # an attack cannot change a person's group
    stated = dict.fromkeys(table.all_named(config.numeric, "data.numeric"), "numeric")
    stated |= dict.fromkeys(table.all_named(config.categorical, "data.categorical"), "categorical")
    in_train = np.zeros(len(table), bool)
    in_train[train] = True
    columns, identifiers = [], []
    for name in table.columns:
        try:
            column = _column(reader, name, in_train, stated.get(name))
        except _Unusable as reason:
            remark(f"Column {name} is left out: {reason}.")
            if isinstance(reason, _Identifier):
                identifiers.append(name)
            continue
        if "fill" in column:
            column["moves"] = name not in fixed
        columns.append(column)
    if not columns:
        raise UsageError(f"{table.source} has no column of features beside its label.")
    schema = Schema(columns, identifiers=identifiers)
    return schema, schema.encode(table, config, reader)


def _column(
    reader: NumberReader, name: str, train: np.ndarray, stated: str | None
) -> dict[str, Any]:
    cells, spelling = reader.table.columns[name], {}
    if stated == "categorical":
        return _categorical(reader, name, train, guess=False)
    if not is_numeric(cells):
        sample = sampled(cells)
        if not sample:
            raise _Unusable("it is empty")
        if share_of(sample, DATE.fullmatch) > 0.5:
            raise _Unusable(
                "it holds dates or times. Derive numbers from them, such as an age in days, or "
                "list it in data.categorical"
            )
        has_numbers = stated or share_of(sample, looks_numeric)
        found = _number_spelling(reader, name, stated) if has_numbers else None
        if found is None:
            return _categorical(reader, name, train, guess=True)
        spelling = found
    values = reader.values(name)
    given = ~np.isnan(values)
    seen = values[given & train]
    if not len(seen):
        raise _Unusable("it is empty in the training split" if given.any() else "it is empty")
    low, high = float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
    if not stated:
        _check_meaning(reader, name, values, low, high)
    span, fill = float(np.ptp(seen)), float(np.median(seen))
    whole = low.is_integer() and high.is_integer() and not (values[given] % 1).any()
    limits = {"range": span, "low": low, "high": high, "whole": whole}
    return {"name": name, "fill": fill, **limits, **spelling}


def _number_spelling(reader: NumberReader, name: str, stated: str | None) -> dict[str, Any] | None:
    """Return a text column's unit and its words for "missing"; or None if it is not numeric."""
    found, place = reader.quantities(name), reader.place(name)
    counts = np.bincount(found.codes)
    share = counts[found.is_number].sum() / max(1, counts[~found.missing].sum())
    is_varied = bool(stated) or found.is_number.sum() > FEW_VALUES
    words = found.cells.filter(found.is_other)[: MOST_MISSING_WORDS + 1].to_pylist()
    if len(words) > MOST_MISSING_WORDS or any(re.search(r"\d", word) for word in words):
        if stated or (is_varied and share > 0.9):
            raise UsageError(
                f"{place} holds numbers, but {reader.first_other(name)}. Fix or "
                "empty that cell, list it in data.missing, or list the column in data.categorical."
            )
        _remark_on_mixture(place, words[0], share)
        return None
    if words and not is_varied and not {word.lower() for word in words} <= UNKNOWN_WORDS:
        _remark_on_mixture(place, words[0], share)
        return None
    if not found.marks and (found.example(r"\..*\.") and not found.example(",")):
        return None  # versions, or addresses
    units = sorted({unit.lower(): unit for unit in sorted(found.units) if unit}.values())
    partly = units and "" in found.units and (units[0].lower() in MULTIPLIERS or not is_varied)
    if units[1:] or partly:
        if not is_varied or len(units) > FEW_VALUES:
            return None  # codes such as 1st and 2nd, or seats such as 12A
        if partly:
            units.append("none")
        raise UsageError(
            f"{place} has numbers in several units: {some(units)}. "
            "Convert them to one, or list the column in data.categorical."
        )
    spelling: dict[str, Any] = {}
    if words:
        remark(f"{place} holds numbers, so {some([*map(repr, words)])} is read as missing.")
        spelling["missing"] = words
    if units:
        remark(f"{place} is read as numbers in {units[0]}. data.categorical overrules that.")
        spelling["unit"] = units[0]
    return spelling


def _remark_on_mixture(place: str, word: str, share: float) -> None:
    if share > 0.5:
        remark(
            f"{place} mixes numbers with text such as {word[:40]!r}, and is read as text. If that "
            "means no value, list it in data.missing."
        )


def _check_meaning(
    reader: NumberReader, name: str, values: np.ndarray, low: float, high: float
) -> None:
    """Leave out numbers that only name the rows, and point out those that may be no quantity."""
    place, count = reader.place(name), len(values)
    if low in SENTINELS:
        remark(f"{place} has {low:g}. If that means no value, set data.missing={low:g}.")
    if not (low.is_integer() and high.is_integer()):
        return
    is_counter = count >= FEW_VALUES and low in (0, 1) and high - low == count - 1
    is_named = ID_NAME.fullmatch(name)
    may_go = (is_counter or is_named) and len(reader.table.columns) > 1
    # The cells are compared, since floats cannot tell long identifiers apart.
    if may_go and (values % 1 == 0).all() and len(reader.table.columns[name].unique()) == count:
        raise _Identifier("it numbers the rows. To use it, list it in data.numeric")
    if count >= 2 * FEW_VALUES and (values[1:] > values[:-1]).all():
        remark(f"{place} rises from row to row. If it numbers the rows, list it in data.drop.")
    elif is_named or CODE_NAME.fullmatch(name):
        remark(f"{place} is read as a quantity. If it holds codes, list it in data.categorical.")
    elif DATE_NAME.fullmatch(name) and low > 10_000:
        remark(f"{place} may hold dates, and is read as numbers. data.drop leaves it out.")


def _categorical(reader: NumberReader, name: str, train: np.ndarray, guess: bool) -> dict[str, Any]:
    cells, place = reader.table.as_written(name), reader.place(name)
    codes, values = distinct(cells)
    if guess and (len(values) > max(20, len(cells) // 2) or ID_NAME.fullmatch(name)):
        sample = sampled(cells)
        if share_of(sample, lambda cell: cell.count(" ") >= SENTENCE_SPACES) > 0.5:
            raise _Unusable("it holds free text. To classify that, set data.text")
        if len(values) == len(cells):
            raise _Identifier("it names the rows, with another value in each")
        if len(values) > max(20, len(cells) // 2):
            raise _Unusable(
                f"it has {len(values)} different texts in {len(cells)} rows, such as "
                f"{min(sample)[:40]!r}. To use the commonest, list it in data.categorical"
            )
    codes, names = categories.merged(codes, categories.tidied_all(values), reader.missing, place)
    single = [repr(names[n]) for n in np.flatnonzero(np.bincount(codes) == 1) if names[n]]
    if 0 < len(single) <= 3 and len(cells) > FEW_VALUES * len(names):
        remark(f"{place}: only one row has {some(single)}. Check its spelling.")
    counts = np.bincount(codes[train], minlength=len(names))
    commonest = np.argsort(-counts, kind="stable")[: min(MOST_CATEGORIES, (counts > 0).sum())]
    if (counts > 0).sum() > MOST_CATEGORIES:
        remark(
            f"{place}: only its {MOST_CATEGORIES} commonest values of {len(names)} are features."
        )
    return {"name": name, "categories": [names[position] for position in sorted(commonest)]}
