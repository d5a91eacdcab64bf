"""Turns a user's data into batches: the attacked tensor, the targets, and the call of the model."""

from __future__ import annotations

import functools
import inspect
import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, default_collate

from .._tensors import moved
from . import exported
from .buffers import Buffers
from .calls import BatchCall, Examples
from .exported import Arguments
from .indexed import Indexed
from .layers import embedding_tables
from .padding import MASKS, input_mask, token_mask
from .rows import on_device, take
from .texts import NumberedTexts, is_texts

BATCH_SIZE = 250
TARGET_KEYS = ("labels", "label", "targets", "target", "y")
SPAN_KEYS = ("start_positions", "end_positions")  # the targets of question answering
HUGGING_FACE_KEYS = ("inputs_embeds", "pixel_values", "input_values", "input_features")
PLAIN_KEYS = ("inputs", "input", "images", "image", "x")
INPUT_KEYS = (*HUGGING_FACE_KEYS, *PLAIN_KEYS, "input_ids")
TEXT_KEYS = ("text", "texts", "sentence", "sentences")
LOADER_HINT = "Pass a DataLoader whose collate_fn pads the examples and stacks them into tensors."


class _Item(NamedTuple):
    arguments: Arguments
    source: int | str  # which of them is the input
    targets: Tensor


def call_with(model: Any, arguments: Arguments) -> Any:
    """Call a model with arguments that are keyed by their position or their name."""
    positional = [arguments[key] for key in sorted(k for k in arguments if isinstance(k, int))]
    return model(*positional, **{k: v for k, v in arguments.items() if isinstance(k, str)})


class BatchAdapter:
    """Reads tuples ``(inputs, targets, further inputs ...)`` and dicts, and counts model calls."""

    def __init__(
        self,
        model: Any,
        at: nn.Module | None,
        discrete: bool = False,
        batch_size: int | None = None,
    ) -> None:
        """A `discrete` attack takes the inputs as they are: strings, token ids or any tensor."""
        self._batch_size = batch_size
        self.model, self.at, self._discrete = model, at, discrete
        self.calls = 0
        self.warnings: dict[str, None] = {}  # an ordered set
        like = next(itertools.chain(model.parameters(), model.buffers()), None)
        self._device = None if like is None else like.device
        self._is_split = len({weight.device for weight in model.parameters()}) > 1
        self._embeds = not discrete and hasattr(model, "get_input_embeddings")
        self._fixed_size = exported.fixed_batch_size(model)
        parameters = exported.forward_parameters(model)
        self._parameters = {parameter.name: parameter for parameter in parameters}
        self._kinds = {parameter.kind for parameter in parameters}
        generates = hasattr(model, "can_generate") and model.can_generate()  # in transformers
        self._is_seq2seq = generates and model.config.is_encoder_decoder
        self.predicts_next_token = generates and not self._is_seq2seq
        self._found, self._stateful = Buffers(), False  # whether calls change the buffers

    def call(self, arguments: Arguments, examples: int) -> Any:
        """Run the model on this many examples."""
        self.calls += examples
        if self._stateful:  # or a quantizer's ranges would follow the attack
            self._found.restore()
        run = functools.partial(call_with, self.model)
        if self._fixed_size is None or self._fixed_size == examples:
            output = run(arguments)
        else:
            output = exported.in_batches_of(self._fixed_size, run, arguments, examples)
        return on_device(output, self._device) if self._is_split else output

    def batches(self, data: Any) -> Iterator[Examples]:
        """Yield each batch that holds examples. The model must be in eval mode."""
        self._found, start = Buffers(self.model.modules()), 0
        for arguments, source, targets in self._items(data):
            rows = torch.arange(len(arguments[source]), device=targets.device)
            texts = NumberedTexts(targets.device) if is_texts(arguments[source]) else None
            if texts is not None and not self._discrete:
                raise TypeError(
                    "A Perturbation cannot move strings. Attack them with Edits, as in "
                    "Edits(edits.typos()), or pass token ids to attack their embeddings."
                )
            call = BatchCall(self.call, arguments, source, self._attacked_layers(source), texts)
            if not (self._discrete or call.inputs.is_floating_point()):
                raise TypeError(
                    f"Inputs must be floating-point, got {call.inputs.dtype}. Divide images by "
                    "255; for tokens, pass the embedding layer as `at`."
                )
            yield Examples(call, rows, call.inputs, targets, _padding_mask(call), start)
            start += len(rows)

    def clean_output(self, batch: Examples) -> Any:
        """Return the model's output on a whole batch. Call this before any part of it."""
        output = batch.call.clean_output()
        if batch.start == 0:
            self._stateful = self._found.changed()
        return output

    def _items(self, data: Any) -> Iterator[_Item]:
        indexed = isinstance(data, Indexed) or isinstance(getattr(data, "dataset", 0), Indexed)
        for given in _in_batches(data, self._batch_size or BATCH_SIZE):
            if isinstance(given, Mapping):
                item = self._from_dict({k: self._moved(given[k]) for k in given if k != "index"})
            elif isinstance(given, (tuple, list)) and len(given) >= 2 + indexed:
                item = self._from_tuple(*map(self._moved, given[:-1] if indexed else given))
            else:
                raise TypeError(
                    f"A batch must be (inputs, labels, ...) or a dict, got {type(given).__name__}."
                )
            inputs = item.arguments[item.source]
            if is_texts(inputs) and not torch.is_tensor(item.targets):
                item = item._replace(targets=self._moved(_as_labels(item.targets)))
            tensors = [item.targets] if is_texts(inputs) else [inputs, item.targets]
            if not all(torch.is_tensor(t) and t.ndim for t in tensors):
                raise TypeError(
                    "A batch's inputs must be one tensor or a list of strings, none of them "
                    f"missing, and its labels one tensor. {LOADER_HINT}"
                )
            if self._batch_size and len(inputs) > self._batch_size:
                for rows in torch.arange(len(inputs), device="cpu").split(self._batch_size):
                    arguments = take(item.arguments, rows, len(inputs))
                    yield _Item(arguments, item.source, take(item.targets, rows, len(inputs)))
            elif len(inputs):
                yield item

    def _moved(self, value: Any) -> Any:
        if is_texts(value):
            return list(value)
        # The copy also makes a tensor from inference mode fit for autograd.
        return (
            moved(value.detach(), self._device, copy=True) if isinstance(value, Tensor) else value
        )

    def _from_tuple(self, inputs: Tensor, targets: Tensor, *rest: Any) -> _Item:
        slots = [p for p in self._parameters.values() if p.kind <= p.POSITIONAL_OR_KEYWORD][1:]
        takes_any = inspect.Parameter.VAR_POSITIONAL in self._kinds
        passed: list[Any] = []
        for number, (extra, slot) in enumerate(zip(rest, slots + [None] * len(rest), strict=False)):
            required = slot is not None and slot.default is slot.empty
            optional = takes_any if slot is None else slot.default is None
            # An integer per example is most often the index of a training loader.
            like_index = isinstance(extra, Tensor) and extra.ndim == 1 and extra.dtype == torch.long
            if len(passed) == number and (required or (optional and not like_index)):
                passed.append(extra)
            elif isinstance(extra, Tensor) and (not like_index or (slot and optional)):
                self._warn_unused(f"entry {number + 2} of each batch")
        return _Item(dict(enumerate((inputs, *passed))), 0, targets)

    def _from_dict(self, item: dict[str, Any]) -> _Item:
        if all(torch.is_tensor(item.get(key)) for key in SPAN_KEYS):
            item["labels"] = torch.stack([item.pop(key).flatten() for key in SPAN_KEYS], 1)
        target = next((key for key in TARGET_KEYS if key in item), None)
        floats = [
            k
            for k, v in item.items()
            if k != target and torch.is_tensor(v) and v.is_floating_point()
        ]
        has_tokens = "input_ids" in item and self._embeds
        keys = [] if has_tokens else [*HUGGING_FACE_KEYS, *PLAIN_KEYS]
        if len(floats) == 1 and not has_tokens:
            keys += floats
        keys.append("input_ids")
        if self._discrete:
            keys += [*TEXT_KEYS, *(key for key in self._parameters if is_texts(item.get(key)))]
        source = next((key for key in keys if key in item), None)
        if target is None or source is None:
            raise ValueError(
                f"A dict batch needs its labels under one of {TARGET_KEYS} and its input "
                f"under one of {INPUT_KEYS}, or 'text' for Edits; it has the keys {tuple(item)}."
            )
        inputs, targets = item.pop(source), item.pop(target)
        takes_any = inspect.Parameter.VAR_KEYWORD in self._kinds
        standard = source in (*HUGGING_FACE_KEYS, "input_ids")
        slot = source if source in self._parameters or (takes_any and standard) else 0
        arguments: Arguments = {slot: inputs}
        for key, value in item.items():
            if key in self._parameters or (takes_any and isinstance(value, Tensor)):
                arguments[key] = value
            elif isinstance(value, Tensor):
                self._warn_unused(f"each batch's {key!r}")
        if self._is_seq2seq and "decoder_input_ids" not in arguments:
            arguments["labels"] = targets  # from which the model makes its decoder's inputs
        if has_tokens and slot == 0:  # the model takes embeddings only
            del arguments[slot]
            inputs = self.model.get_input_embeddings()(inputs).detach()
            slot = "inputs_embeds" if "inputs_embeds" in self._parameters else 0
            arguments[slot] = inputs
        return _Item(arguments, slot, targets)

    def _attacked_layers(self, source: int | str) -> list[nn.Module]:
        if self.at is not None:
            return [self.at]
        # The ids stay in the call, since models find their padding and positions by them.
        if source == "input_ids" and self._embeds:
            return embedding_tables(self.model)
        return []

    def _warn_unused(self, what: str) -> None:
        self.warnings[
            f"evaluate does not pass {what} to the model. If the model needs it, make it a "
            "required argument of `forward`, under the same name for a dict."
        ] = None


def _as_labels(labels: Any) -> Tensor:
    try:
        return torch.tensor(list(labels))
    except (TypeError, ValueError):
        raise TypeError(f"Labels must be class numbers, got {labels!r:.60}.") from None


def _padding_mask(call: BatchCall) -> Tensor | None:
    if call.layers:
        return token_mask(call.arguments.get("attention_mask"), call.inputs)
    return input_mask(call.arguments, str(call.source)) if call.source in MASKS else None


def _in_batches(data: Any, size: int) -> Any:
    """Cut whole tensors or a dataset into batches; anything else is taken to yield batches."""
    if isinstance(data, Dataset) or hasattr(data, "with_format"):  # the latter is Hugging Face's
        if isinstance(data, Mapping):
            raise TypeError(f"Pass one of the splits {list(data)}, or a DataLoader of it.")
        if hasattr(data, "with_format") and getattr(data, "format", {}).get("type") is None:
            data = data.with_format("torch")
        return DataLoader(data, size, collate_fn=_stacked, generator=torch.Generator("cpu"))
    keyed = isinstance(data, Mapping)
    first = data[0] if isinstance(data, (tuple, list)) and data else None
    if not (keyed or isinstance(first, Tensor) or is_texts(first)):
        return data
    columns = list(data.values() if keyed else data)
    if len({len(column) for column in columns}) > 1:
        lengths = " and ".join(str(len(column)) for column in columns)
        raise ValueError(
            f"The inputs and labels must be equally many, but there are {lengths}. If the examples "
            "share an argument, pass a list of batches that each hold it."
        )
    parts = (
        [column[start : start + size] for column in columns]
        for start in range(0, len(columns[0]), size)
    )
    return (dict(zip(data, part, strict=True)) for part in parts) if keyed else parts


def _stacked(examples: list[Any]) -> Any:
    try:
        return default_collate(examples)
    except (RuntimeError, TypeError) as error:
        raise ValueError(f"The dataset's examples do not stack ({error}). {LOADER_HINT}") from error
