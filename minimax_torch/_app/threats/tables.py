"""A table's attackers: a share of every numeric column's range, or the stated columns."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import torch

from ..._adversary.norms import NORMS
from ..._adversary.perturbation import Perturbation
from ..config.columns import ANY, EXAMPLE
from ..data.raw import remark
from ..data.tables.schema import Schema
from ..data.tables.table import Table, some
from ..errors import UsageError
from .base import Threat
from .keys import Keys

MOST_LINES = 30  # of columns in a description
MOST_IN_LABEL = 3
SAMPLE = 2000  # rows that tell whole numbers, where a run's schema does not
ROUNDING = 1e-6


class Move(NamedTuple):
    """What the attacker can do to one column."""

    name: str
    positions: range  # of its features
    low: float  # the least change, in the column's units
    high: float
    whole: bool = False
    switches: bool = False  # whether it is a category, which may become any other

    @property
    def possible(self) -> bool:
        """Whether it can change a cell."""
        if self.switches:
            return len(self.positions) > 1
        return max(-self.low, self.high) > (1 - ROUNDING if self.whole else 0)

    def amount(self) -> str:
        """Write the change as a label shows it."""
        if self.switches:
            return ANY
        return f"{self.high:g}" if self.low == -self.high else f"{self.low:g} to {self.high:g}"

    def words(self) -> str:
        """Say what may happen to the column."""
        if self.switches:
            return f"may become any of its {len(self.positions)} categories"
        low, high = -self.low, self.high
        if self.whole:
            low, high = (math.floor(amount + ROUNDING) for amount in (low, high))
        if low == high:
            span = f"rise or fall by up to {high:g}"
        else:
            parts = (("fall", low), ("rise", high))
            span = " or ".join(f"{verb} by up to {amount:g}" for verb, amount in parts if amount)
        return f"may {span}{', in whole numbers' if self.whole else ''}"


class TableBall(Threat):
    """Each numeric column moves by up to eps times its range. Categories stay."""

    is_ball, readable = False, True

    @property
    def schema(self) -> Schema:
        """The table's columns."""
        assert self.data.table is not None
        return self.data.table

    @functools.cached_property
    def moves(self) -> list[Move]:
        """The columns that the attacker is given, though it may be unable to change some."""
        return [
            self._numeric(column, -self.size * column["range"], self.size * column["range"])
            for column in self.schema.columns
            if column.get("moves") and self.size * column["range"]
        ]

    @property
    def idle(self) -> bool:
        return not any(move.possible for move in self.moves)

    def eps(self, factor: float = 1.0) -> torch.Tensor:
        return factor * self.size * torch.tensor(self.schema.eps_scales())

    def attack(self, factor: float = 1.0, **options: Any) -> Perturbation:
        if any(move.whole for move in self.moves):
            options["integer"] = self._by_feature(lambda move: move.whole)
        return super().attack(factor, **options)

    def _by_feature(self, value: Any) -> torch.Tensor:
        values = torch.zeros(self.data.shape[0], dtype=torch.float64)
        for move in self.moves:
            values[move.positions.start : move.positions.stop] = value(move)
        return values

    def _numeric(self, column: dict[str, Any], low: float, high: float) -> Move:
        positions = self.schema.positions[column["name"]]
        whole = bool(self.keys.whole_numbers) and column.get("whole")
        if whole is None:  # a run from before 0.4 did not record it
            whole = bool((self._sample[:, positions.start] % 1 == 0).all())
        return Move(column["name"], positions, low, high, whole)

    @functools.cached_property
    def _sample(self) -> torch.Tensor:
        return max(self.data.parts.values(), key=len).sample(SAMPLE)[:][0]

    def _stated(self) -> Keys:
        return self.keys

    def _details(self) -> list[str]:
        moves = [move for move in self.moves if move.possible]
        width = max((len(move.name) for move in moves[:MOST_LINES]), default=0)
        lines = [f"{move.name:<{width}}  {move.words()}" for move in moves[:MOST_LINES]]
        if len(moves) > MOST_LINES:
            lines.append(f"and {len(moves) - MOST_LINES} more")
        stuck = [move.name for move in self.moves if move.whole and not move.possible]
        if stuck:
            lines.append(f"fixed, since a change below 1 is no whole number: {some(stuck)}")
        named = {*stuck, *(move.name for move in moves)}
        fixed = [name for name in self.schema.needed() if name not in named]
        return [*lines, f"fixed: {some(fixed)}"] if fixed else lines

    def _advice(self) -> str:
        if any(move.whole for move in self.moves):
            return "Allow a change of 1 or more, or set attack.whole_numbers=false."
        return f"State what it can do, as in attack.columns='{EXAMPLE}'."


class TableColumns(TableBall):
    """``attack.columns``. A factor multiplies the changes. At any but 0, categories switch."""

    axis = "multiple of the stated changes"

    @functools.cached_property
    def moves(self) -> list[Move]:
        assert self.keys.columns is not None
        changes = {self._named(name): change for name, change in self.keys.columns.items()}
        by_name = {column["name"]: column for column in self.schema.columns}
        moves = [self._move(by_name[name], change) for name, change in changes.items() if change]
        if self.keys.max_switches == 0:
            return [move for move in moves if not move.switches]
        return moves

    @property
    def size(self) -> float:
        return 1.0

    @property
    def label(self) -> str:
        names = [f"{move.name} ({move.amount()})" for move in self.moves if move.possible]
        label = f"changes to {', '.join(names) or 'no column'}"
        if len(names) > MOST_IN_LABEL:
            label = f"changes to {len(names)} columns"
        if not NORMS[str(self.keys.norm)].is_box:
            label += f", within one {NORMS[str(self.keys.norm)].label} ball"
        if self._most_switches < len(self._one_hot):
            label += f", at most {self._most_switches} switched"
        return label

    @property
    def has_curve(self) -> bool:
        return any(not move.switches for move in self.moves)

    def eps(self, factor: float = 1.0) -> torch.Tensor:
        return factor * self._by_feature(lambda m: 0 if m.switches else max(-m.low, m.high))

    def attack(self, factor: float = 1.0, **options: Any) -> Perturbation:
        low = self._by_feature(lambda move: move.low * (1 if move.switches else factor))
        high = self._by_feature(lambda move: move.high * (1 if move.switches else factor))
        if self._one_hot and factor:
            options |= {"one_hot": self._one_hot, "max_switches": self._most_switches}
        return super().attack(factor, changes=(low, high), **options)

    def describe(self, title: str = "Attacker") -> str:
        stuck = [move.name for move in self.moves if not move.possible]
        if stuck and not self.idle:
            remark(
                f"attack.columns names {some(stuck)}, which cannot change: a column needs two "
                "values, and one of whole numbers a change of 1 or more."
            )
        return super().describe(title)

    @property
    def _one_hot(self) -> list[list[int]]:
        return [list(move.positions) for move in self.moves if move.switches and move.possible]

    @property
    def _most_switches(self) -> int:
        return min(self.keys.max_switches or len(self._one_hot), len(self._one_hot))

    def _stated(self) -> Keys:
        return self.keys._replace(max_switches=self._most_switches)

    def _named(self, wanted: str) -> str:
        schema = self.schema
        table = Table(dict.fromkeys(schema.names or schema.needed()), np.zeros(0), "The table")
        name = table.named(wanted, "attack.columns")
        if name not in schema.positions:
            why = "is the label" if name == schema.label else "is left out of the model's features"
            raise UsageError(f"attack.columns names {name}, which {why}. Remove it there.")
        # An evaluation may well ask what a column that training held fixed would allow.
        in_training = self.keys.columns == self.config.attack.columns
        if in_training and name in table.all_named(self.config.data.fixed, "data.fixed"):
            raise UsageError(f"Both attack.columns and data.fixed name {name}. Remove it from one.")
        return name

    def _move(self, column: dict[str, Any], change: Any) -> Move:
        name = column["name"]
        if "categories" in column:
            if change != ANY:
                raise UsageError(
                    f"attack.columns gives {name} the change {change}, but it holds categories "
                    f"({some(column['categories'], 4)}). Write {ANY}, or list it in data.numeric."
                )
            return Move(name, self.schema.positions[name], -1, 1, switches=True)
        if change == ANY:
            change = math.inf
        low, high = change if isinstance(change, list) else (-change, change)
        # No change can be larger than the span of the values that the attack stays within.
        assert self.data.bounds is not None
        least, most = (float(side[self.schema.positions[name].start]) for side in self.data.bounds)
        return self._numeric(column, max(low, least - most), min(high, most - least))
