"""A text's attackers: typos and swapped words, or a ball around the word embeddings."""

from __future__ import annotations

import functools
from typing import Any

from torch import nn

from ... import edits
from ..._adversary.edits.edits import Edits
from ..._evaluation.results import Evaluation
from ..data.examples import Examples
from ..data.tables.table import some
from ..models import text
from . import synonyms
from .base import Threat
from .keys import Keys

SAMPLE = 2000  # texts that tell whether any can be edited


class EmbeddingBall(Threat):
    """One ball around all of a text's word embeddings."""

    is_ball = False

    @property
    def label(self) -> str:
        return f"embedding attack, {super().label}"

    @property
    def has_curve(self) -> bool:
        return False

    def batches(self, model: nn.Module, examples: Examples, title: str) -> Any:
        return text.batches(model, super().batches(model, examples, title))

    def shown(self) -> Threat:
        """Return one typo: moved embeddings are no sentence."""
        return TextEdits(Keys(typos=1, swaps=0), self.config, self.data)

    def _details(self) -> list[str]:
        return ["It moves word embeddings, and changes no text. attack.typos=1 edits the texts."]

    def _advice(self) -> str:
        return "For an attack, set attack.typos=1."


class TextEdits(Threat):
    """``attack.typos`` and ``attack.synonyms``. With both, each edit is of either kind."""

    axis, is_ball, readable = "edits", False, True

    @property
    def size(self) -> int:
        return max(self.keys.typos or 0, self.keys.swaps or 0)

    @property
    def label(self) -> str:
        kinds = ["typo"] if self.keys.typos or not self.keys.swaps else []
        if self.keys.swaps:
            kinds.append("swapped word")
        if self.size == 1:
            return f"1 {' or '.join(kinds)}"
        return f"{f'up to {self.size}' if self.size else 'no'} {'s or '.join(kinds)}s"

    @property
    def idle(self) -> bool:
        return not self.size or not any(map(self._candidates, self._sample))

    @property
    def has_curve(self) -> bool:
        return False

    @property
    def factors(self) -> tuple[float, ...]:
        """Each number of edits, up to one more than the budget."""
        if not self.size:
            return (0.0, 1.0)
        return tuple(count / self.size for count in range(self.size + 2))

    @property
    def pgd(self) -> dict[str, int]:
        return {}

    def attack(self, factor: float = 1.0, **options: Any) -> Edits:
        return Edits(self._candidates, round(factor * self.size), seed=options.get("seed"))

    def examples(self, examples: Examples) -> Examples:
        return examples.as_texts()

    def evaluate(
        self, model: nn.Module, examples: Examples, title: str, factor: float = 1.0, **settings: Any
    ) -> Evaluation:
        own = {key: value for key, value in settings.items() if key not in ("steps", "restarts")}
        return super().evaluate(model, examples, title, factor, **own)

    @functools.cached_property
    def _substitutes(self) -> dict[str, list[str]]:
        return synonyms.read(str(self.keys.synonyms))

    @functools.cached_property
    def _candidates(self) -> Any:
        typos = edits.typos()
        if not self.keys.swaps:
            return typos
        swaps = edits.word_swaps(self._substitutes)
        return (lambda line: typos(line) + swaps(line)) if self.keys.typos else swaps

    @property
    def _sample(self) -> list[str]:
        return self.examples(max(self.data.parts.values(), key=len).sample(SAMPLE))[:][0]

    def _details(self) -> list[str]:
        lines = []
        if self.keys.typos:
            lines.append("a typo deletes, doubles or swaps inner letters of a word of four or more")
        if self.keys.swaps:
            word, others = next(iter(self._substitutes.items()))
            count = len(self._substitutes)
            lines.append(f"words with substitutes: {count}, such as {word} -> {some(others, 4)}")
        return lines

    def _advice(self) -> str:
        if self.size:
            return "No text holds a word that it could edit."
        return "For an attack, set attack.typos=1."
