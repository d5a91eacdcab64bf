"""What every threat model of a run offers, as the plain ball around the inputs does it."""

from __future__ import annotations

import dataclasses
from typing import Any

from torch import nn

from ..._adversary.norms import NORMS
from ..._adversary.perturbation import Perturbation
from ..._evaluation.results import Evaluation
from ..._evaluation.robustness import evaluate
from ..config import columns
from ..config.schema import Config
from ..config.yaml_file import Settings
from ..data.examples import Examples
from ..data.raw import remark
from ..data.splits import Splits
from ..text import printable
from .keys import Keys


def radius(eps: float) -> str:
    """Write eps as people state it: 8/255, or 0.1."""
    levels = eps * 255
    in_levels = abs(levels - round(levels)) < 1e-4 and abs(eps - round(eps, 3)) > 1e-9
    return f"{round(levels)}/255" if in_levels else f"{eps:.4g}"


@dataclasses.dataclass
class Threat:
    """A norm ball around each input. A `factor` multiplies its `size`."""

    keys: Keys
    config: Config
    data: Splits

    axis = "eps"  # what `size` measures
    is_ball = True  # a plain one around the inputs, as other tools' attacks take it
    readable = False  # whether attacked examples are rows or sentences

    @property
    def size(self) -> float:
        """The attacker's budget as one number."""
        return self.keys.eps or 0.0

    @property
    def label(self) -> str:
        """The threat model in a few words."""
        return f"{NORMS[str(self.keys.norm)].label}, eps {radius(self.size)}"

    @property
    def idle(self) -> bool:
        """Whether the attacker can do nothing."""
        return not self.size

    @property
    def has_curve(self) -> bool:
        """Whether a report's curve may have points between the `factors`."""
        return bool(self.size)

    @property
    def factors(self) -> tuple[float, ...]:
        """The factors for a table of accuracy against size. They rise, and 1 is among them."""
        return (0.0, 0.5, 1.0, 1.5, 2.0)

    @property
    def pgd(self) -> dict[str, int]:
        """The settings of plain PGD, if that takes the default attack's place."""
        return self.config.evaluation.pgd()

    def eps(self, factor: float = 1.0) -> Any:
        """Return the radius in the inputs' own units."""
        return factor * self.size

    def attack(self, factor: float = 1.0, **options: Any) -> Any:
        """Return the adversary. `options` are those of `Perturbation` that only training reads."""
        return Perturbation(
            str(self.keys.norm), self.eps(factor), bounds=self.data.bounds, **options
        )

    def examples(self, examples: Examples) -> Examples:
        """Return the examples in the form that the attacker changes."""
        return examples

    def batches(self, model: nn.Module, examples: Examples, title: str) -> Any:
        """Return an iterator of batches, as `evaluate`, `audit` and `calibrate` take it."""
        return iter(self.examples(examples).with_progress(title))

    def evaluate(
        self, model: nn.Module, examples: Examples, title: str, factor: float = 1.0, **settings: Any
    ) -> Evaluation:
        """Call the public `evaluate`, with a progress bar of this title."""
        batches = self.batches(model, examples, title)
        settings.setdefault("progress", False)
        return evaluate(model, batches, self.attack(factor), **settings)

    def shown(self) -> Threat:
        """Return the threat model whose attacked examples people are shown."""
        return self

    def settings(self) -> Settings:
        """Return the keys that judge any run by this threat model."""
        stated: dict[str, Any] = self._stated()._asdict()
        if self.keys.columns is not None:
            stated["columns"] = columns.as_text(self.keys.columns)
        return {f"evaluation.{k}": None if v is None else str(v) for k, v in stated.items()}

    def metrics(self) -> dict[str, Any]:
        """Return the entries of metrics.json that name the threat model."""
        stated = {key: text for key, text in self.settings().items() if text is not None}
        return {
            "norm": self.keys.norm,
            "eps": self.size,
            "threat_model": self.label,
            "threat": stated,
        }

    def describe(self, title: str = "Attacker") -> str:
        """Say what the attacker can do, and warn if that is nothing."""
        if self.idle:
            remark(f"The {title.lower()} can change nothing. {self._advice()}")
        return printable("\n  ".join([f"{title}: {self.label}", *self._details()]))

    def _stated(self) -> Keys:
        return self.keys._replace(whole_numbers=None)

    def _details(self) -> list[str]:
        return []

    def _advice(self) -> str:
        return "For an attack, raise attack.eps."
