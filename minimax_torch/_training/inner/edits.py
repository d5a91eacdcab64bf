"""The inner loop for `Edits`: a pass for each candidate, from which each example keeps its worst.

A closure returns one loss for its batch, so the examples' own losses are read off its reductions.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..._adversary.base import Mode
from ..._adversary.edits.adversary import EditAdversary
from ..._torch_internals import uncompiled
from ..runtime.passes import Passes
from .gradient import inner_passes

CANDIDATES = 4  # that each example tries for each edit
MEANS = {torch.mean, torch.nanmean, Tensor.mean, Tensor.nanmean}
SUMS = {torch.sum, torch.nansum, Tensor.sum, Tensor.nansum}


def search(passes: Passes, adversary: EditAdversary, count: int | None) -> None:
    """Find the edits that the step's other passes are served."""
    game, count = passes.game, count or CANDIDATES
    alone = len(game.adversaries) == 1
    if alone and any(constraint.on_adversary for constraint in game.constraints):
        raise ValueError(
            "Edits cannot keep to a constraint on the adversary. Let its candidates list only what "
            "is allowed."
        )
    if adversary.idle or count == 1:  # a single candidate needs no pass
        return
    closures = list(range(len(passes.closures) + (passes.held_out is not None)))
    with inner_passes(passes), uncompiled():
        for _ in range(adversary.threat.budget):
            for number in range(count):
                adversary.trial = number, count
                passes.inner_count += 1
                closures = [closure for closure in closures if _try(passes, adversary, closure)]
            adversary.end_edit()
    if alone and not closures:
        raise ValueError(
            "The closure never called the Edits. Use it there, as in `model(attack(texts))`. To "
            "train without an attack for a while, set `attack.budget = 0`."
        )


def _try(passes: Passes, adversary: EditAdversary, closure: int) -> bool:
    """Call a closure on the present candidates, and say whether it used any."""
    reader = _ExampleLosses(lambda: [len(batch) for batch in adversary.served])
    with torch.enable_grad(), reader:
        result = passes.call(closure, Mode.SEARCH, reader.leaves)
    if result.ran_backward:
        gradients = [leaf.grad for leaf in reader.leaves()]
    else:
        assert result.loss is not None
        gradients = passes.gradients(result.loss, reader.leaves())
    losses = dict(zip(reader.zeros, gradients, strict=True))
    for batch in adversary.served:
        own = losses.get(len(batch))
        if own is None:  # the loss does not split by example, so they share their choice
            assert result.loss is not None
            own = result.loss.expand(len(batch))
        batch.note(own.nan_to_num(nan=-torch.finfo(own.dtype).max).tolist())
    return bool(adversary.served)


class _ExampleLosses(TorchFunctionMode):
    """Makes each example's part of a loss the loss's gradient for one of a vector of zeros.

    Wherever a mean, a sum or one of torch's losses reduces the examples' values to a scalar, it
    adds the zeros times those values. Autograd then weighs the terms as the closure does.
    """

    def __init__(self, sizes: Callable[[], Sequence[int]]) -> None:
        """`sizes` gives the lengths of the batches that the closure has edited so far."""
        super().__init__()
        self._sizes = sizes
        self.zeros: dict[int, Tensor] = {}  # by length

    def leaves(self) -> list[Tensor]:
        """Return the vectors of zeros."""
        return list(self.zeros.values())

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        call = functools.partial(func, *args, **kwargs)
        result = call()
        if not isinstance(result, Tensor) or result.ndim or not result.is_floating_point():
            return result
        if (func in MEANS or func in SUMS) and args:
            values, reduction = args[0], "mean" if func in MEANS else "sum"
        elif kwargs.get("reduction") in ("mean", "sum", "batchmean"):
            values, reduction = call(reduction="none"), kwargs["reduction"]
        else:
            return result
        # An example may have several rows, such as one for each token.
        fitting = [size for size in self._sizes() if values.ndim and len(values) % size == 0]
        if not fitting or not values.numel():
            return result
        size = max(fitting)
        divisor = {"mean": values.numel(), "sum": 1, "batchmean": len(values)}[reduction]
        parts = values.detach().float().reshape(size, -1).sum(1).nan_to_num(0) / divisor
        if size not in self.zeros:
            self.zeros[size] = torch.zeros_like(parts, requires_grad=True)
        return result + (self.zeros[size] * parts).sum().to(result.dtype)
