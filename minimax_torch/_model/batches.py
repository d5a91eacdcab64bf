"""Turns a user's data into batches: the attacked tensor, the targets, and the call of the model."""

from __future__ import annotations

import contextlib
import dataclasses
import inspect
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, default_collate

from .._torch_internals import uncompiled
from . import exported
from .indexed import Indexed
from .outputs import first_of, with_first

BATCH_SIZE = 250
TARGET_KEYS = ("labels", "label", "targets", "target", "y")
SPAN_KEYS = ("start_positions", "end_positions")  # the targets of question answering
HUGGING_FACE_KEYS = ("inputs_embeds", "pixel_values", "input_values", "input_features")
INPUT_KEYS = (*HUGGING_FACE_KEYS, "inputs", "input", "images", "image", "x", "input_ids")
LOADER_HINT = "Pass a DataLoader whose collate_fn pads the examples and stacks them into tensors."


@dataclasses.dataclass(frozen=True)
class Examples:
    """One batch on the model's device. Indexing selects examples."""

    adapter: BatchAdapter
    inputs: Tensor  # what is attacked: an argument of the model, or the output of a layer
    targets: Tensor
    arguments: dict[int | str, Any]  # of the model, by position or by name
    source: int | str  # which of them is the input
    layers: Sequence[nn.Module] = ()  # if any, the output of the first one to run is attacked
    mask: Tensor | None = None  # with a row per example, or one for all

    def __len__(self) -> int:
        return len(self.inputs)

    def __call__(self, point: Tensor) -> Any:
        """Run the model with a copy of `point`, which it may change, in place of the inputs."""
        if not self.layers:
            return self.adapter.call(self.arguments | {self.source: point.clone()}, len(point))
        # The difference is zero, unless the layers below are random.
        return self.hooked(lambda own: point.view(own.shape) + (own - self.inputs.view(own.shape)))

    def __getitem__(self, rows: Tensor) -> Examples:
        def part(value: Any) -> Any:
            per_example = isinstance(value, Tensor) and value.shape[:1] == self.inputs.shape[:1]
            return value[rows] if per_example else value

        return dataclasses.replace(
            self,
            inputs=self.inputs[rows],
            targets=self.targets[rows],
            arguments={key: part(value) for key, value in self.arguments.items()},
            mask=part(self.mask),
        )

    def hooked(self, change: Callable[[Tensor], Tensor]) -> Any:
        """Run the model, and pass the attacked layer's first output through `change`."""
        pending = [change]

        def hook(module: nn.Module, arguments: Any, output: Any) -> Any:
            if not pending:  # a decoder looks its tokens up in the encoder's table
                return None
            first = first_of(output)
            if not isinstance(first, Tensor) or not first.is_floating_point():
                raise TypeError(
                    "`at` must return a floating-point tensor, or a tuple that starts with one, "
                    f"but returned {getattr(first, 'dtype', type(first).__name__)}."
                )
            return with_first(output, pending.pop()(first))

        with contextlib.ExitStack() as stack:
            stack.enter_context(uncompiled())  # a compiled graph would skip the hooks
            for layer in self.layers:
                stack.enter_context(layer.register_forward_hook(hook))
            source = {self.source: self.arguments[self.source].clone()}
            output = self.adapter.call(self.arguments | source, len(self))
        if pending:
            raise ValueError(
                f"The model never called the {type(self.layers[0]).__name__} whose output is to be "
                "attacked. Pass a module that it calls as `at`."
            )
        return output


class BatchAdapter:
    """Reads tuples ``(inputs, targets, further inputs ...)`` and dicts, and counts model calls."""

    def __init__(self, model: Any, at: nn.Module | None) -> None:
        self.model, self.at = model, at
        self.calls = 0
        self.warnings: dict[str, None] = {}  # an ordered set
        like = next(itertools.chain(model.parameters(), model.buffers()), None)
        self._device = None if like is None else like.device
        self._fixed_size = exported.fixed_batch_size(model)
        parameters = exported.forward_parameters(model)
        self._parameters = {parameter.name: parameter for parameter in parameters}
        self._kinds = {parameter.kind for parameter in parameters}
        generates = hasattr(model, "can_generate") and model.can_generate()  # in transformers
        self._is_seq2seq = generates and model.config.is_encoder_decoder
        self.predicts_next_token = generates and not self._is_seq2seq

    def call(self, arguments: dict[int | str, Any], examples: int) -> Any:
        """Run the model on this many examples."""
        self.calls += examples
        if self._fixed_size is None or self._fixed_size == examples:
            return self._call(arguments)
        return exported.in_batches_of(self._fixed_size, self._call, arguments, examples)

    def _call(self, arguments: exported.Arguments) -> Any:
        positional = [arguments[key] for key in sorted(k for k in arguments if isinstance(k, int))]
        return self.model(*positional, **{k: v for k, v in arguments.items() if isinstance(k, str)})

    def batches(self, data: Any) -> Iterator[Examples]:
        """Yield the batches that hold examples."""
        indexed = isinstance(data, Indexed) or isinstance(getattr(data, "dataset", 0), Indexed)
        for item in _in_batches(data):
            if isinstance(item, Mapping):
                batch = self._from_dict({k: self._moved(item[k]) for k in item if k != "index"})
            elif isinstance(item, (tuple, list)) and len(item) >= 2 + indexed:
                batch = self._from_tuple(*map(self._moved, item[:-1] if indexed else item))
            else:
                raise TypeError(
                    f"A batch must be (inputs, labels, ...) or a dict, got {type(item).__name__}."
                )
            if not all(torch.is_tensor(t) and t.ndim for t in (batch.inputs, batch.targets)):
                raise TypeError(
                    f"A batch's inputs and its labels must each be one tensor. {LOADER_HINT}"
                )
            if not len(batch):
                continue
            if layers := self._attacked_layers(batch):
                batch = _at_layers(dataclasses.replace(batch, layers=layers))
            if not batch.inputs.is_floating_point():
                raise TypeError(
                    f"Inputs must be floating-point, got {batch.inputs.dtype}. Divide images by "
                    "255; for tokens, pass the embedding layer as `at`."
                )
            yield dataclasses.replace(batch, mask=_padding_mask(batch))

    def _moved(self, value: Any) -> Any:
        # The copy also makes a tensor from inference mode fit for autograd.
        return value.detach().to(self._device, copy=True) if isinstance(value, Tensor) else value

    def _from_tuple(self, inputs: Tensor, targets: Tensor, *rest: Any) -> Examples:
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
        return Examples(self, inputs, targets, dict(enumerate((inputs, *passed))), 0)

    def _from_dict(self, item: dict[str, Any]) -> Examples:
        if all(torch.is_tensor(item.get(key)) for key in SPAN_KEYS):
            item["labels"] = torch.stack([item.pop(key).flatten() for key in SPAN_KEYS], 1)
        target = next((key for key in TARGET_KEYS if key in item), None)
        floats = [
            k
            for k, v in item.items()
            if k != target and torch.is_tensor(v) and v.is_floating_point()
        ]
        has_tokens = "input_ids" in item and hasattr(self.model, "get_input_embeddings")
        keys = ("input_ids",) if has_tokens else (*INPUT_KEYS[:-1], *floats[: len(floats) == 1])
        source = next((key for key in (*keys, "input_ids") if key in item), None)
        if target is None or source is None:
            raise ValueError(
                f"A dict batch needs its labels under one of {TARGET_KEYS} and its input "
                f"under one of {INPUT_KEYS}; it has the keys {tuple(item)}."
            )
        inputs, targets = item.pop(source), item.pop(target)
        takes_any = inspect.Parameter.VAR_KEYWORD in self._kinds
        standard = source in (*HUGGING_FACE_KEYS, "input_ids")
        slot = source if source in self._parameters or (takes_any and standard) else 0
        arguments: dict[int | str, Any] = {slot: inputs}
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
        return Examples(self, inputs, targets, arguments, slot)

    def _attacked_layers(self, batch: Examples) -> list[nn.Module]:
        if self.at is not None:
            return [self.at]
        if batch.source != "input_ids" or not hasattr(self.model, "get_input_embeddings"):
            return []
        # The ids stay in the call, since models find their padding and positions by them. An
        # encoder may hold its own module around the shared weight.
        table = self.model.get_input_embeddings()
        twins = [module for module in self.model.modules() if isinstance(module, nn.Embedding)]
        return [table, *(twin for twin in twins if twin.weight is getattr(table, "weight", None))]

    def _warn_unused(self, what: str) -> None:
        self.warnings[
            f"evaluate does not pass {what} to the model. If the model needs it, make it a "
            "required argument of `forward`, under the same name for a dict."
        ] = None


def _at_layers(batch: Examples) -> Examples:
    """Return the batch with its layer's clean output as the attacked tensor."""
    seen: list[Tensor] = []

    def note(output: Tensor) -> Tensor:
        seen.append(output.clone(memory_format=torch.contiguous_format))
        return output

    with torch.no_grad():
        batch.hooked(note)
    (clean,), leading = seen, batch.inputs.shape[:2]
    if batch.inputs.ndim > 2 and clean.shape[:1] == (leading.numel(),):  # as in multiple choice
        clean = clean.unflatten(0, leading) if leading[1] > 1 else clean
    if clean.shape[:1] != leading[:1]:
        raise ValueError(
            f"The attacked layer's output has shape {tuple(clean.shape)}, but needs a row for each "
            f"of the {len(batch)} examples. Choose a layer that puts the batch first."
        )
    return dataclasses.replace(batch, inputs=clean)


def _padding_mask(batch: Examples) -> Tensor | None:
    """Return which entries of the attacked tensor are not padding, if the batch tells."""
    shape, pixels = batch.inputs.shape, batch.source == "pixel_values"
    mask = batch.arguments.get("pixel_mask" if pixels else "attention_mask")
    if not isinstance(mask, Tensor):
        return None
    if batch.layers or batch.source == "inputs_embeds":
        forms = [mask[..., None]]
    elif batch.source in HUGGING_FACE_KEYS:  # a waveform; channels or mel bins first; frames first
        forms = [mask, mask[:, None], mask[..., None]]
    else:
        return None
    for form in forms:
        if form.ndim == len(shape) and all(
            a in (1, b) for a, b in zip(form.shape, shape, strict=True)
        ):
            return form.bool()
    return None


def _in_batches(data: Any) -> Any:
    """Cut whole tensors or a dataset into batches; anything else is taken to yield batches."""
    if isinstance(data, Dataset) or hasattr(data, "with_format"):  # the latter is Hugging Face's
        if isinstance(data, Mapping):
            raise TypeError(f"Pass one of the splits {list(data)}, or a DataLoader of it.")
        if hasattr(data, "with_format") and getattr(data, "format", {}).get("type") is None:
            data = data.with_format("torch")
        return DataLoader(data, BATCH_SIZE, collate_fn=_stacked, generator=torch.Generator("cpu"))
    keyed = isinstance(data, Mapping)
    if not keyed and not (isinstance(data, (tuple, list)) and data and isinstance(data[0], Tensor)):
        return data
    columns = list(data.values() if keyed else data)
    if len({len(column) for column in columns}) > 1:
        lengths = " and ".join(str(len(column)) for column in columns)
        raise ValueError(f"The inputs and labels must be equally many, but there are {lengths}.")
    parts = (
        [column[start : start + BATCH_SIZE] for column in columns]
        for start in range(0, len(columns[0]), BATCH_SIZE)
    )
    return (dict(zip(data, part, strict=True)) for part in parts) if keyed else parts


def _stacked(examples: list[Any]) -> Any:
    try:
        return default_collate(examples)
    except (RuntimeError, TypeError) as error:
        raise ValueError(f"The dataset's examples do not stack ({error}). {LOADER_HINT}") from error
