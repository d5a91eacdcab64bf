"""Tells which batch a call of the attack means, by one rule on every device.

Within one call of the closure and its constraints, calls with equal inputs and indices share a
batch, unless they are different parts of one tensor. From one call of the closure to the next,
order decides.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .batch import Batch


@dataclass(frozen=True, eq=False)
class Request:
    """What the attack was called with, and the batch that serves it."""

    inputs: Tensor
    index: Tensor | None  # as given, which may be on the host
    batch: Batch


class Calls:
    """The calls of one attack by one closure, over the passes of a step."""

    def __init__(self) -> None:
        self.first: list[Request] = []  # each batch's first call in the step
        self.present: list[Request] = []  # and in this pass

    def earlier(self, inputs: Tensor, index: Tensor | None, ascending: bool) -> Request | None:
        """Return the call that this one repeats, or None if it brings a new batch."""
        waiting = [r for r in self.first if all(r.batch is not p.batch for p in self.present)]
        # Looking at addresses first spares the usual programs a wait for the device.
        for request in self.present + waiting:
            if _shared(request.inputs, inputs) and _shared(request.index, index):
                return request
        alike = [
            r for r in self.present if r.inputs.shape == inputs.shape and _equal(r.index, index)
        ]
        for request in alike:
            if not _side_by_side(request.inputs, inputs) and _equal(request.inputs, inputs):
                return request
        if waiting:
            return waiting[0]
        # Inputs computed anew under dropout differ, but a new batch would come too late to attack.
        return alike[0] if alike and index is not None and not ascending else None

    def position(self, index: Tensor | None) -> int:
        """Return which input of its examples a new batch is: 0 for the first, 1 for the second."""
        return 0 if index is None else sum(_equal(r.index, index) for r in self.present)


def switched_error() -> ValueError:
    """Describe a closure that draws a new batch whenever it is called."""
    return ValueError(
        "The closure passed other examples to the attack than on its previous call. It is called "
        "several times per step, so fetch the batch outside it."
    )


def _shared(first: Tensor | None, second: Tensor | None) -> bool:
    if first is None or second is None or first is second:
        return first is second
    if (first.shape, first.dtype, first.device) != (second.shape, second.dtype, second.device):
        return False
    return (first.data_ptr(), first.stride()) == (second.data_ptr(), second.stride())


def _side_by_side(first: Tensor, second: Tensor) -> bool:
    """Say whether these are different parts of one tensor, so that neither is the other's copy."""
    same_storage = first.untyped_storage().data_ptr() == second.untyped_storage().data_ptr()
    return same_storage and bool(first.storage_offset() != second.storage_offset())


def _equal(first: Tensor | None, second: Tensor | None) -> bool:
    if first is None or second is None or _shared(first, second):
        return _shared(first, second)
    return first.shape == second.shape and bool((first == second.to(first.device)).all())


def checked_index(inputs: Tensor, index: Tensor | Sequence[int] | None) -> Tensor | None:
    """Return the index as a tensor, after checking it and the inputs."""
    if not isinstance(inputs, Tensor) or not inputs.is_floating_point():
        kind = inputs.dtype if isinstance(inputs, Tensor) else type(inputs).__name__
        raise TypeError(
            f"The attack needs a floating-point tensor, got {kind}. Divide 8-bit images by 255; "
            "for tokens, perturb their embeddings."
        )
    if inputs.ndim == 0 or inputs.numel() == 0:
        raise ValueError(f"The attack needs a batch of examples, got shape {tuple(inputs.shape)}.")
    if index is None:
        return None
    index = index if isinstance(index, Tensor) else torch.as_tensor(index, device="cpu")
    if index.is_floating_point() or index.dtype == torch.bool or index.shape != inputs.shape[:1]:
        raise ValueError(
            f"index must hold one integer for each of the {len(inputs)} examples, got "
            f"{index.dtype} of shape {tuple(index.shape)}. Indexed(dataset) provides it."
        )
    return index
