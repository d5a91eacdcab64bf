"""Calls a model on some of a batch's examples, with a point in place of what is attacked."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._torch_internals import uncompiled
from .exported import Arguments
from .layers import on_output
from .outputs import find_logits
from .rows import joined, take, tensors_in
from .texts import NumberedTexts

# Outputs that differ by less than this share of the largest one are equal, up to the rounding of
# half precision or quantization.
TOLERANCE = 0.03


@dataclasses.dataclass(frozen=True)
class Examples:
    """Some of a batch's examples, on the model's device. Indexing selects among them."""

    call: BatchCall
    rows: Tensor  # of the whole batch
    inputs: Tensor  # what is attacked: an argument, a layer's output, or the numbers of strings
    targets: Tensor
    mask: Tensor | None = None  # with a row per example, or one for all
    start: int = 0  # the number of the data's examples before the whole batch

    @property
    def positions(self) -> Tensor:
        """The examples' row numbers in the data, in the order in which it was read."""
        return self.start + self.rows

    @property
    def arguments(self) -> Arguments:
        """The model's clean arguments, by position or by name."""
        return take(self.call.arguments, self.rows, len(self.call.inputs))

    def encode(self, examples: Sequence[Any]) -> Tensor:
        """Return strings, or tensors like one example's inputs, as a point."""
        texts = self.call.texts
        return torch.stack(list(examples)) if texts is None else texts.encode(examples)

    def decode(self, point: Tensor) -> Any:
        """Return a point as the model takes it: a tensor, or a list of strings."""
        return point if self.call.texts is None else self.call.texts.decode(point)

    def __len__(self) -> int:
        return len(self.rows)

    def __call__(self, point: Tensor) -> Any:
        """Run the model with a copy of `point`, which it may change, in place of the inputs."""
        return self.call(self.rows, point)

    def __getitem__(self, rows: Tensor) -> Examples:
        rows = rows.nonzero()[:, 0] if rows.dtype == torch.bool else rows
        return dataclasses.replace(
            self,
            rows=self.rows[rows],
            inputs=take(self.inputs, rows, len(self)),
            targets=self.targets[rows],
            mask=take(self.mask, rows, len(self)),
        )


class OnRows(nn.Module):
    """The logits as a function of what is attacked, for some of a batch's rows."""

    def __init__(self, model: nn.Module, run: Callable[[Any, Tensor], Any]) -> None:
        super().__init__()
        self.model, self.run = model, run

    def forward(self, attacked: Any, rows: Tensor) -> Tensor:
        return find_logits(self.run(attacked, rows))


class BatchCall:
    """The model as a function of one batch's attacked tensor.

    A part of the batch goes through the model alone, as long as that gives what the whole batch
    gives. Else it goes within the whole batch: a shared argument may look like one with a row for
    each example, an output's length may follow the longest example, or the examples may interact.
    """

    def __init__(
        self,
        run: Callable[[Arguments, int], Any],
        arguments: Arguments,
        source: int | str,
        layers: Sequence[nn.Module],
        texts: NumberedTexts | None = None,
    ) -> None:
        """The argument `source` is attacked; or the output of the first of `layers` to run."""
        self._run, self.arguments, self.source, self.layers = run, arguments, source, layers
        self.texts = texts
        if texts is not None:
            self.inputs = texts.encode(arguments[source])
        else:
            self.inputs = self._layer_output() if layers else arguments[source]
        self.divisible = True
        self._clean: list[Tensor] = []  # the tensors in the whole batch's clean output

    def __call__(self, rows: Tensor, point: Tensor) -> Any:
        count = len(self.inputs)
        if self.divisible:
            with contextlib.suppress(Exception):  # the whole batch raises a true error again
                arguments = take(self.arguments, rows, count)
                output = self._at(arguments, take(self.inputs, rows, count), point)
                if self._has_shapes(output, len(rows)):
                    return output
            self.divisible = False
        # A row that comes several times takes a call for each.
        turns = (rows[:, None] == rows).tril(-1).sum(1)
        outputs = []
        for turn in range(int(turns.max()) + 1):
            whole = self.inputs.index_put((rows[turns == turn],), point[turns == turn])
            outputs.append(self._at(self.arguments, self.inputs, whole))
        return take(joined(outputs), turns * count + rows, len(outputs) * count)

    def clean_output(self) -> Any:
        """Run the model on the whole batch, whose output its parts are then held against."""
        if len(self.inputs) > 1:
            return self._note_clean()
        with contextlib.suppress(Exception):  # a true error comes again below
            output = self._note_clean()
            if any(map(self._per_example, self._clean)):
                return output
        # A bare `squeeze()` drops the dimension of a single example, so that goes in twice.
        twice = torch.zeros(2, dtype=torch.long, device="cpu")
        self.arguments, self.inputs = take(self.arguments, twice, 1), take(self.inputs, twice, 1)
        return take(self._note_clean(), twice[:1], 2)

    def check_division(self, row: Tensor) -> None:
        """Compare a deterministic model's output for one row alone with its clean one."""
        with torch.no_grad():
            alone = self(row, take(self.inputs, row, len(self.inputs)))
        wanted = [take(tensor, row, len(self.inputs)) for tensor in self._clean]
        self.divisible = self.divisible and self.agree(alone, wanted, 0 * row)

    def agree(self, first: Any, second: Any, rows: Tensor) -> bool:
        """Say whether two outputs are equal in these rows."""
        for clean, one, other in zip(self._clean, *map(tensors_in, (first, second)), strict=True):
            if self._per_example(clean) and clean.is_floating_point() and clean.numel():
                scale = clean.nan_to_num(0, 0, 0).abs().max()
                if (one[rows] - other[rows]).nan_to_num(0, 0, 0).abs().max() > TOLERANCE * scale:
                    return False
        return True

    def _note_clean(self) -> Any:
        with torch.no_grad():
            output = self._at(self.arguments, self.inputs, self.inputs)
        self._clean = list(tensors_in(output))
        return output

    def _per_example(self, tensor: Tensor) -> bool:
        return tensor.shape[:1] == (len(self.inputs),)

    def _has_shapes(self, output: Any, count: int) -> bool:
        return all(
            found.shape == (count, *clean.shape[1:])
            for found, clean in zip(tensors_in(output), self._clean, strict=True)
            if self._per_example(clean)
        )

    def _at(self, arguments: Arguments, inputs: Tensor, point: Tensor) -> Any:
        if not self.layers:
            given = point.clone() if self.texts is None else self.texts.decode(point)
            return self._run(arguments | {self.source: given}, len(point))
        # The difference is zero, unless the layers below are random.
        return self._hooked(
            arguments, lambda own: point.view(own.shape) + (own - inputs.view(own.shape))
        )

    def _hooked(self, arguments: Arguments, change: Callable[[Tensor], Tensor]) -> Any:
        pending, source = [change], arguments[self.source]

        def change_first(output: Tensor, _: Any) -> Tensor | None:
            # A decoder looks its tokens up in the encoder's table.
            return pending.pop()(output) if pending else None

        with uncompiled(), contextlib.ExitStack() as stack:
            for layer in self.layers:
                stack.enter_context(on_output(layer, change_first))
            output = self._run(arguments | {self.source: source.clone()}, len(source))
        if pending:
            raise ValueError(
                f"The model never called the {type(self.layers[0]).__name__} whose output is to be "
                "attacked. Pass a module that it calls as `at`."
            )
        return output

    def _layer_output(self) -> Tensor:
        seen: list[Tensor] = []

        def note(output: Tensor) -> Tensor:
            seen.append(output.clone(memory_format=torch.contiguous_format))
            return output

        with torch.no_grad():
            self._hooked(self.arguments, note)
        (clean,), shape = seen, self.arguments[self.source].shape
        if len(shape) > 2 and shape[1] > 1 and clean.shape[:1] == (shape[0] * shape[1],):
            clean = clean.unflatten(0, shape[:2])  # multiple choice runs each choice as a row
        if clean.shape[:1] != shape[:1]:
            raise ValueError(
                f"The attacked layer's output has shape {tuple(clean.shape)}, but needs a row for "
                f"each of the {shape[0]} examples. Choose a layer that puts the batch first."
            )
        return clean
