"""The value of ``attack.columns``: what the attacker can do to each column that it names."""

from __future__ import annotations

import json
import math
from typing import Any

from ..errors import UsageError
from . import yaml_file
from .yaml_file import Settings

ANY = "any"
EXAMPLE = "{hours: 5, debt: [-1000, 0], occupation: any}"
# A change is a largest amount, a list of the least and the greatest, or ANY.
Columns = dict[str, Any]


def read(key: str, settings: Settings, inherited: Columns | None = None) -> Columns | None:
    """Return the key's mapping. ``key.NAME`` changes one column of it, or else of `inherited`."""
    whole, columns = settings.get(key), None
    if whole is not None:
        entries = yaml_file.value_of(key, whole)
        if not isinstance(entries, dict):
            raise UsageError(f"{key} must be a mapping such as '{EXAMPLE}', got {whole!r}.")
        columns = {}
        for name, value in entries.items():
            if value is None and ":" in name:  # YAML reads `hours:5` as a name alone
                name, _, value = name.rpartition(":")
            columns[name] = _change(f"{key}.{name}", value)
    for own, text in settings.items():
        if own.startswith(f"{key}."):
            name = own.removeprefix(f"{key}.")
            columns = dict((inherited or {}) if columns is None else columns)
            columns.pop(name, None)  # of two spellings of one name, the last counts
            columns[name] = 0 if text is None else _change(own, yaml_file.value_of(own, text))
    return columns


def as_text(columns: Columns) -> str:
    """Write the mapping as `read` takes it."""
    return json.dumps(columns, ensure_ascii=False)


def _change(key: str, value: Any) -> Any:
    if isinstance(value, str) and value.strip().lower() == ANY:
        return ANY
    try:
        if isinstance(value, list):
            low, high = map(_number, value)
        else:
            high = _number(value)
            low = -high
    except (ValueError, AttributeError):
        found = f"is {value!r}" if value else "has no value"
        raise UsageError(
            f"{key} {found}. Give the largest change (5), the least and the greatest "
            f"([-1000, 0]), or {ANY}."
        ) from None
    if not isinstance(value, list):
        if high < 0:
            raise UsageError(f"{key} is negative. For a column that only falls, write [{high}, 0].")
        return high
    if not low <= 0 <= high:
        raise UsageError(
            f"{key} is [{low}, {high}], but must be the least and the greatest change, with 0 "
            "between them, such as [-1000, 0] or [0, 5]."
        )
    return [low, high]


def _number(text: str) -> float:
    numerator, slash, denominator = text.lower().replace(".inf", "inf").partition("/")
    number = float(numerator) / (float(denominator) or math.nan) if slash else float(numerator)
    if math.isnan(number):
        raise ValueError(text)
    return int(number) if number.is_integer() else number
