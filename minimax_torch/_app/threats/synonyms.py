"""The file behind ``attack.synonyms``: words and their substitutes."""

from __future__ import annotations

import json
import re
from pathlib import Path
from typing import Any

import yaml

from ..config.yaml_file import decoded
from ..errors import UsageError, first_line

SEPARATORS = re.compile(r"[\t,;:|]|[=-]>|=")
HEADER = re.compile(r"(?i)words?,(substitute|synonym|replacement)s?\b.*")
FORMS = 'Write a line such as `good: fine, great` for each word, or JSON: {"good": ["fine"]}.'


def read(name: str) -> dict[str, list[str]]:
    """Return each word's substitutes."""
    path = Path(name).expanduser()
    try:
        rows = _rows(decoded(path.read_bytes()), path.suffix.lower())
    except OSError as error:
        raise UsageError(f"The synonyms {path} cannot be read: {error.strerror}.") from None
    except (UsageError, ValueError, RecursionError, yaml.YAMLError) as error:
        raise UsageError(f"{path}: {first_line(error).rstrip('.')}. {FORMS}") from None
    found: dict[str, list[str]] = {}
    for word, *others in rows:
        if others:
            found[word] = list(dict.fromkeys(found.get(word, []) + others))
    if not found:
        raise UsageError(f"{path} gives no word a substitute. {FORMS}")
    return found


def _rows(text: str, suffix: str) -> list[list[str]]:
    """Return lists of a word and then its substitutes."""
    if suffix == ".json":
        return _from_mapping(json.loads(text))
    if suffix in (".yaml", ".yml"):
        return _from_mapping(yaml.load(text, yaml.BaseLoader))  # which leaves `no` a word
    lines = [line for line in text.splitlines() if not line.lstrip().startswith("#")]
    rows = [row for row in map(_cells, lines) if row]
    return rows[1:] if rows and HEADER.fullmatch(",".join(rows[0])) else rows


def _from_mapping(mapping: Any) -> list[list[str]]:
    if not isinstance(mapping, dict):
        raise ValueError("it holds no mapping")
    rows = []
    for word, others in mapping.items():
        others = _tidied(others.split(",")) if isinstance(others, str) else others
        if not (isinstance(others, list) and all(isinstance(other, str) for other in others)):
            raise ValueError(f"the substitutes of {word!r} are no list of words")
        rows.append([word, *others])
    return rows


def _cells(line: str) -> list[str]:
    return _tidied(SEPARATORS.split(line) if SEPARATORS.search(line) else line.split())


def _tidied(cells: list[str]) -> list[str]:
    return list(filter(None, (cell.strip().strip('[]"').strip() for cell in cells)))
