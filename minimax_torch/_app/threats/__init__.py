"""A run's threat model: how it is built, scaled, named and recorded."""

from __future__ import annotations

from ..config.schema import Config
from ..data.splits import Splits
from ..errors import UsageError
from . import keys
from .base import Threat, radius
from .keys import as_evaluation, marks
from .tables import TableBall, TableColumns
from .texts import EmbeddingBall, TextEdits

__all__ = ["Threat", "announce", "as_evaluation", "judged", "marks", "radius", "trained"]


def trained(config: Config, data: Splits) -> Threat:
    """Return the threat model that the run trains against."""
    return _threat(keys.trained(config), config, data)


def judged(config: Config, data: Splits) -> Threat:
    """Return the threat model that the run is judged by: by default, the one it trains against."""
    return _threat(keys.judged(config), config, data)


def announce(config: Config, data: Splits) -> str:
    """Say what the attacker can do in training, and in evaluation if that differs."""
    training = trained(config, data).describe()
    if keys.identity(keys.trained(config)) == keys.identity(keys.judged(config)):
        return training
    return f"{training}\n{judged(config, data).describe('Attacker in evaluation')}"


def _threat(stated: keys.Keys, config: Config, data: Splits) -> Threat:
    # Checked here and not with the config, since a resume states only some of the run's keys.
    if stated.edits and not data.text:
        raise UsageError("attack.typos and attack.synonyms need data.text, the column of texts.")
    if stated.max_switches is not None and stated.columns is None:
        raise UsageError(
            "attack.max_switches counts switched categories. Name them, as in "
            "attack.columns.occupation=any."
        )
    if stated.columns is not None:
        if data.table is None:
            raise UsageError(
                f"attack.columns needs a table of features, but {config.data.name} is read as "
                f"{'text' if data.text else 'arrays or images'}."
            )
        return TableColumns(stated, config, data)
    if stated.edits:
        return TextEdits(stated, config, data)
    if data.text:
        return EmbeddingBall(stated, config, data)
    return (Threat if data.table is None else TableBall)(stated, config, data)
