"""The attack on `Edits`: for each edit in turn, the candidate of the highest loss.

Candidates go through the model in waves, for many examples at once, and a broken example leaves.
For text, a few candidates first probe each word, and the most harmful words go next, as in Charmer
(Abad Rocamora et al., 2024). Every candidate is tried in the end, except for typos: there a word is
given up once its probes fall far short of the logit margin.
"""

from __future__ import annotations

import collections
import math
import os
import random
from collections.abc import Sequence
from typing import Any

import torch

from ..._adversary.edits.threat_model import EditThreatModel, checked
from ..search import Search, query
from ..tasks import Classification

EXAMPLES = 64  # whose candidates are held at a time; also the fewest that a call may take
WAVE = 8  # candidates of one example
PROBES = 2  # of each word
QUICK = 12  # candidates for each edit, in the quick form
# A word goes on if this many times its largest change of the loss so far, and this share of the
# largest change at any word, would use up the logit margin. The first is large because a
# confident transformer hardly moves until it flips. Both were chosen on SST-2's training sentences.
OWN_REACH, SHARED_REACH = 32.0, 0.5
FEW = 40  # candidates, which are all tried


def greedy_attack(search: Search) -> None:
    """Search each example's candidates, edit after edit."""
    _attack(search, math.inf)


def quick_greedy_attack(search: Search) -> None:
    """Do so with a few candidates for each edit."""
    _attack(search, QUICK)


class _Edit:
    """The search for one example's next edit."""

    def __init__(self, search: Search, example: Any, loss: float, edits: int, most: float) -> None:
        """`edits` are left, this one included, and it may try `most` candidates."""
        threat: Any = search.settings.threat
        self._example, self._loss, self._most = example, loss, most
        self._candidates = threat.neighbours(example)
        self.worst, self.worst_loss = example, -math.inf
        # The order depends on the example alone, so that batching changes no result.
        numbers = list(range(len(self._candidates)))
        random.Random(search.settings.seed).shuffle(numbers)
        self._waiting: dict[int, list[int]] = collections.defaultdict(list)  # by word
        for number in numbers:
            self._waiting[self._word_of(number)].append(number)
        self._gains: dict[int, list[float]] = {word: [] for word in self._waiting}
        self._needed = -math.inf  # the gain that a word must have within its reach
        if _may_give_up(search, threat) and len(numbers) > FEW:
            self._needed = -loss / edits

    def wave(self) -> list[tuple[int, Any]]:
        """Return the next candidates with their words; none once the search is over."""
        size, words = min(WAVE, self._most), [w for w in self._waiting if self._waiting[w]]
        probes = [w for n in range(PROBES) for w in words if len(self._gains[w]) <= n]
        wave: list[tuple[int, Any]] = []
        for word in probes or self._promising(words):
            if len(wave) < size and self._waiting[word]:
                candidate = self._candidates[self._waiting[word].pop()]
                wave.append((word, checked(candidate, self._example)))
        self._most -= len(wave)
        return wave

    def note(self, word: int, candidate: Any, loss: float) -> None:
        """Take note of a candidate's loss."""
        self._gains[word].append(loss - self._loss)
        if loss > self.worst_loss:
            self.worst, self.worst_loss = candidate, loss

    def _promising(self, words: list[int]) -> list[int]:
        """Return a word for each of the next candidates, the most harmful first."""
        change = {word: max(map(abs, own), default=0.0) for word, own in self._gains.items()}
        shared = SHARED_REACH * max(change.values(), default=0.0)
        words = [word for word in words if not OWN_REACH * change[word] + shared < self._needed]
        words.sort(key=lambda word: -max(self._gains[word], default=0.0))
        return [word for word in words[:WAVE] for _ in self._waiting[word][:WAVE]]

    def _word_of(self, number: int) -> int:
        """Return a number for the word in which a text first changes; 0 for a tensor."""
        if not isinstance(self._example, str):
            return 0
        candidate = checked(self._candidates[number], self._example)
        same = os.path.commonprefix([self._example, candidate])  # noqa: RUF071 (they are no paths)
        return len(same) - sum(map(str.isalpha, same))


def _may_give_up(search: Search, threat: EditThreatModel) -> bool:
    """Only a classifier's loss says how far an example is from being broken."""
    has_margin = isinstance(search.task, Classification) and not search.worst_case
    return has_margin and threat.alike_within_a_word


def _attack(search: Search, most: float) -> None:
    threat: Any = search.settings.threat
    for rows in search.remaining().split(EXAMPLES):
        examples = search.batch.decode(search.batch.inputs[rows])
        losses = search.clean.loss[rows].tolist()
        starts = dict(zip(rows.tolist(), zip(examples, losses, strict=True), strict=True))
        for left in range(threat.budget, 0, -1):
            edits = {row: _Edit(search, x, loss, left, most) for row, (x, loss) in starts.items()}
            while wave := [(row, *pair) for row, edit in edits.items() for pair in edit.wave()]:
                _try(search, edits, wave)
                edits = {row: edits[row] for row in search.remaining(rows).tolist()}
            starts = {row: (edit.worst, edit.worst_loss) for row, edit in edits.items()}


def _try(search: Search, edits: dict[int, _Edit], wave: list[tuple[int, int, Any]]) -> None:
    """Run the model on candidates, each given with its row and word, and record the worst."""
    wave.sort(key=lambda entry: len(entry[2]) if isinstance(entry[2], str) else 0)  # less padding
    size = max(len(search.rows), EXAMPLES)
    for start in range(0, len(wave), size):
        rows, words, candidates = zip(*wave[start : start + size], strict=True)
        on_device = torch.tensor(rows, device=search.rows.device)
        outcome = query(search.batch[on_device], search.settings, search.batch.encode(candidates))
        losses = outcome.loss.nan_to_num(nan=math.inf).tolist()
        for row, word, candidate, loss in zip(rows, words, candidates, losses, strict=True):
            edits[row].note(word, candidate, loss)
        kept = _worst_of_each(rows, outcome.score.tolist(), losses)
        search.record(on_device[kept], outcome.part(kept), None)


def _worst_of_each(rows: Sequence[int], scores: list[float], losses: list[float]) -> list[int]:
    """Return the position of each row's lowest score, and among those of its highest loss."""
    order = sorted(range(len(rows)), key=lambda position: (-scores[position], losses[position]))
    return list({rows[position]: position for position in order}.values())
