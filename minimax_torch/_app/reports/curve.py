"""Accuracy against the size of the attack, at a bounded cost."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..._evaluation.results import Evaluation, fraction, interval
from ..data.examples import Examples
from ..threats import Threat

MOST_EXAMPLES = 500
PGD_STEPS = 20  # at most, where the config asks for plain PGD
QUICK_CALLS = 14  # that the quick attack takes on a ball, for an example that survives
# Multiples of the threat model's size that are added to its own, round by round, where affordable.
FINER = ((1.75, 1.25, 0.75, 0.25), tuple(eighths / 8 for eighths in range(15, 0, -2)))
FIRST_GUESS, SMALLEST, BISECTIONS = 2**-5, 2**-20, 6  # of the search for a radius


class Sweep:
    """The cheap attack at several multiples of a threat model's size.

    An example that is broken at one size is broken at every larger one, and one that survives is
    taken to survive every smaller one. So a new size attacks only the examples that are open there.
    """

    def __init__(self, model: nn.Module, threat: Threat, examples: Examples, clean: Tensor) -> None:
        self.model, self.threat = model, threat
        self.examples, self.clean = examples.part(slice(MOST_EXAMPLES)), clean[:MOST_EXAMPLES]
        self.count = len(self.examples)  # of the first examples that are in use
        self.factors: list[float] = []  # at which all of those are decided
        self._survived = torch.full((self.count,), -math.inf, dtype=torch.float64)
        self._broken = self._survived.masked_fill(self.clean, math.inf)
        self.settings: dict[str, Any] = {"quick": True}
        if threat.pgd:
            self.settings = {"steps": min(PGD_STEPS, threat.pgd["steps"]), "restarts": 1}

    @classmethod
    def around(cls, model: nn.Module, threat: Threat, test: Examples, main: Evaluation) -> Sweep:
        """Return a sweep that knows the main evaluation's outcome at the threat model's size."""
        sweep = cls(model, threat, test, main.clean)
        sweep._note(sweep.clean.nonzero()[:, 0], 1.0, main.robust[: sweep.count][sweep.clean])
        return sweep

    @property
    def attack_name(self) -> str:
        """The cheap attack, in words."""
        return f"PGD-{self.settings['steps']}" if self.threat.pgd else "quick attack"

    def measure(self, factors: Sequence[float], count: int | None = None) -> None:
        """Decide the first `count` examples at these factors. If that fails, no factor is added."""
        count = count or self.count
        for factor in sorted(factors, reverse=True):  # a large attack ends soonest
            is_open = (self._survived < factor) & (factor < self._broken)
            rows = is_open[:count].nonzero()[:, 0]
            if len(rows):
                with without_repeated_warnings():
                    part = self.examples.part(rows)
                    found = self.threat.evaluate(self.model, part, "curve", factor, **self.settings)
                self._note(rows, factor, found.robust)
        self.count, self.factors = count, sorted({*self.factors, *factors})

    def robust(self, factor: float) -> Tensor:
        """Say which examples survive at a factor that was measured."""
        return self._broken[: self.count] > factor

    def points(self, factors: Sequence[float]) -> list[dict[str, Any]]:
        """Return the entries of metrics.json for factors that were measured."""
        return [
            {
                "eps": factor * self.threat.size,
                "accuracy": fraction(self.robust(factor)),
                "interval": list(interval(self.robust(factor))),
            }
            for factor in factors
        ]

    def _note(self, rows: Tensor, factor: float, robust: Tensor) -> None:
        self._survived[rows[robust]] = factor
        self._broken[rows[~robust]] = factor


class _OverBudgetError(Exception):
    """The next pass through the model would cost more than is left."""


@dataclasses.dataclass
class Cost:
    """The passes through a model: of single examples, and of batches."""

    examples: int = 0
    batches: int = 0


@contextlib.contextmanager
def counted(model: nn.Module, most_examples: float = math.inf) -> Iterator[Cost]:
    """Count the model's passes. The block is left before one would exceed `most_examples`."""
    cost = Cost()

    def count(_: nn.Module, arguments: tuple[Any, ...], named: dict[str, Any]) -> None:
        size = len([*arguments, *named.values()][0])
        if cost.examples + size > most_examples:
            raise _OverBudgetError
        cost.examples += size
        cost.batches += 1

    hook = model.register_forward_pre_hook(count, with_kwargs=True)
    with hook, contextlib.suppress(_OverBudgetError):
        yield cost


def measure_within(sweep: Sweep, budget: Cost, main_calls: float) -> None:
    """Measure the threat model's own factors on as many examples as the budget allows, then more.

    `main_calls` is the main evaluation's cost for each example.
    """
    threat, available = sweep.threat, len(sweep.examples)
    # The cost depends on the model and the attack, so a cautious first part measures it.
    each = 4.0 * max(main_calls, sweep.settings.get("steps", QUICK_CALLS))
    done, more = 0, max(1, int(budget.examples / each))
    with counted(sweep.model, budget.examples) as cost:
        while done < available and more > done // 8:
            done = min(available, done + more)
            sweep.measure(threat.factors, done)
            more = int((budget.examples - cost.examples) * done / (1.5 * cost.examples + 1))
        if not threat.has_curve:
            return
        for factors in FINER:
            # Small batches take nearly as long as full ones.
            if cost.batches + QUICK_CALLS * len(factors) <= budget.batches:
                sweep.measure(factors)


def radius_of_loss(sweep: Sweep, share: float, largest: float) -> float | None:
    """Return the least factor up to `largest` that breaks this share of the right answers."""

    def is_lost(factor: float) -> bool:
        sweep.measure([factor])
        return int(sweep.clean.sum() - sweep.robust(factor).sum()) >= share * int(sweep.clean.sum())

    high = FIRST_GUESS
    while not is_lost(high):
        if high >= largest:
            return None
        high *= 2
    while high > SMALLEST and is_lost(high / 2):
        high /= 2
    low = high / 2
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        if is_lost(middle):
            high = middle
        else:
            low = middle
    return high


@contextlib.contextmanager
def without_repeated_warnings() -> Iterator[None]:
    """Hide the warnings that the main evaluation has given."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        yield
