"""The one interface through which `step`, `solve` and the state dict see every adversary."""

from __future__ import annotations

import contextlib
import contextvars
import enum
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ..prox import Operator
from .batch import Batch

# True within any optimizer's step or solve, so that an adversary can tell when it was left out.
GAME_IS_OPEN = contextvars.ContextVar("game_is_open", default=False)


class Mode(enum.Enum):
    """What a call of the closure is for."""

    ASCEND = enum.auto()  # the gradient for the batches' perturbations
    SEARCH = enum.auto()  # the losses of an `Edits`' candidates, before any perturbation
    FIXED = enum.auto()  # any other gradient
    TRACED = enum.auto()  # that, with perturbed batches that require gradients all the same
    SOLVE = enum.auto()  # all gradients at once


class Block(NamedTuple):
    """One tensor of y, with its term of q and an optional cap on its step size."""

    tensor: Tensor
    prox: Operator | None
    lr: float | None = None


class UsageCheck(NamedTuple):
    """An error to raise if the flag, which is still on the device, turns out positive."""

    flag: Tensor
    error: Callable[[], Exception]


# Makes one inner pass, and returns the loss's gradient for each of the tensors.
GradientAt = Callable[[Sequence[Tensor]], dict[Tensor, Tensor]]


class Adversary:
    """A part of y. A new kind subclasses this, and offers its variables in any of three forms.

    The forms take turns in a step's inner loop, in this order:

    - `batches`: a perturbation per example. All adversaries' batches share their passes.
    - `blocks`: tensors that last from step to step. They ascend together by FISTA.
    - `response`: a move of the adversary's own, which lasts for the weight pass.
    """

    kind: ClassVar[str]  # its key in the state dict
    per_example: ClassVar[bool] = False  # whether the closure can bring it `batches`
    concavity = 0.0  # the weight of a quadratic cost on its batches
    blocks: Sequence[Block] = ()
    batches: Sequence[Batch] = ()  # since `opened`
    used: Sequence[Batch] = ()  # since `begin_call`
    progress: tuple[int, int | None] | None = None  # within a step: those taken, and `total_steps`

    @property
    def idle(self) -> bool:
        """Whether its radius is zero."""
        return False

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        """Span one step or solve."""
        yield

    def start(self, restart: int) -> None:
        """Put this step's batches at their stored starts, or at the random ones of this number."""

    def begin_call(self, closure: int, mode: Mode) -> None:
        """Get ready for a call of the closure with this number, and of the constraints after it."""

    @contextlib.contextmanager
    def response(self, x: Sequence[Tensor], gradient_at: GradientAt) -> Iterator[None]:
        """Apply its best response, and undo that on leaving."""
        yield

    def usage_checks(self) -> list[UsageCheck]:
        """Return the checks of the closure's usage since the last call of this method."""
        return []

    def commit(self, rows: int) -> None:
        """Store the outcome of an accepted step or solve. `rows` exceeds every index."""

    def variables(self) -> Sequence[Block]:
        """Return all its variables as `solve` takes them."""
        return self.blocks

    def layout(self) -> Any:
        """Describe, in plain values, what must match for a saved state to fit."""
        raise NotImplementedError

    def state(self) -> dict[str, Any]:
        """Return what a resume needs, as plain containers, numbers and tensors."""
        return {}

    def load(self, state: dict[str, Any]) -> None:
        """Restore what `state` returned."""


class PublicAdversary:
    """What a user holds of an adversary. It keeps the interface above out of the public names."""

    _adversary: Adversary

    def as_player(self) -> Adversary:
        """Return the part of y that `FALOptimizer` moves. The result's interface is not public."""
        return self._adversary


class Cache:
    """A step's values that no attack changes, by closure and in the order of its requests."""

    def __init__(self) -> None:
        self._values: dict[tuple[int, int], Tensor] = {}
        self._closure = self._asked = 0

    def begin_call(self, closure: int) -> None:
        """Expect this closure's first request."""
        self._closure, self._asked = closure, 0

    def get(self, compute: Callable[[], Tensor]) -> Tensor:
        """Return the next value, which is computed once and without a gradient."""
        key, self._asked = (self._closure, self._asked), self._asked + 1
        if key not in self._values:
            with torch.no_grad():
                self._values[key] = compute()
        return self._values[key]

    def clear(self) -> None:
        """Forget the values, at the end of a step."""
        self._values.clear()
