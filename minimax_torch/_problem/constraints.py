"""The constraint registry: calling a user's constraint and making sense of what it returns."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from .._tensors import is_sharded, upcast
from .bound import Bound
from .empty_means import mask_empty_means
from .multipliers import ExampleMultipliers, SharedMultipliers

NO_OUTPUTS = object()


@dataclass
class Constraint:
    """One registered callable and its dual state, which begins with its first measured value."""

    fn: Callable[..., Any]
    name: str
    on_adversary: bool
    equality: bool
    per_example: bool | None  # None until the first value settles it
    index: Callable[[], Tensor] | None
    penalty: float | None
    dual: SharedMultipliers | ExampleMultipliers | None = None
    earlier: Tensor | None = None  # what a `Bound` carries over from earlier batches
    shift: Tensor | None = None  # added to its value in `step`, once it has been tightened
    audited: Tensor | None = None  # the value that an audit found, until the next step takes it in
    warned: bool = False
    takes_outputs: bool = field(init=False)

    def __post_init__(self) -> None:
        self.takes_outputs = _takes_outputs(self.fn, self.name)

    @property
    def floor(self) -> float:
        """The least value that a multiplier may take."""
        return -math.inf if self.equality else 0.0

    @property
    def multiplier(self) -> Tensor | None:
        """The present estimate of the multipliers."""
        return None if self.dual is None else self.dual.estimates

    def __call__(self, outputs: Any) -> tuple[Tensor, Tensor | None]:
        """Return the value and, if the callable gives them, the examples counted in each entry."""
        self.require_outputs(outputs)
        value, count = self.fn(outputs) if self.takes_outputs else self.fn(), None
        if isinstance(value, tuple) and len(value) == 2:
            value, count = value
        if not isinstance(value, Tensor) or not value.is_floating_point():
            kind = value.dtype if isinstance(value, Tensor) else type(value).__name__
            raise TypeError(
                f"Constraint {self.name!r} must return a floating-point tensor whose entries are "
                f"wanted <= 0, such as `cost - budget`, but returned {kind}."
            )
        if value.numel() == 0:
            raise ValueError(
                f"Constraint {self.name!r} returned an empty tensor. Keep one entry per group, "
                "and make it zero when the group is absent."
            )
        value = upcast(value.full_tensor() if is_sharded(value) else value)  # type: ignore[attr-defined]
        if count is None:
            return value, None
        count = torch.as_tensor(count, dtype=value.dtype, device=value.device)
        count = count if count.shape == value.shape else count.expand_as(value)
        if not isinstance(self.fn, Bound):  # which never divides by zero
            mask_empty_means(value)
        return torch.where(count > 0, value, 0.0), count

    def require_outputs(self, outputs: Any) -> None:
        """Raise if the callable needs the closure's outputs, and there are none."""
        if self.takes_outputs and outputs is NO_OUTPUTS:
            raise TypeError(
                f"Constraint {self.name!r} takes the closure's outputs, but the closure returned "
                "only a loss. Return (loss, outputs) from the closure."
            )

    def check_shape(self, value: Tensor, examples: int | None) -> None:
        """Settle whether the entries belong to examples, and check the value against that."""
        if self.per_example is None:
            self.per_example = value.ndim > 0 and len(value) == examples
        if self.per_example and (value.ndim == 0 or examples not in (None, len(value))):
            raise ValueError(
                f"Constraint {self.name!r} is per example, but returned shape {tuple(value.shape)} "
                f"for a batch of {examples}. If it is not, register it with per_example=False."
            )
        if self.dual is None:
            return
        known, new = self.dual.entry_shape, value.shape[1:] if self.per_example else value.shape
        if known != new:
            raise ValueError(
                f"Constraint {self.name!r} returned entries of shape {tuple(new)}, but its "
                f"multipliers have shape {tuple(known)}. Keep the shape fixed, with zero for an "
                "absent group, or register it with per_example=True."
            )

    def check_audited(self, value: Tensor, audited: Tensor | None) -> None:
        """Raise unless an audit has as many entries as this value."""
        if audited is not None and audited.numel() != value.numel():
            raise ValueError(
                f"Constraint {self.name!r} has {value.numel()} entries, but the audited bound of "
                f"that name has {audited.numel()}. Audit the bound that is registered."
            )

    def new_dual(self, value: Tensor) -> SharedMultipliers | ExampleMultipliers:
        """Return the dual state that begins with this value."""
        if self.per_example:
            return ExampleMultipliers.start(value, self.floor, self.penalty)
        return SharedMultipliers.start(value, self.floor)

    def no_gradient_error(self) -> ValueError:
        """Describe a value that the player it binds cannot change."""
        player = "the adversary" if self.on_adversary else "the parameters"
        return ValueError(
            f"Constraint {self.name!r} has no gradient with respect to {player}. To bound a "
            "quantity such as an error rate, give it the gradient of a smooth surrogate: "
            "`formulations.with_surrogate(error, cross_entropy) - bound`."
        )


def _takes_outputs(fn: Callable[..., Any], name: str) -> bool:
    if not callable(fn):
        raise TypeError(
            f"Constraint {name!r} must be a callable, such as `lambda: cost() - budget`, so that "
            f"it can be evaluated again at each step; got {type(fn).__name__}."
        )
    signature = inspect.signature(fn.forward if isinstance(fn, nn.Module) else fn)
    for arguments in ((), (None,)):
        try:
            signature.bind(*arguments)
        except TypeError:
            continue
        return bool(arguments)
    raise TypeError(
        f"Constraint {name!r} must take no argument, or one (the closure's outputs); "
        f"its signature is {signature}."
    )
