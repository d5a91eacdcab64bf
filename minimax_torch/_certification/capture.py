"""Captures a model's graph with `torch.export`, and builds a `Network` from its present weights."""

from __future__ import annotations

import contextlib
import io
import operator
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.export.graph_signature import InputKind, OutputKind
from torch.fx import Node, map_arg

from .._model.batches import call_with
from .._model.exported import Arguments, fixed_batch_size
from .._model.modes import eval_mode, overridden
from .._model.outputs import tensor_of
from .._torch_internals import uncompiled
from .affine import Affine, Reshape, Value
from .network import Network, NotCertifiable
from .rules import ARITHMETIC, COPIES, RESHAPES, RULES, Site, operator_name

BATCH_SIZE = 2  # the least that a bare squeeze() leaves alone


class _Call(nn.Module):
    """The model as a function of the arguments that have a row for each example."""

    def __init__(self, model: nn.Module, arguments: Arguments, keys: Sequence[int | str]) -> None:
        super().__init__()
        self.model = model
        self.bind = lambda batches: arguments | dict(zip(keys, batches, strict=True))

    def forward(self, *batches: Tensor) -> Tensor:
        return tensor_of(call_with(self.model, self.bind([batch.clone() for batch in batches])))


def batch_keys(arguments: Arguments, source: int | str) -> list[int | str]:
    """Return the keys of the arguments that have a row for each example, the attacked one first."""
    rows = arguments[source].shape[:1]
    others = [key for key, own in arguments.items() if torch.is_tensor(own) and key != source]
    return [source, *(key for key in others if arguments[key].shape[:1] == rows)]


class Graph:
    """A model's operators in eval mode, for examples of one shape. It does not hold the model.

    A final softmax, or the sigmoid of a single logit, changes no decision. It is left out of the
    network, and kept as `head`.
    """

    def __init__(self, model: nn.Module, arguments: Arguments, source: int | str) -> None:
        self.keys = batch_keys(arguments, source)
        inputs = arguments[source]
        if inputs.dtype not in (torch.float32, torch.float64):
            raise NotCertifiable(
                f"Bounds need float32 or float64, as {inputs.dtype} rounds too coarsely. Convert "
                "the model and its inputs with .float()."
            )
        self._like, self._size = inputs.new_zeros(()), fixed_batch_size(model) or BATCH_SIZE
        rows = torch.arange(self._size, device=inputs.device) % len(inputs)
        examples = tuple(arguments[key][rows].detach() for key in self.keys)
        self._shapes = [example.shape[1:] for example in examples]
        program = _exported(model, _Call(model, arguments, self.keys), examples)

        specs = program.graph_signature.input_specs
        self._specs = dict(zip(program.graph.find_nodes(op="placeholder"), specs, strict=True))
        self._constants = dict(program.constants)
        outputs = program.graph_signature.output_specs
        name = next(spec.arg.name for spec in outputs if spec.kind is OutputKind.USER_OUTPUT)
        output = next(node for node in program.graph.nodes if node.name == name)
        self._logits, self.head = _without_head(output)
        needed = {self._logits}
        for node in reversed(program.graph.nodes):
            if node in needed:
                needed.update(node.all_input_nodes)
        self._nodes = [n for n in program.graph.nodes if n in needed and n.op != "placeholder"]

    def network(
        self, model: nn.Module, batch: Tensor | None = None, threshold: float = 0.0
    ) -> Network:
        """Return the operations with the model's weights, which gradients reach.

        Args:
            model: The model that was captured.
            batch: Gives the statistics of those BatchNorm layers that are in training mode.
            threshold: The logit of the first class, if the model has a single output.
        """
        network = Network(list(self._shapes))
        inputs = (Value(node, shape) for node, shape in enumerate(self._shapes))
        values: dict[Node, Any] = {}
        training: set[Node] = set()  # the buffers of layers in training mode
        for node, spec in self._specs.items():
            if spec.kind is InputKind.USER_INPUT:
                values[node] = next(inputs)
            elif spec.kind in (InputKind.PARAMETER, InputKind.BUFFER):
                _, *path, name = spec.target.split(".")
                layer = model.get_submodule(".".join(path))
                values[node] = getattr(layer, name)
                if batch is not None and spec.kind is InputKind.BUFFER and layer.training:
                    training.add(node)
            else:
                values[node] = self._constants.get(spec.target)

        known = [] if batch is None else [batch]
        for node in self._nodes:
            site = Site(network, node, self._size, self._like)
            if training.intersection(node.all_input_nodes):
                site.statistics = lambda value: network.extend(known)[value.node]
            values[node] = _apply(site, values)
        _add_logits(network, values[self._logits], self._like + threshold)
        return network


def _exported(
    model: nn.Module, call: nn.Module, examples: tuple[Tensor, ...]
) -> torch.export.ExportedProgram:
    if any(isinstance(module, torch.jit.ScriptModule) for module in model.modules()):
        raise NotCertifiable(
            "Bounds need the model in Python or from torch.export, not TorchScript."
        )
    with (
        eval_mode(model, learning=True),
        torch.autocast(examples[0].device.type, enabled=False),
        uncompiled(),
        _exportable_normalization(),
        contextlib.redirect_stderr(io.StringIO()),  # where a failed export prints its whole graph
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")
        try:
            # An empty table keeps each operator, but rewrites those that work in place.
            return torch.export.export(call, examples, strict=False).run_decompositions({})
        except Exception as error:
            cause = f"{type(error).__name__}: {str(error).strip()}".splitlines()[0]
            raise NotCertifiable(
                f"torch.export cannot capture the model ({cause[:200]}). Its operations must not "
                "depend on the inputs' values. Smoothed(model, sigma) takes any model, under L2."
            ) from error


def _exportable_normalization() -> contextlib.AbstractContextManager[None]:
    """Leave out the test of `std` for zeros, on which the export of torchvision's one fails."""
    functional: Any = sys.modules.get("torchvision.transforms.functional")
    if functional is None:
        return contextlib.nullcontext()

    def normalize(tensor: Tensor, mean: Any, std: Any, inplace: bool = False) -> Tensor:
        mean, std = (torch.as_tensor(own).to(tensor).view(-1, 1, 1) for own in (mean, std))
        return tensor.sub_(mean).div_(std) if inplace else (tensor - mean) / std

    return overridden([(functional, "normalize", normalize)])


def _without_head(output: Node) -> tuple[Node, Callable[[Tensor], Tensor] | None]:
    node: Any = output
    while operator_name(node) in (*RESHAPES, *COPIES):
        node = node.args[0]
    name, shape = operator_name(node), output.meta["val"].shape
    if name == "sigmoid" and shape[1:].numel() == 1:
        return node.args[0], torch.sigmoid
    over_classes = len(shape) == 2 and node.meta["val"].shape == shape and shape[1] > 1
    if name in ("softmax", "log_softmax") and over_classes and node.args[1] in (1, -1):
        return node.args[0], lambda logits: getattr(logits, name)(1)
    return output, None


def _apply(site: Site, values: dict[Node, Any]) -> Any:
    """Return a node's result: a `Value` if it depends on the inputs, and else a constant."""
    node: Any = site.node
    args, kwargs = map_arg((node.args, node.kwargs), values.__getitem__)
    if node.target is operator.getitem:
        if args[0][args[1]] is None:
            Site(site.network, node.args[0], site.batch_size, site.like).refuse("with its indices")
        return args[0][args[1]]
    if operator_name(node) == "type_as" and not isinstance(args[0], Value):
        return args[0].to(site.like)
    if any(isinstance(values[source], Value) for source in node.all_input_nodes):
        if operator_name(node) not in RULES:
            site.refuse()
        if not isinstance(args[0], (Value, list)) and operator_name(node) not in ARITHMETIC:
            site.refuse("of a constant with a tensor that depends on the inputs")
        return RULES[operator_name(node)](site, *args, **kwargs)
    if node.op != "call_function":  # a branch of control flow, or a region under no_grad
        site.refuse()
    if torch.Tag.nondeterministic_seeded in getattr(node.target, "tags", ()):
        site.refuse("as it is random")
    return node.target(*args, **kwargs)


def _add_logits(network: Network, output: Any, threshold: Tensor) -> None:
    if not isinstance(output, Value):
        raise NotCertifiable("The model's output does not depend on its inputs.")
    classes = output.shape.numel()
    logits = network.add(Reshape(output, (classes,)), (classes,))
    if classes == 1:
        bias = F.pad(threshold[None], (0, 1))
        network.add(Affine([logits], lambda batch: F.pad(batch, (1, 0)), 1, bias), (2,))
