"""The affine operations of a captured network. Each acts on batches of any size."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn import grad

FEW_CHANNELS = 5  # below this, a CPU transposes a convolution quicker as a matrix product


class Value(NamedTuple):
    """A tensor that depends on the inputs: its operation's position, and one example's shape."""

    node: int
    shape: torch.Size


class Affine:
    """A linear map of its inputs, plus a bias. The base's own coefficients are not negative."""

    entrywise = False  # whether each input entry goes to one output entry of its own

    def __init__(
        self,
        inputs: Sequence[Value],
        function: Callable[..., Tensor],
        terms: int,
        bias: Tensor | None = None,
    ) -> None:
        """`terms` is the length of the longest sum in it: zero if it only moves entries."""
        self.inputs, self.function, self.terms, self.bias = inputs, function, terms, bias

    def __call__(self, *values: Tensor) -> Tensor:
        result = self.linear(*values)
        return result if self.bias is None else result + self.bias

    def linear(self, *values: Tensor) -> Tensor:
        """Apply the map without its bias."""
        return self.function(*values)

    def absolute(self, *values: Tensor) -> Tensor:
        """Apply the map with the absolute values of its coefficients."""
        return self.function(*values)

    def transposed(self, rows: Tensor) -> Sequence[Tensor]:
        """Apply the transposed map: return a batch for each input."""
        zeros = [rows.new_zeros(len(rows), *value.shape).requires_grad_() for value in self.inputs]
        with torch.enable_grad():
            return torch.autograd.grad(
                self.linear(*zeros), zeros, rows, create_graph=rows.requires_grad
            )


class Reshape(Affine):
    """Gives each example another shape."""

    entrywise = True

    def __init__(self, value: Value, shape: Sequence[int]) -> None:
        super().__init__([value], lambda batch: batch.reshape(len(batch), *shape), 0)

    def transposed(self, rows: Tensor) -> Sequence[Tensor]:
        return [rows.reshape(len(rows), *self.inputs[0].shape)]


class Weighted(Affine):
    """A map of one input that is linear in its weight too, so that the weight can be replaced."""

    def __init__(
        self,
        value: Value,
        function: Callable[[Tensor, Tensor], Tensor],
        weight: Tensor,
        bias: Tensor | None,
        terms: int,
    ) -> None:
        super().__init__([value], function, terms, bias)
        self.weight = weight

    def linear(self, *values: Tensor) -> Tensor:
        return self.function(*values, self.weight)

    def absolute(self, *values: Tensor) -> Tensor:
        return self.function(*values, self.weight.abs())

    def squared(self, value: Tensor) -> Tensor:
        """Apply the map with the squares of its coefficients."""
        return self.function(value, self.weight.square())


class Scale(Weighted):
    """Multiplies and shifts each entry."""

    entrywise = True

    def __init__(self, value: Value, weight: Tensor, bias: Tensor | None) -> None:
        super().__init__(value, torch.mul, weight, bias, 1)

    def transposed(self, rows: Tensor) -> Sequence[Tensor]:
        return [rows * self.weight]


class Linear(Weighted):
    """A linear layer on the last dimension."""

    def __init__(self, value: Value, weight: Tensor, bias: Tensor | None) -> None:
        super().__init__(value, F.linear, weight, bias, weight.shape[1])

    def transposed(self, rows: Tensor) -> Sequence[Tensor]:
        return [rows @ self.weight]


class Convolution(Weighted):
    """A convolution in one, two or three dimensions, with zero padding."""

    def __init__(self, value: Value, weight: Tensor, bias: Tensor | None, *settings: Any) -> None:
        """`settings` are the stride, the padding, the dilation and the groups."""
        dims = weight.ndim - 2
        convolve = (F.conv1d, F.conv2d, F.conv3d)[dims - 1]

        def function(batch: Tensor, own: Tensor) -> Tensor:
            return convolve(batch, own, None, *settings)

        bias = None if bias is None else bias.view(-1, *[1] * dims)
        super().__init__(value, function, weight, bias, weight[0].numel())
        self.settings = settings

    def transposed(self, rows: Tensor) -> Sequence[Tensor]:
        if isinstance(self.settings[1], str):  # "same" may pad one side more than the other
            return super().transposed(rows)
        stride, padding, dilation, groups = self.settings
        if rows.is_cpu and rows.ndim == 4 and groups == 1 and self.weight.shape[1] < FEW_CHANNELS:
            patches = self.weight.flatten(1).T @ rows.flatten(2)
            size, kernel = self.inputs[0].shape[1:], self.weight.shape[2:]
            return [F.fold(patches, size, kernel, dilation, padding, stride)]
        transpose = (grad.conv1d_input, grad.conv2d_input, grad.conv3d_input)[self.weight.ndim - 3]
        shape = (len(rows), *self.inputs[0].shape)
        return [transpose(shape, self.weight, rows, *self.settings)]


class Sum(Affine):
    """The sum of two tensors of one shape, as in a residual block."""

    def __init__(self, first: Value, second: Value) -> None:
        super().__init__([first, second], torch.add, 2)

    def transposed(self, rows: Tensor) -> Sequence[Tensor]:
        return [rows, rows]
