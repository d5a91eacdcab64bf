"""Turns a user's data into batches: the attacked input, the targets, and how to call the model."""

from __future__ import annotations

import dataclasses
import inspect
import itertools
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from .._adversary.indexed import Indexed

BATCH_SIZE = 250
TARGET_KEYS = ("labels", "label", "targets", "target", "y")
INPUT_KEYS = ("inputs_embeds", "pixel_values", "inputs", "input", "images", "image", "x")


@dataclasses.dataclass(frozen=True)
class Fed:
    """One batch on the model's device. Indexing selects examples."""

    model: nn.Module
    inputs: Tensor
    targets: Tensor
    mask: Tensor | None = None  # with a row per example, or one for all
    keyword: str | None = None  # the attacked input's name, if the model takes it by name
    extras: tuple[Any, ...] = ()
    named: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def __call__(self, inputs: Tensor) -> Any:
        """Run the model on a copy of these inputs, which it may change in place."""
        if self.keyword is None:
            return self.model(inputs.clone(), *self.extras, **self.named)
        return self.model(**{self.keyword: inputs.clone()}, **self.named)

    def __getitem__(self, rows: Tensor) -> Fed:
        def part(value: Any) -> Any:
            whole = isinstance(value, Tensor) and value.shape[:1] == self.inputs.shape[:1]
            return value[rows] if whole else value

        return Fed(
            self.model,
            self.inputs[rows],
            self.targets[rows],
            part(self.mask),
            self.keyword,
            tuple(map(part, self.extras)),
            {key: part(v) for key, v in self.named.items()},
        )


class Feeder:
    """Reads tuples ``(inputs, targets, further inputs ...)`` and dicts."""

    def __init__(self, model: nn.Module) -> None:
        self.model = model
        like = next(itertools.chain(model.parameters(), model.buffers()), None)
        self._device = None if like is None else like.device
        parameters = inspect.signature(model.forward).parameters.values()
        self._parameters = {parameter.name: parameter for parameter in parameters}
        self._kinds = {parameter.kind for parameter in parameters}
        self._left_out: set[str] = set()

    def batches(self, data: Any) -> Iterator[Fed]:
        """Yield the batches that hold examples."""
        indexed = isinstance(data, Indexed) or isinstance(getattr(data, "dataset", 0), Indexed)
        for item in _in_batches(data):
            if isinstance(item, Mapping):
                fed = self._from_dict({k: self._moved(v) for k, v in item.items() if k != "index"})
            elif isinstance(item, (tuple, list)) and len(item) >= 2 + indexed:
                fed = self._from_tuple(*map(self._moved, item[:-1] if indexed else item))
            else:
                raise TypeError(
                    f"A batch must be (inputs, labels, ...) or a dict, got {type(item).__name__}."
                )
            if not all(isinstance(part, Tensor) for part in (fed.inputs, fed.targets)):
                raise TypeError("A batch's inputs and its labels must each be one tensor.")
            if not fed.inputs.is_floating_point():
                raise TypeError(
                    f"Inputs must be floating-point, got {fed.inputs.dtype}. Divide images by 255; "
                    "for tokens, pass their embeddings."
                )
            if len(fed.inputs):
                yield fed

    def _moved(self, value: Any) -> Any:
        # The copy also makes a tensor from inference mode fit for autograd.
        return value.detach().to(self._device, copy=True) if isinstance(value, Tensor) else value

    def _from_tuple(self, inputs: Tensor, targets: Tensor, *rest: Any) -> Fed:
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
                self._warn(f"entry {number + 2} of each batch")
        return Fed(self.model, inputs, targets, extras=tuple(passed))

    def _from_dict(self, item: dict[str, Any]) -> Fed:
        mask = None
        if "input_ids" in item and hasattr(self.model, "get_input_embeddings"):
            table: Any = self.model.get_input_embeddings()  # type: ignore[operator]
            item["inputs_embeds"] = table(item.pop("input_ids")).detach()
        if "inputs_embeds" in item and "attention_mask" in item:
            mask = item["attention_mask"].bool()[..., None]
        target = next((key for key in TARGET_KEYS if key in item), None)
        floats = [
            k
            for k, v in item.items()
            if k != target and torch.is_tensor(v) and v.is_floating_point()
        ]
        source = next(
            (key for key in INPUT_KEYS if key in item), floats[0] if len(floats) == 1 else None
        )
        if target is None or source is None:
            raise ValueError(
                f"A dict batch needs its labels under one of {TARGET_KEYS} and its input "
                f"under one of {INPUT_KEYS}; it has the keys {tuple(item)}."
            )
        inputs, targets = item.pop(source), item.pop(target)
        takes_any = inspect.Parameter.VAR_KEYWORD in self._kinds
        named = {}
        for key, value in item.items():
            if key in self._parameters or (takes_any and isinstance(value, Tensor)):
                named[key] = value
            elif isinstance(value, Tensor):
                self._warn(f"each batch's {key!r}")
        by_name = source in self._parameters or (takes_any and source in INPUT_KEYS[:2])
        return Fed(self.model, inputs, targets, mask, source if by_name else None, named=named)

    def _warn(self, what: str) -> None:
        if what not in self._left_out:
            self._left_out.add(what)
            warnings.warn(
                f"evaluate does not pass {what} to the model. If the model needs it, make it a "
                "required argument of `forward`, under the same name for a dict.",
                RuntimeWarning,
                stacklevel=2,
            )


def _in_batches(data: Any) -> Any:
    """Cut whole tensors or a dataset into batches; anything else is taken to yield batches."""
    if isinstance(data, Dataset):
        return DataLoader(data, BATCH_SIZE, generator=torch.Generator("cpu"))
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
