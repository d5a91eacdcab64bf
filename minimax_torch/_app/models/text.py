"""Text classifiers, and the attack on their word embeddings (Miyato et al., 2017).

A text is a row of token ids, padded with -1. Attacks need a floating-point input, so the model also
takes a tensor of shape (examples, tokens, 1 + embedding size): each token's id, then an offset to
its embedding. With a mask that lets only the offsets move, every loss and attack applies as it is.
"""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..._adversary.perturbation import Perturbation
from ..._evaluation.robustness import evaluate as evaluate_inputs
from ..._model.outputs import logits_of
from ..data.raw import remark
from ..errors import UsageError
from . import huggingface

PADDING = -1
DEFAULT_MAX_TOKENS = 512  # for a model that states no limit
RESERVED_POSITIONS = 2  # RoBERTa and its relatives number their positions from 2
EVALUATION_TOKENS = 4096  # in one batch, whose activations the attack keeps in memory


class TextClassifier(nn.Module):
    """Maps token ids to logits.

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

    def tokenize(self, texts: Iterable[str]) -> Tensor:
        """Return the model's inputs for these texts."""
        return torch.from_numpy(tokenizer_for(self.architecture)(texts, self.width))

    def example_inputs(self, count: int) -> Tensor:
        """Return a batch of valid inputs, for checking and tracing the model."""
        return self.tokenize(["a b"[: 1 + 2 * (number % 2)] for number in range(count)])

    def with_offsets(self, ids: Tensor) -> Tensor:
        """Return the floating-point form of a batch, with offsets of zero."""
        if ids.is_floating_point():
            return ids
        return F.pad(ids[..., None].float(), (0, self.embeddings.weight.shape[1]))

    def forward(self, inputs: Tensor) -> Tensor:
        ids = inputs[..., 0].long() if inputs.is_floating_point() else inputs
        if not torch.compiler.is_compiling():  # padding that all rows share only costs time
            ids = ids[:, : int((ids != PADDING).sum(1).max())]
        real = ids != PADDING
        with contextlib.ExitStack() as stack:
            if inputs.is_floating_point():
                # A hook, since with `inputs_embeds` decoders cannot find a text's last token.
                offsets = inputs[:, : ids.shape[1], 1:]
                hook = self.embeddings.register_forward_hook(lambda _, __, out: out + offsets)
                stack.enter_context(hook)
            ids = ids.masked_fill(~real, self.network.config.pad_token_id)
            return logits_of(self.network(input_ids=ids, attention_mask=real.long()))


@dataclasses.dataclass(frozen=True)
class Tokenizer:
    """Turns texts into one array of token ids."""

    tokenizer: Any
    limit: int

    def __call__(self, texts: Iterable[Any], width: int | None = None) -> np.ndarray:
        """Cut or pad each text to `width` tokens, or to the longest. Missing ones are empty."""
        strings = [text if isinstance(text, str) else "" for text in texts]
        limit = min(width or self.limit, self.limit)
        if limit <= self.tokenizer.num_special_tokens_to_add():
            raise UsageError(f"data.size={width} leaves no room for words. Raise it.")

        def encode(batch: list[str], most: int) -> list[list[int]]:
            return self.tokenizer(batch, truncation=True, max_length=most)["input_ids"]

        rows = encode(strings, limit + 1) if strings else []
        long = [number for number, row in enumerate(rows) if len(row) > limit]
        if long:
            remark(f"{len(long)} of {len(rows)} texts are cut to {limit} tokens.")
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
    """Let a loss such as `robust_loss` take token ids, if the model is a text classifier."""
    if not isinstance(model, TextClassifier):
        return loss

    def on_embeddings(network: Any, attack: Any, ids: Tensor, *rest: Tensor) -> Any:
        inputs = model.with_offsets(ids)
        return loss(network, attack, inputs, *rest, mask=_offsets_of_real_tokens(inputs))

    return on_embeddings


def evaluate(model: nn.Module, data: Any, attack: Perturbation, **settings: Any) -> Any:
    """Call the public `evaluate`, on a text classifier's embeddings or another model's inputs."""
    if not isinstance(model, TextClassifier):
        return evaluate_inputs(model, data, attack, **settings)

    def batches() -> Iterator[tuple[Tensor, Tensor]]:
        for ids, labels in [data] if isinstance(data, tuple) else data:
            size = max(1, EVALUATION_TOKENS // ids.shape[1])
            yield from zip(
                map(model.with_offsets, ids.split(size)), labels.split(size), strict=True
            )

    return evaluate_inputs(model, batches(), attack, mask=_offsets_of_real_tokens, **settings)


def _offsets_of_real_tokens(inputs: Tensor) -> Tensor:
    is_offset = torch.arange(inputs.shape[2], device=inputs.device) > 0
    return (inputs[..., :1] != PADDING) & is_offset
