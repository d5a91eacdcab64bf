"""Perturbs a module's output through a forward hook (latent adversarial training)."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from .._model.layers import on_output
from .._model.modes import Override, overridden
from .._torch_internals import (
    in_function_forward,
    next_node_number,
    running_node_number,
    uncompiled,
)
from .base import Mode
from .examples import ExampleAdversary, Perturb


class LayerAttack:
    """One ``with attack.at(...)`` block.

    Gradient checkpointing calls the module again in the backward pass, after the block has ended.
    So within a step the hook outlives the block, and then acts only where autograd is recomputing
    a part of the graph that the block built. A clean pass beside the block stays clean.
    """

    def __init__(
        self,
        adversary: ExampleAdversary,
        module: nn.Module,
        perturber: Callable[[Tensor], Perturb],
    ) -> None:
        """`perturber` is given each clean output once, and returns what to do to it."""
        if not isinstance(module, nn.Module):
            raise TypeError(
                f"at() takes a module of the model, got {type(module).__name__}. For a name, pass "
                "model.get_submodule(name)."
            )
        self.adversary, self.module, self.perturber = adversary, module, perturber
        self._calls: list[tuple[Tensor, Perturb]] = []  # with the clean output
        self._open = False
        self._nodes = range(0)  # the numbers of the autograd nodes that the block made

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """Span the block."""
        start, self._open = next_node_number(), True
        self._nodes = range(start, sys.maxsize)
        handle = on_output(self.module, self._perturbed)
        # A transformers layer runs its hooks inside its own checkpoint, which may be reentrant.
        overrides: list[Override] = []
        if getattr(self.module, "gradient_checkpointing", None) is True:
            overrides.append((self.module, "gradient_checkpointing", False))
        try:
            with uncompiled(), overridden(overrides):
                yield
        finally:
            self._nodes, self._open = range(start, next_node_number()), False
            if self.adversary.mode is None:
                handle.remove()
            else:
                self.adversary.until_next_call.append(handle.remove)
        # LayerDrop may skip the module in the weight pass, after an inner pass has reached it.
        if not (self._calls or self.adversary.batches or self.adversary.idle):
            raise ValueError(
                f"The {type(self.module).__name__} given to at() was not called inside the block, "
                "so nothing was attacked. Run the model in the block, and choose a module that it "
                "calls: one layer of a ModuleList, not the list."
            )

    def _perturbed(self, clean: Tensor, arguments: Any) -> Tensor | None:
        node = running_node_number()
        if node is not None:
            recomputing = node in self._nodes and self._calls
            return self._again(clean) if recomputing else None
        if not self._open:
            return None
        ascending = self.adversary.mode is Mode.ASCEND
        if ascending and in_function_forward():
            raise ValueError(
                "The module given to at() runs inside a reentrant checkpoint, which hides it from "
                "autograd. Pass use_reentrant=False, or attack a module outside the checkpoint."
            )
        perturb = self.perturber(clean)
        self._calls.append((clean.detach(), perturb))
        # A frozen backbone may run under no_grad, while the head needs the gradient.
        with torch.set_grad_enabled(torch.is_grad_enabled() or ascending):
            return perturb(clean)

    def _again(self, clean: Tensor) -> Tensor:
        """Repeat the perturbation of the call that gave this output."""
        calls = [call for call in self._calls if call[0].shape == clean.shape]
        if len(calls) > 1:
            calls.sort(key=lambda call: float(torch.dist(call[0], clean.detach())))
        return calls[0][1](clean)
