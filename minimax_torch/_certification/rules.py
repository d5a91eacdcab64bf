"""The rules that turn torch's operators into a network's operations.

A rule takes a `Site` and the operator's arguments, in which a `Value` stands for each tensor that
depends on the inputs. To support another operator, write its rule and list it in `RULES`.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import torch
from torch import Tensor

from .affine import Affine, Convolution, Linear, Reshape, Scale, Sum, Value
from .network import Network, NotCertifiable, Operation
from .nonlinear import Maximum, ReLU, Sigmoid, Tanh


@dataclass
class Site:
    """One call of an operator in the captured graph."""

    network: Network
    node: torch.fx.Node
    batch_size: int  # that the graph was captured with
    like: Tensor  # of the inputs' dtype and device
    statistics: Callable[[Value], Tensor] | None = None  # gives a training BatchNorm its batch

    @property
    def shape(self) -> torch.Size:
        """The shape of one example's (first) result."""
        result = self.node.meta["val"]
        result = result[0] if isinstance(result, (tuple, list)) else result
        if result.shape[:1] != (self.batch_size,):
            self.refuse("as it does not keep the examples along the first dimension")
        if result.dtype != self.like.dtype:
            self.refuse(f"as it gives {result.dtype} for inputs of {self.like.dtype}")
        return result.shape[1:]

    def add(self, operation: Operation) -> Value:
        """Append the operation that gives the operator's result."""
        return self.network.add(operation, self.shape)

    def constant(self, argument: Any) -> Any:
        """Return an argument that must not depend on the inputs."""
        if isinstance(argument, Value):
            self.refuse("of two tensors that both depend on the inputs")
        return argument

    def operand(self, argument: Any) -> Tensor:
        """Return a constant as a tensor that broadcasts against a batch of any size."""
        if not isinstance(self.constant(argument), Tensor):
            return self.like.new_full((), argument)
        if argument.ndim > len(self.shape) and len(argument) > 1:
            if not (argument == argument[:1]).all():
                self.refuse("with a constant that differs between the batch's rows")
            argument = argument[:1]
        return argument.to(self.like)

    def broadcast(self, value: Value) -> Value:
        """Give a value the result's shape."""
        shape = self.shape
        if value.shape == shape:
            return value
        if len(value.shape) != len(shape):
            self.refuse("as it mixes the examples")
        return self.add(Affine([value], lambda batch: batch.expand(len(batch), *shape), 0))

    def refuse(self, reason: str = "") -> NoReturn:
        """Raise the error that names the operator and its module."""
        path, _ = [("", None), *self.node.meta.get("nn_module_stack", {}).values()][-1]
        path = path.partition(".")[2]  # without the wrapper that was captured
        words = [f"`{operator_name(self.node)}`", f"in `{path}`" if path else "", reason]
        raise NotCertifiable(
            f"There are no bounds for the operation {' '.join(filter(None, words))}. Replace it, "
            "or certify Smoothed(model, sigma) under L2, which takes any model."
        )


def operator_name(node: torch.fx.Node) -> str:
    """Return a name such as "conv2d", without the namespace and the overload."""
    return getattr(node.target, "__name__", str(node.target)).split(".")[0]


def _identity(site: Site, value: Value, *_: Any, **__: Any) -> Value:
    return site.broadcast(value)


def _reshape(site: Site, value: Value, *_: Any) -> Value:
    return site.add(Reshape(value, site.shape))


def _dropout(site: Site, value: Value, rate: float, train: bool) -> Value:
    if train and rate:
        site.refuse("that stays on in eval mode")
    return value


def _scaled(site: Site, value: Value, weight: Any, bias: Any = None) -> Value:
    bias = None if bias is None else site.operand(bias)
    return site.add(Scale(site.broadcast(value), site.operand(weight), bias))


def _add(site: Site, first: Any, second: Any, alpha: float = 1) -> Value:
    if not isinstance(second, Value):
        return _scaled(site, first, 1, second * alpha)
    if not isinstance(first, Value):
        return _scaled(site, second, alpha, first)
    second = site.broadcast(second) if alpha == 1 else _scaled(site, second, alpha)
    return site.add(Sum(site.broadcast(first), second))


def _mul(site: Site, first: Any, second: Any) -> Value:
    if isinstance(first, Value):
        return _scaled(site, first, second)
    return _scaled(site, second, first)


def _div(site: Site, first: Any, second: Any, rounding_mode: str | None = None) -> Value:
    if rounding_mode or isinstance(second, Value):
        site.refuse("with rounding, or by a tensor that depends on the inputs")
    return _scaled(site, first, 1 / site.operand(second))


def _linear(site: Site, value: Value, weight: Any, bias: Any = None) -> Value:
    weight, bias = site.constant(weight), site.constant(bias)
    if not value.shape:
        site.refuse("as it mixes the examples")
    if weight.ndim == 1:
        column = site.network.add(Linear(value, weight[None], bias), (*site.shape, 1))
        return _reshape(site, column)
    return site.add(Linear(value, weight, bias))


def _matmul(site: Site, value: Value, matrix: Any) -> Value:
    if site.constant(matrix).ndim > 2:
        site.refuse("with several matrices")
    return _linear(site, value, matrix.t())


def _convolution(
    site: Site,
    value: Value,
    weight: Any,
    bias: Any = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> Value:
    weight, bias = site.constant(weight), site.constant(bias)
    if len(value.shape) != weight.ndim - 1:
        site.refuse("as it mixes the examples")
    # A list of one number stands for that number in each dimension.
    sizes = [
        s[0] if isinstance(s, list) and len(s) == 1 else s for s in (stride, padding, dilation)
    ]
    return site.add(Convolution(value, weight, bias, *sizes, groups))


def _batch_norm(
    site: Site, value: Value, weight: Any, bias: Any, mean: Any, variance: Any, _: float, eps: float
) -> tuple[Value, None, None]:
    if site.statistics is not None:
        batch = site.statistics(value).to(site.like.dtype)
        variance, mean = torch.var_mean(batch, [0, *range(2, batch.ndim)], correction=0)
    scale = (site.constant(variance) + eps).rsqrt()
    if site.constant(weight) is not None:
        scale = scale * weight
    shift = -site.constant(mean) * scale
    if site.constant(bias) is not None:
        shift = shift + bias
    by_channel = (-1, *[1] * (len(value.shape) - 1))
    return site.add(Scale(value, scale.view(by_channel), shift.view(by_channel))), None, None


def _leaky_relu(site: Site, value: Value, leak: float = 0.01) -> Value:
    if not 0 <= leak <= 1:
        site.refuse("with a slope outside [0, 1]")
    return site.add(ReLU(value, leak))


def _clamp(site: Site, value: Value, min: Any = None, max: Any = None) -> Value:
    if min is not None:
        value = _add(site, site.add(ReLU(_add(site, value, min, -1))), min)
    if max is not None:
        value = _add(site, max, site.add(ReLU(_add(site, max, value, -1))), -1)
    return value


def _map(site: Site, values: Sequence[Value], function: Callable[..., Tensor], terms: int) -> Value:
    """Add a linear map without negative coefficients, which must treat each example alone."""
    size = site.batch_size + 1
    try:
        found = function(*(site.like.new_zeros(size, *value.shape) for value in values)).shape
    except RuntimeError:
        found = None
    if found != (size, *site.shape):
        site.refuse("as it mixes the examples")
    return site.add(Affine(values, function, terms))


def _bound_operator(site: Site, args: Any, kwargs: Any) -> Callable[[Tensor], Tensor]:
    operator: Any = site.node.target
    for argument in (*args, *kwargs.values()):
        site.constant(argument)
    return lambda batch: operator(batch, *args, **kwargs)


def _moves(site: Site, value: Value, *args: Any, **kwargs: Any) -> Value:
    return _map(site, [value], _bound_operator(site, args, kwargs), 0)


def _sums(site: Site, value: Value, *args: Any, **kwargs: Any) -> Value:
    return _map(site, [value], _bound_operator(site, args, kwargs), value.shape.numel())


def _index(site: Site, value: Value, indices: Sequence[Any]) -> Value:
    if indices[0] is not None:
        site.refuse("as it mixes the examples")
    return _moves(site, value, [site.constant(index) for index in indices])


def _pad(site: Site, value: Value, widths: Any, mode: str = "constant", fill: Any = None) -> Value:
    if len(widths) > 2 * len(value.shape):
        site.refuse("as it mixes the examples")
    padded = _moves(site, value, widths, mode)
    if not fill:
        return padded
    zeros = site.like.new_zeros(1, *value.shape)
    return _scaled(site, padded, 1, torch.nn.functional.pad(zeros, widths, mode, fill))


def _split(site: Site, value: Value, _: Any, dim: int = 0) -> list[Value]:
    dim, parts, start = dim % (1 + len(value.shape)), [], 0
    if dim == 0:
        site.refuse("as it mixes the examples")
    for part in site.node.meta["val"]:
        narrow = functools.partial(torch.narrow, dim=dim, start=start, length=part.shape[dim])
        parts.append(site.network.add(Affine([value], narrow, 0), part.shape[1:]))
        start += part.shape[dim]
    return parts


def _cat(site: Site, values: Sequence[Any], dim: int = 0) -> Value:
    if not all(isinstance(value, Value) for value in values):
        site.refuse("with a constant")
    operator: Any = site.node.target
    return _map(site, values, lambda *batches: operator(batches, dim), 0)


def _maximum(site: Site, value: Value, windows: Sequence[Sequence[range]]) -> tuple[Value, None]:
    """Add the maximum over windows: for each of the last dimensions, a range per output entry."""
    if len(windows) > len(value.shape):
        site.refuse("as it mixes the examples")
    sizes = value.shape[-len(windows) :]
    index = torch.zeros(1, 1, dtype=torch.long, device=site.like.device)  # (outputs, window)
    real = index == 0
    for size, ranges in zip(sizes, windows, strict=True):
        width = max(map(len, ranges))
        own = index.new_tensor([[*window, *[-1] * (width - len(window))] for window in ranges])
        inside = (own >= 0) & (own < size)
        index = index[:, None, :, None] * size + own.clamp(0, size - 1)[:, None]
        real = real[:, None, :, None] & inside[:, None]
        index, real = index.flatten(2).flatten(0, 1), real.flatten(2).flatten(0, 1)

    def gather(batch: Tensor) -> Tensor:
        rows = batch.flatten(-len(windows)).index_select(-1, index.flatten())
        return rows.unflatten(-1, index.shape)

    shape = (*value.shape[: -len(windows)], *index.shape)
    gathered = site.network.add(Affine([value], gather, 0), shape)
    return _reshape(site, site.network.add(Maximum(gathered, real), shape[:-1])), None


def _max_pool(
    dims: int,
    site: Site,
    value: Value,
    kernel: Sequence[int],
    stride: Sequence[int] = (),
    padding: Sequence[int] = (0,),
    dilation: Sequence[int] = (1,),
    ceil_mode: bool = False,  # which the result's shape shows
) -> Value:
    windows = []
    for dim, count in enumerate(site.shape[-dims:]):
        settings = (kernel, stride or kernel, padding, dilation)
        size, step, pad, gap = (setting[dim % len(setting)] for setting in settings)
        starts = range(-pad, count * step - pad, step)
        windows.append([range(start, start + size * gap, gap) for start in starts])
    return _maximum(site, value, windows)[0]


def _adaptive_max_pool(site: Site, value: Value, counts: Sequence[int]) -> tuple[Value, None]:
    windows = [
        [range(n * size // count, math.ceil((n + 1) * size / count)) for n in range(count)]
        for size, count in zip(value.shape[-len(counts) :], counts, strict=True)
    ]
    return _maximum(site, value, windows)


def _amax(site: Site, value: Value, dims: Any = (), keepdim: bool = False) -> Value:
    ndim = 1 + len(value.shape)
    dims = {dim % ndim for dim in ([dims] if isinstance(dims, int) else dims)}
    if not dims or 0 in dims:
        site.refuse("as it mixes the examples")
    windows = [
        [range(size)] if dim in dims else [range(n, n + 1) for n in range(size)]
        for dim, size in enumerate(value.shape, 1)
    ]
    return _maximum(site, value, windows[min(dims) - 1 :])[0]


def _max(site: Site, value: Any, dim: Any = (), keepdim: bool = False) -> tuple[Value, None]:
    if not isinstance(dim, int):
        site.refuse("without a dimension")
    return _amax(site, value, dim), None


RESHAPES = (
    *("view", "_unsafe_view", "reshape", "flatten", "unflatten", "view_as", "reshape_as"),
    *("squeeze", "unsqueeze"),
)
COPIES = ("clone", "contiguous", "alias", "detach", "to", "_to_copy", "expand", "type_as")
ARITHMETIC = ("add", "sub", "rsub", "mul", "div")  # whose first argument may be a constant
RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(RESHAPES, _reshape),
    **dict.fromkeys(COPIES, _identity),
    **dict.fromkeys(("permute", "transpose", "slice", "select", "narrow"), _moves),
    **dict.fromkeys(("dropout", "feature_dropout", "alpha_dropout"), _dropout),
    **dict.fromkeys(("cat", "concat", "stack"), _cat),
    **dict.fromkeys(("split", "split_with_sizes"), _split),
    **dict.fromkeys(("mean", "sum"), _sums),
    **dict.fromkeys(("matmul", "mm"), _matmul),
    **{f"conv{dims}d": _convolution for dims in (1, 2, 3)},
    **{f"avg_pool{dims}d": _sums for dims in (1, 2, 3)},
    **{f"adaptive_avg_pool{dims}d": _sums for dims in (1, 2, 3)},
    **{f"max_pool{dims}d": functools.partial(_max_pool, dims) for dims in (1, 2, 3)},
    **{f"adaptive_max_pool{dims}d": _adaptive_max_pool for dims in (1, 2, 3)},
    "_native_batch_norm_legit_no_training": _batch_norm,
    "add": _add,
    "sub": lambda site, first, second, alpha=1: _add(site, first, second, -alpha),
    "rsub": lambda site, first, second, alpha=1: _add(site, second, first, -alpha),
    "neg": lambda site, value: _scaled(site, value, -1),
    "mul": _mul,
    "div": _div,
    "linear": _linear,
    "index": _index,
    "pad": _pad,
    "amax": _amax,
    "max": _max,
    "clamp": _clamp,
    "hardtanh": lambda site, value, low=-1, high=1: _clamp(site, value, low, high),
    "relu6": lambda site, value: _clamp(site, value, 0, 6),
    "relu": lambda site, value: site.add(ReLU(value)),
    "leaky_relu": _leaky_relu,
    "tanh": lambda site, value: site.add(Tanh(value)),
    "sigmoid": lambda site, value: site.add(Sigmoid(value)),
}
