"""The keys that state a threat model, for training and for evaluation."""

from __future__ import annotations

import hashlib
from typing import Any, NamedTuple

from ..config.columns import Columns
from ..config.schema import Config
from ..config.yaml_file import Settings
from ..errors import UsageError
from . import synonyms

# `evaluate` and `predict` take these under ``attack.`` too.
ALIASES = ("columns", "max_switches", "whole_numbers", "typos", "synonyms", "swaps")
NOT_A_BALL = ("columns", "max_switches", "typos", "synonyms")


class Keys(NamedTuple):
    """One attacker's keys. Those of the other kinds of attacker are None."""

    norm: str | None = None
    eps: float | None = None
    whole_numbers: bool | None = None
    columns: Columns | None = None
    max_switches: int | None = None
    typos: int | None = None
    synonyms: str | None = None
    swaps: int | None = None

    @property
    def edits(self) -> bool:
        """Whether the attacker edits texts."""
        return self.typos is not None


def trained(config: Config) -> Keys:
    """Return the keys of ``attack``."""
    return _of_one_kind({name: getattr(config.attack, name) for name in Keys._fields})


def judged(config: Config) -> Keys:
    """Return the keys of ``evaluation``, each of which defaults to that of ``attack``."""
    own = {name: getattr(config.evaluation, name) for name in Keys._fields}
    values = {name: getattr(config.attack, name) for name in Keys._fields}
    if own["eps"] is not None or (own["norm"] and config.data.text):  # these ask for a ball
        values |= dict.fromkeys(NOT_A_BALL)
    return _of_one_kind(values | {name: value for name, value in own.items() if value is not None})


def _of_one_kind(values: dict[str, Any]) -> Keys:
    keys = Keys(**values)
    if keys.columns is not None:
        if keys.edits or keys.synonyms:
            raise UsageError("attack.columns is for a table's features, and edits are for text.")
        return Keys(keys.norm, None, keys.whole_numbers, keys.columns, keys.max_switches)
    if keys.synonyms is not None and keys.swaps:
        return Keys(typos=keys.typos or 0, synonyms=keys.synonyms, swaps=keys.swaps)
    if keys.typos is not None or keys.synonyms is not None:
        return Keys(typos=keys.typos or 0, swaps=0)
    return Keys(keys.norm, keys.eps, keys.whole_numbers, max_switches=keys.max_switches)


def identity(keys: Keys) -> list[Any]:
    """Return the keys as plain values, with the synonyms' content in place of their path."""
    content = keys.synonyms and _digest(synonyms.read(keys.synonyms))
    return list(keys._replace(synonyms=content))


def as_evaluation(changes: Settings) -> Settings:
    """Read a finished run's ``attack.columns`` and the like as the keys of ``evaluation``."""
    renamed: Settings = {}
    for key, value in changes.items():
        section, _, rest = key.partition(".")
        is_alias = section == "attack" and rest.partition(".")[0] in ALIASES
        renamed[f"evaluation.{rest}" if is_alias else key] = value
    return renamed


def marks(config: Config, before: Config) -> list[str]:
    """Return what a file's name gains if `config` is judged by another attacker than `before`."""
    asked, own = judged(config), judged(before)
    is_same = identity(asked) == identity(own)
    if asked.columns is not None:
        return [] if is_same else ["columns", _digest(identity(asked))]
    if asked.edits:
        found = [f"{asked.typos}-typos"] if asked.typos or not asked.swaps else []
        if asked.synonyms:
            found += [f"{asked.swaps}-swaps", _digest(synonyms.read(asked.synonyms))]
        return [] if is_same else found
    found = []
    for key in ("norm", "eps"):
        value = getattr(config.evaluation, key)
        if value != getattr(before.evaluation, key):
            found.append(str(value))
    if own.eps is None:
        found = found or [str(asked.eps)]
    if own.whole_numbers not in (None, asked.whole_numbers):
        found.append("whole" if asked.whole_numbers else "fractional")
    return found


def _digest(value: Any) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:8]
