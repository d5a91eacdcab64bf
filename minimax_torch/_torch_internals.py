"""All that this package assumes of torch and accelerate beyond their public interfaces.

tests/test_torch_internals.py provokes each behaviour, and so fails when a release changes it.
The last three are tested with their user, in tests/adversary/test_hidden_layers.py.
"""

from __future__ import annotations

import contextlib
import inspect
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch.autograd.graph import Node
from torch.nn.parallel import DistributedDataParallel

# torch and its schedulers put a few wrappers between a caller and `step`.
CALLER_DEPTH = 12
# Names of autograd nodes: those that shift, scale, average or move values, and linear layers.
PASSING = re.compile(
    r"(Add|Sub|Rsub|Mul|Div|Neg|Mean|Sum|Cat|Stack|(Unsafe)?View|Reshape\w*|Squeeze|Unsqueeze"
    r"|Select|Slice|Index|Permute|Transpose|T|ToCopy|Clone|Upsample\w+|\w+Pool\w+)Backward\d"
)
LINEAR = re.compile(r"(Addmm|Mm|Mv|Bmm|Convolution|\w+Norm)Backward\d|.*AccumulateGrad")


def is_reentrant_checkpoint_error(error: RuntimeError) -> bool:
    """Say whether `autograd.grad` met a reentrant gradient checkpoint."""
    return "use_reentrant" in str(error)


def is_donated_buffer_error(error: RuntimeError) -> bool:
    """Say whether a compiled graph that was built for one backward pass was asked for more."""
    return "donated buffer" in str(error)


def is_freed_graph_error(error: RuntimeError) -> bool:
    """Say whether a backward pass met a graph that an earlier one had freed."""
    return "second time" in str(error)


def is_division(node: Node) -> bool:
    """Say whether this node of an autograd graph is a division."""
    return node.name().startswith("Div")


def ends_in_sigmoid(tensor: torch.Tensor) -> bool | None:
    """Say whether the tensor's graph ends in a sigmoid or in a linear layer; None if in neither."""
    node = tensor.grad_fn
    while node is not None and PASSING.fullmatch(node.name()):
        node = next((source for source, _ in node.next_functions if source is not None), None)
    if node is not None and node.name().startswith("Sigmoid"):
        return True
    return False if node is not None and LINEAR.fullmatch(node.name()) else None


def is_compiled(model: torch.nn.Module) -> bool:
    """Say whether `torch.compile` has wrapped a part of the model, or compiled it in place."""
    marks = ("_orig_mod", "_compiled_call_impl")
    return any(getattr(m, mark, None) is not None for m in model.modules() for mark in marks)


def uncompiled() -> contextlib.AbstractContextManager[object]:
    """Run compiled modules eagerly, without loading the compiler if nothing has."""
    loaded = "torch._dynamo" in sys.modules
    return torch.compiler.set_stance("force_eager") if loaded else contextlib.nullcontext()


@contextlib.contextmanager
def without_buffer_broadcast(replica: DistributedDataParallel) -> Iterator[None]:
    """Leave DDP's broadcast of buffers, which `no_sync` does not stop, to a later forward pass."""
    due, replica.require_forward_param_sync = replica.require_forward_param_sync, False
    try:
        yield
    finally:
        replica.require_forward_param_sync = due


@contextlib.contextmanager
def without_global_hook_warning() -> Iterator[None]:
    """Silence a compiled module's warning that global hooks see it twice."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Using `torch.compile.module.` when there are global")
        yield


def accelerate_is_accumulating() -> bool:
    """Say whether accelerate's optimizer wrapper is the caller, and accumulates batches."""
    state = sys.modules.get("accelerate.state")
    frame = inspect.currentframe() if state else None
    for _ in range(CALLER_DEPTH):
        frame = frame and frame.f_back
        if state and frame and frame.f_globals.get("__name__") == "accelerate.optimizer":
            return state.GradientState().num_steps > 1
    return False


def is_accelerate_scaled_step(step: object) -> bool:
    """Say whether this is what accelerate assigns to an optimizer's `step` under loss scaling."""
    return getattr(step, "__module__", None) == "accelerate.optimizer"


def with_backward_context(
    compute: Callable[[], torch.Tensor],
    model: torch.nn.Module,
    context: Callable[[], contextlib.AbstractContextManager[None]],
) -> torch.Tensor:
    """Return `compute()`, whose part of a backward pass to the weights runs within a `context()`.

    Autograd runs a device's newest node first, so a node made before and one made after enclose it.
    """
    weights = [weight for weight in model.parameters() if weight.requires_grad]
    if not weights or not torch.is_grad_enabled():
        return compute()
    stack = contextlib.ExitStack()
    leave = _OnBackward.apply(stack.close, *weights)
    result = compute()
    enter = _OnBackward.apply(lambda: stack.enter_context(context()), *weights)
    return result + (enter + leave)


class _OnBackward(torch.autograd.Function):
    """A zero whose backward pass calls a function, and gives the weights no gradient."""

    @staticmethod
    def forward(ctx: Any, callback: Callable[[], object], *weights: torch.Tensor) -> torch.Tensor:
        ctx.callback = callback
        return torch.zeros((), device=weights[0].device)

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> tuple[None, ...]:
        ctx.callback()
        return (None,) * len(ctx.needs_input_grad)


def next_node_number() -> int:
    """Return the sequence number that autograd will give its next node."""
    return torch.autograd._get_sequence_nr()  # noqa: SLF001


def running_node_number() -> int | None:
    """Return the sequence number of the node that a backward pass is running, if one is."""
    node = torch._C._current_autograd_node()  # noqa: SLF001
    return None if node is None else node._sequence_nr()  # noqa: SLF001


def in_function_forward() -> bool:
    """Say whether an `autograd.Function`'s forward is running, as a reentrant checkpoint's does."""
    return not torch._C._is_fwd_grad_enabled()  # noqa: SLF001
