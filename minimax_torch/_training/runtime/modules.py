"""Keeps a step's extra forward passes from leaving traces in the user's modules."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.nn.parallel import DistributedDataParallel

from ..._model.buffers import Buffers
from ..._model.modes import Override, overridden
from ..._model.random_layers import STEP_SWITCHES, BehaviourTest, Restart, dropout_switches
from ..._tensors import frozen
from ..._torch_internals import is_compiled, without_buffer_broadcast, without_global_hook_warning


@contextlib.contextmanager
def _eagerly() -> Iterator[None]:
    """Run compiled modules eagerly: they would trace a hook into their graph."""
    with torch.compiler.set_stance("force_eager"), without_global_hook_warning():
        yield


def _training(layers: list[nn.Module]) -> list[nn.Module]:
    return [layer for layer in layers if layer.training]


class Modules:
    """The modules that the closure and the constraints call.

    An optimizer is given parameters only, so it finds their modules by watching one step. It
    watches later steps for as long as some parameter has neither a module nor a gradient.
    """

    def __init__(self, random_layers: list[nn.Module] | None = None) -> None:
        self.random_layers = random_layers  # as the user named them; None to test their behaviour
        self.complete = False  # set once a whole step has been watched
        self.parameters: list[Tensor] = []
        self.replicas: list[DistributedDataParallel] = []
        self.reentrant = False  # whether they use gradient checkpointing of the reentrant kind
        # A compiled graph that was built for one backward pass cannot take several.
        self.eager_inner_passes = False
        self.mesh: Any = None  # that FSDP has sharded the weights over
        self._seen: set[nn.Module] = set()
        self._unplaced: list[Tensor] = []  # parameters of modules that no step has called yet
        self._compiled = False
        self._buffered: list[nn.Module] = []
        self._test, self._tested = BehaviourTest(), False
        self._switches: list[Override] = []
        if random_layers is not None:
            self._switches = [(layer, "training", False) for layer in random_layers]
        self._buffers = [Buffers()]  # the step's, then those of `preserving_buffers`
        self._mode: tuple[contextlib.ExitStack, set[int] | None] | None = None

    @property
    def in_inner_pass(self) -> bool:
        """Whether they are set up for an inner pass."""
        return self._mode is not None and self._mode[1] is not None

    @contextlib.contextmanager
    def watch(self, x: list[Tensor]) -> Iterator[None]:
        """Span one step: copy the buffers, and look for modules if that is still due."""
        self._buffers = [Buffers(_training(self._buffered))]
        with contextlib.ExitStack() as stack:
            stack.callback(STEP_SWITCHES.reset, STEP_SWITCHES.set(self._switches))
            if not self.complete:
                self._unplaced, self._tested = x, False
                stack.enter_context(_eagerly())
            if self._looking():
                stack.enter_context(register_module_forward_pre_hook(self._discover))
            yield
        if self._looking():
            placed = {id(parameter) for parameter in self.parameters}
            self._unplaced = [p for p in self._unplaced if id(p) not in placed and p.grad is None]
        self.complete = True

    def _looking(self) -> bool:
        return not self.complete or (bool(self._unplaced) and not self._compiled)

    @contextlib.contextmanager
    def testing_layers(self, device: torch.device) -> Iterator[None]:
        """Span a call of the closure in the first inner pass, which may find a random layer."""
        # FSDP's state does not survive a forward pass that is cut short.
        if self._tested or self.random_layers is not None or self.mesh is not None:
            yield
            return
        known = set(self._test.passed)
        try:
            with _eagerly(), self._test.watching(device):
                yield
            self._tested = True
        finally:
            found = self._test.passed - known
            self._switches += [(m, "training", False) for m in self._seen if type(m) in found]

    def frozen(self, weights: Iterable[Tensor]) -> contextlib.AbstractContextManager[None]:
        """Switch the weights' gradients off, unless FSDP has them: it plans by those flags."""
        return frozen(weights) if self.mesh is None else contextlib.nullcontext()

    def restore_buffers(self) -> None:
        """Undo this step's changes to buffers, such as running statistics."""
        self._buffers[0].restore()

    @contextlib.contextmanager
    def preserving_buffers(self) -> Iterator[None]:
        """Undo, on leaving, what the forward passes within did to buffers."""
        self._buffers.append(Buffers(_training(self._buffered)))
        try:
            yield
        finally:
            self._buffers.pop().restore()

    @contextlib.contextmanager
    def no_sync(self, *, freeze_all_but: Iterable[Tensor] | None = None) -> Iterator[None]:
        """Run forward passes that communicate nothing.

        With `freeze_all_but` they are inner passes: dropout is off, so that the adversary faces
        one deterministic function, and no other parameter takes a gradient.
        """
        spared = None if freeze_all_but is None else {id(tensor) for tensor in freeze_all_but}
        outer = self._mode
        with contextlib.ExitStack() as stack:
            stack.callback(setattr, self, "_mode", outer)
            self._mode = stack, spared
            if spared is not None and self.eager_inner_passes:
                stack.enter_context(torch.compiler.set_stance("force_eager"))
            self._apply_mode(self._switches, self.replicas, self.parameters)
            yield

    @contextlib.contextmanager
    def accumulating(self) -> Iterator[None]:
        """Accumulate gradients on this rank alone."""
        with contextlib.ExitStack() as stack:
            for replica in self.replicas:
                stack.enter_context(replica.no_sync())
            yield

    def _discover(self, root: nn.Module, arguments: object) -> None:
        if torch.compiler.is_compiling():  # a later step's hook would recompile it every time
            self._compiled = True
            return
        if root in self._seen:
            return
        self._compiled = self._compiled or is_compiled(root)
        new = [module for module in root.modules() if module not in self._seen]
        self._seen.update(new)
        buffered = [m for m in new if next(m.buffers(recurse=False), None) is not None]
        switches = dropout_switches(new)
        switches += [(m, "training", False) for m in new if type(m) in self._test.passed]
        replicas = [m for m in new if isinstance(m, DistributedDataParallel)]
        parameters: list[Tensor] = [p for m in new for p in m.parameters(recurse=False)]
        self._buffered += buffered
        self._switches += switches
        self.replicas += replicas
        self.parameters += parameters
        for buffers in self._buffers:
            buffers.add(_training(buffered))
        self._apply_mode(switches, replicas, parameters)
        if parameters and self._tested and self.complete and self.in_inner_pass:
            self._tested = False
            raise Restart

    def _apply_mode(
        self,
        switches: list[Override],
        replicas: list[DistributedDataParallel],
        parameters: list[Tensor],
    ) -> None:
        if self._mode is None:
            return
        stack, spared = self._mode
        for replica in replicas:
            if replica.static_graph and spared is not None:
                raise ValueError(
                    "DistributedDataParallel's static_graph=True needs every pass to be alike, but "
                    "inner passes take no weight gradients. Leave static_graph off."
                )
            stack.enter_context(replica.no_sync())
            stack.enter_context(without_buffer_broadcast(replica))
        if spared is not None:
            stack.enter_context(overridden(switches))
            stack.enter_context(self.frozen(p for p in parameters if id(p) not in spared))
