"""Text classifiers, and the attack on their word embeddings (Miyato et al., 2017).

A text is a row of token ids, padded with -1. An attacker who edits texts passes strings.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..._model.layers import on_output
from ..data.raw import remark
from ..errors import UsageError
from . import huggingface
from .classifier import Thresholded

PADDING = -1
DEFAULT_MAX_TOKENS = 512  # for a model that states no limit
RESERVED_POSITIONS = 2  # RoBERTa and its relatives number their positions from 2
EVALUATION_TOKENS = 4096  # in one batch, whose activations the attack keeps in memory
TEXTS_PER_CALL = 16  # of a tokenizer, which keeps all that it cuts off until the call returns


class TextClassifier(Thresholded):
    """Maps token ids, or a list of strings, to logits.

    Attributes:
        architecture: The arguments of `architectures.build` that make this model again.
    """

    architecture: dict[str, Any]

    def __init__(self, network: Any, width: int) -> None:
        super().__init__()
        self.network, self.width = network, width

    @property
    def embeddings(self) -> Any:
        """The table of word embeddings that the text goes through."""
        network = self.network
        encoder = network.base_model.encoder if network.config.is_encoder_decoder else network
        return encoder.get_input_embeddings()

    def get_input_embeddings(self) -> nn.Module:
        """Return `embeddings`, where `evaluate` attacks a batch with ``input_ids``."""
        return self.embeddings

    def tokenize(self, texts: Iterable[str]) -> Tensor:
        """Return the model's inputs for these texts."""
        return torch.from_numpy(self._tokenizer(texts, self.width))

    def encode(self, texts: Iterable[str]) -> Tensor:
        """Return the same on the model's device, with no remark on texts that are cut."""
        ids = torch.from_numpy(self._tokenizer(texts, self.width, quiet=True))
        return ids.to(self.embeddings.weight.device)

    @functools.cached_property
    def _tokenizer(self) -> Tokenizer:
        return tokenizer_for(self.architecture)

    def example_inputs(self, count: int) -> Tensor:
        """Return a batch of valid inputs, for checking and tracing the model."""
        return self.tokenize(["a b"[: 1 + 2 * (number % 2)] for number in range(count)])

    def padded(self, ids: Tensor) -> Tensor:
        """Return the ids with the network's own token for padding."""
        return ids.masked_fill(ids == PADDING, self.network.config.pad_token_id)

    def forward(
        self, input_ids: Any, attention_mask: Tensor | None = None, offsets: Tensor | None = None
    ) -> Tensor:
        """`offsets` are added to the embeddings. With a mask, the ids keep their width."""
        if isinstance(input_ids, (list, tuple)):
            input_ids = self.encode(input_ids)
        if attention_mask is None:
            input_ids = input_ids if torch.compiler.is_compiling() else _trimmed(input_ids)
            attention_mask = (input_ids != PADDING).long()
        ids = self.padded(input_ids)
        with contextlib.ExitStack() as stack:
            if offsets is not None:
                # A hook, since with `inputs_embeds` decoders cannot find a text's last token.
                used = offsets[:, : ids.shape[1]]
                stack.enter_context(on_output(self.embeddings, lambda clean, _: clean + used))
            return self.logits(self.network(input_ids=ids, attention_mask=attention_mask))


@dataclasses.dataclass(frozen=True)
class Tokenizer:
    """Turns texts into one array of token ids."""

    tokenizer: Any
    limit: int

    def __call__(
        self, texts: Iterable[Any], width: int | None = None, quiet: bool = False
    ) -> np.ndarray:
        """Cut or pad each text to `width` tokens, or to the longest. Missing ones are empty."""
        strings = [text if isinstance(text, str) else "" for text in texts]
        limit = min(width or self.limit, self.limit)
        if limit <= self.tokenizer.num_special_tokens_to_add():
            raise UsageError(f"data.size={width} leaves no room for words. Raise it.")

        def encode(batch: list[str], most: int) -> list[list[int]]:
            rows = []
            for start in range(0, len(batch), TEXTS_PER_CALL):
                part = batch[start : start + TEXTS_PER_CALL]
                rows += self.tokenizer(part, truncation=True, max_length=most)["input_ids"]
            return rows

        rows = encode(strings, limit + 1)
        long = [number for number, row in enumerate(rows) if len(row) > limit]
        if long and not quiet:
            remark(f"{len(long)} of {len(rows)} texts are cut to {limit} tokens.")
        if long:
            for number, row in zip(long, encode([strings[n] for n in long], limit), strict=True):
                rows[number] = row
        # A tokenizer without special tokens gives an empty text none, but a model needs one.
        rows = [row or [self.tokenizer.eos_token_id or 0] for row in rows]
        ids = np.full((len(rows), width or max(map(len, rows), default=1)), PADDING, np.int64)
        for number, row in enumerate(rows):
            ids[number, : len(row)] = row
        return ids


def tokenizer_for(architecture: Mapping[str, Any]) -> Tokenizer:
    """Return the tokenizer of a checkpoint's architecture; for a new run, of ``{"name": ...}``."""
    name, files = architecture["name"], architecture.get("files")
    if files is None and not huggingface.is_named(name):
        raise UsageError(
            f"data.text needs a text model, not model.name={name}. Try "
            "model.name=hf:sentence-transformers/all-MiniLM-L6-v2."
        )
    tokenizer, positions = huggingface.tokenizer(name, files or huggingface.fetch(name, text=True))
    limit = tokenizer.model_max_length  # huge if the tokenizer states none
    if not positions or positions < 0:
        limit = min(limit, DEFAULT_MAX_TOKENS)
    elif limit > positions:
        limit = positions - RESERVED_POSITIONS
    return Tokenizer(tokenizer, limit)


def adapted(loss: Callable[..., Any], model: nn.Module) -> Callable[..., Any]:
    """Let a loss such as `robust_loss` take a text classifier's token ids or strings."""
    if not isinstance(model, TextClassifier):
        return loss

    def on_texts(network: Any, attack: Any, ids: Any, *rest: Tensor) -> Any:
        if not isinstance(ids, Tensor):  # encoded here, outside a compiled network
            return loss(lambda texts: network(model.encode(texts)), attack, ids, *rest)
        # Offsets of the full width, so that stored perturbations line up from batch to batch.
        zeros = torch.zeros(*ids.shape, model.embeddings.weight.shape[1], device=ids.device)
        real = (ids != PADDING)[..., None]
        value, outputs = loss(lambda z: network(ids, offsets=z), attack, zeros, *rest, mask=real)
        return value, outputs._replace(batch={"input_ids": ids})

    return on_texts


def batches(model: nn.Module, data: Any) -> Any:
    """Return pairs of inputs and labels as `evaluate` takes them, to attack a text's embeddings."""
    return _token_batches(data) if isinstance(model, TextClassifier) else data


def _token_batches(data: Any) -> Iterator[dict[str, Tensor]]:
    for all_ids, all_labels in [data] if isinstance(data, tuple) else data:
        size = max(1, EVALUATION_TOKENS // all_ids.shape[1])
        for ids, labels in zip(
            map(_trimmed, all_ids.split(size)), all_labels.split(size), strict=True
        ):
            yield {"input_ids": ids, "attention_mask": (ids != PADDING).long(), "labels": labels}


def _trimmed(ids: Tensor) -> Tensor:
    """Cut off the padding that all rows share, which only costs time."""
    return ids[:, : int((ids != PADDING).sum(1).max())]
