"""Applies `Edits` to a Trainer's batch: to its strings, its token ids as text, or a tensor."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .._adversary.edits.edits import Edits
from .._evaluation.robustness import evaluate
from .._model.calls import OnRows
from .._model.outputs import find_logits
from .._model.rows import take
from .._model.texts import is_texts
from .inputs import TOKENS, AttackedModel, Inputs

TYPES = "token_type_ids"


class EditableBatch:
    """A batch, with the `examples` that `Edits` sees in it."""

    def __init__(self, batch: Inputs, key: str | None, target: AttackedModel) -> None:
        texts = [name for name, value in batch.items() if is_texts(value)]
        self.batch, self.key = batch, key or (texts or target.default_keys(batch))[0]
        if self.key not in batch:
            raise ValueError(
                f"Edits found no {self.key!r} in the batch ({', '.join(batch)}). Name the key to "
                "edit in AdversarialTrainer's at=."
            )
        self._tokens = _Tokens(batch, target) if self.key == TOKENS else None
        self.examples = batch[self.key] if self._tokens is None else self._tokens.texts

    def with_examples(self, examples: Any, rows: Tensor | None = None) -> Inputs:
        """Return these rows of the batch, or all, with other examples in their place."""
        batch = self.batch if rows is None else take(self.batch, rows, len(self.examples))
        if self._tokens is None:
            return batch | {self.key: examples}
        numbers = range(len(examples)) if rows is None else rows.tolist()
        return batch | self._tokens.encode(list(zip(numbers, examples, strict=True)))


def worst_edits(
    editable: EditableBatch,
    attack: Edits,
    model: nn.Module,
    run: Callable[[Inputs], Any],
    labels: Any,
    quick: bool,
) -> Inputs:
    """Return the batch under `evaluate`'s search. `run` gives the model's output on a batch."""
    with torch.no_grad():
        logits = find_logits(run(editable.batch))
    if logits is None or logits.ndim != 2 or not isinstance(labels, Tensor) or (labels % 1).any():
        raise ValueError(
            "The robust metrics under Edits need a classifier. Pass evaluation_steps=0, and call "
            "evaluate with a loss of your own."
        )
    rows = (labels != -100).reshape(len(labels), -1).any(1).nonzero()[:, 0]
    if not len(rows):
        return editable.batch
    result = evaluate(
        OnRows(model, lambda examples, own: run(editable.with_examples(examples, own))),
        [(take(editable.examples, rows, len(labels)), labels[rows], rows)],
        attack,
        quick=quick,
        keep=True,
        progress=False,
    )
    worst = list(editable.examples)
    for row, example in zip(rows.tolist(), result.adversarial, strict=True):
        worst[row] = example if isinstance(example, str) else example.to(worst[row])
    return editable.with_examples(worst if is_texts(worst) else torch.stack(worst))


class _Tokens:
    """Decodes token ids to text and back. An unedited text keeps its own ids."""

    def __init__(self, batch: Inputs, target: AttackedModel) -> None:
        self._batch, ids = batch, batch[TOKENS]
        self._tokenizer: Any = getattr(target.processor, "tokenizer", target.processor)
        if not hasattr(self._tokenizer, "decode"):
            raise ValueError(
                "Edits works on text, but the batch has token ids. Pass their tokenizer as "
                "processing_class."
            )
        per_token = {k for k, v in batch.items() if getattr(v, "shape", None) == ids.shape}
        if ids.ndim != 2 or per_token - {TOKENS, TYPES, "attention_mask"}:
            raise ValueError(
                "An edit changes a text's tokens, so Edits needs one row of input_ids for each "
                f"example, and no labels or positions for each token. The batch has {list(batch)}."
            )
        config = getattr(target.model, "config", None)
        # RoBERTa and its relatives number their positions from 2.
        positions = getattr(config, "max_position_embeddings", None) or torch.inf
        self._limit = max(ids.shape[1], min(self._tokenizer.model_max_length, positions - 2))
        real = batch.get("attention_mask", torch.ones_like(ids)).bool().cpu()
        self._rows = [row[kept].tolist() for row, kept in zip(ids.cpu(), real, strict=True)]
        special = {*self._tokenizer.all_special_ids, *self._tokenizer("")[TOKENS]}
        self._special = special - {self._tokenizer.unk_token_id}
        self._spans = [self._between_special_tokens(row) for row in self._rows]
        self.texts = [
            self._tokenizer.decode(row[span], clean_up_tokenization_spaces=False)
            for row, span in zip(self._rows, self._spans, strict=True)
        ]

    def encode(self, texts: list[tuple[int, str]]) -> Inputs:
        """Return the tensors for these texts, each given with the row that it stands for."""
        encoded = self._tokenizer([text for _, text in texts], add_special_tokens=False)[TOKENS]
        rows = []
        for (number, text), words in zip(texts, encoded, strict=True):
            row, span = list(self._rows[number]), self._spans[number]
            if text != self.texts[number]:
                row[span] = words[: self._limit - len(row) + len(row[span])]
            rows.append(row)
        like, padding = self._batch[TOKENS], self._tokenizer.pad_token_id or 0
        columns = {TOKENS: (rows, padding), "attention_mask": ([[1] * len(r) for r in rows], 0)}
        if TYPES in self._batch:
            paired = self._batch[TYPES].any(1).tolist()
            pairs = zip(texts, rows, strict=True)
            columns[TYPES] = [self._types(row, paired[number]) for (number, _), row in pairs], 0
        side = self._tokenizer.padding_side
        return {
            key: nn.utils.rnn.pad_sequence(list(map(torch.tensor, own)), True, value, side).to(like)
            for key, (own, value) in columns.items()
            if key in self._batch
        }

    def _between_special_tokens(self, row: list[int]) -> slice:
        words = [position for position, token in enumerate(row) if token not in self._special]
        return slice(words[0], words[-1] + 1) if words else slice(1, 1)

    def _types(self, row: list[int], paired: bool) -> list[int]:
        """Return 0 for a pair's first text and its separator, and 1 for the rest."""
        separator = self._tokenizer.sep_token_id
        first = row.index(separator) + 1 if paired and separator in row else len(row)
        return [0] * first + [1] * (len(row) - first)
