"""Calls models from `torch.export` and TorchScript as if they were ordinary modules."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from .rows import joined, take

Arguments = dict[int | str, Any]
RECURRENT = ("aten::lstm", "aten::gru", "aten::rnn_tanh", "aten::rnn_relu")


def forward_parameters(model: nn.Module) -> list[inspect.Parameter]:
    """Return the arguments of `forward`. A traced or loaded TorchScript model has a schema only."""
    forward: Any = getattr(model, "__wrapped__", model).forward
    if not isinstance(forward, torch.ScriptMethod):
        return [*inspect.signature(forward).parameters.values()]
    kind, empty = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.empty
    return [
        inspect.Parameter(
            argument.name.replace(".", "_"),
            kind,
            default=argument.default_value if argument.has_default_value() else empty,
        )
        for argument in forward.schema.arguments[1:]
    ]


def fixed_batch_size(model: nn.Module) -> int | None:
    """Return the model's only batch size, if it was exported without dynamic shapes."""
    for module in model.modules():
        if isinstance(module, torch.fx.GraphModule):
            inputs = (node.meta.get("val") for node in module.graph.find_nodes(op="placeholder"))
            first = next((value for value in inputs if torch.is_tensor(value) and value.ndim), None)
            if first is not None and isinstance(first.shape[0], int):
                return first.shape[0]
    return None


def has_recurrent_graph(module: nn.Module) -> bool:
    """Say whether a scripted, traced or exported part of the module runs an LSTM, GRU or RNN."""
    if isinstance(module, torch.jit.ScriptModule) and hasattr(module, "forward"):
        graph: Any = module.inlined_graph
        return any(graph.findNode(kind) is not None for kind in RECURRENT)
    if isinstance(module, torch.fx.GraphModule):
        targets = (node.target for node in module.graph.nodes if hasattr(node.target, "name"))
        if any(target.name().partition(".")[0] in RECURRENT for target in targets):
            return True
    return any(map(has_recurrent_graph, module.children()))


def in_batches_of(
    size: int, call: Callable[[Arguments], Any], arguments: Arguments, examples: int
) -> Any:
    """Call on batches of this size, the last one filled up with repeats, and join the outputs."""
    rows = torch.arange(examples + size, device="cpu") % examples
    parts = (rows[start : start + size] for start in range(0, examples, size))
    outputs = [call(take(arguments, part, examples)) for part in parts]
    return take(joined(outputs), rows[:examples], size * len(outputs))
