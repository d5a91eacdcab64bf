"""The adversary of robust training: one bounded perturbation per example."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._tensors import widened
from .batch import Batch
from .calls import AttackCalls
from .region import Limit
from .store import Store

Bound = float | Sequence[Any] | Tensor


class Perturbation:
    """One perturbation per example, in a ball around its input.

    Give it to `FALOptimizer` as the adversary, and call it inside the closure.

    Args:
        norm: ``"linf"`` or ``"l2"``.
        eps: The ball's radius: a number, or a tensor that broadcasts against one example. It may
            be reassigned between steps, for instance to ramp it up.
        bounds: The valid range ``(low, high)`` of inputs, as numbers or such tensors. Inputs
            outside it raise an error.
        concavity: The adversary pays ``concavity / 2 * |delta|^2`` for each example, against a
            loss that is a mean over the batch. A value above the loss's curvature makes the inner
            problem strongly concave.
        max_bytes: The cap on stored perturbations, which take a byte per feature and four per
            example. Past it, training goes on from random starts.
        seed: Seeds the random starts. The default is ``torch.initial_seed()``.

    Example:
        >>> attack = Perturbation("linf", eps=0.1, bounds=(0, 1))
        >>> inputs = torch.rand(4, 3)
        >>> bool((attack(inputs) - inputs).abs().max() <= 0.1 + 1e-7)
        True
    """

    def __init__(
        self,
        norm: str,
        eps: Bound,
        *,
        bounds: tuple[Bound, Bound] | None = None,
        concavity: float = 0.0,
        max_bytes: int = 2**30,
        seed: int | None = None,
    ) -> None:
        if not isinstance(norm, str) or norm.lower() not in ("linf", "l2"):
            raise ValueError(f"norm must be 'linf' or 'l2', got {norm!r}")
        self._norm = norm.lower()
        self._bounds = None if bounds is None else _checked_bounds(bounds)
        self.eps = eps
        self.concavity = _checks.positive("concavity", concavity, or_zero=True)
        self._store = Store(
            self._norm,
            _checks.count("max_bytes", max_bytes, least=0),
            torch.initial_seed() if seed is None else _checks.count("seed", seed, least=0),
        )
        self._session: AttackCalls | None = None

    @property
    def norm(self) -> str:
        """The ball's norm."""
        return self._norm

    @property
    def bounds(self) -> tuple[Any, Any] | None:
        """The valid range of inputs."""
        return self._bounds

    @property
    def eps(self) -> Any:
        """The ball's radius: a float, or a tensor if it differs between features."""
        return self._eps

    @eps.setter
    def eps(self, value: Bound) -> None:
        eps = _as_limit("eps", value)
        if not _everywhere((eps >= 0) & (eps < math.inf)):
            raise ValueError(f"eps must be finite and >= 0, got {value!r}")
        self._eps, self._idle = eps, _everywhere(eps == 0)
        self._cast: dict[Any, tuple[Limit, tuple[Limit, Limit] | None]] = {}

    def __call__(self, inputs: Tensor, index: Tensor | Sequence[int] | None = None) -> Tensor:
        """Return the perturbed batch.

        Outside `step`, nothing is optimized: the result is the inputs plus their stored
        perturbations, or plus a random start. To measure robustness, use `evaluate`.

        Args:
            inputs: A floating-point batch, examples along the first dimension.
            index: Each example's index in the dataset, as `Indexed` gives it. With it, an example
                resumes from its last perturbation; without, from a random start with more steps.
        """
        index = _checked_index(inputs, index)
        if self._session is not None:
            return self._session.perturb(inputs, index)
        batch = self._start(inputs, index, 0)
        if batch.overshoot() > 0:
            raise batch.bounds_error()
        return batch.perturbed(inputs, differentiable=False)

    def __repr__(self) -> str:
        return f"Perturbation({self.norm!r}, eps={self.eps})"

    @contextlib.contextmanager
    def _open(self) -> Iterator[AttackCalls]:
        self._session = AttackCalls(self._start)
        try:
            yield self._session
        finally:
            self._session = None

    def _batch(self, inputs: Tensor, index: Tensor | None = None) -> Batch:
        key = (inputs.device, inputs.dtype, inputs.shape[1:])
        if key not in self._cast:
            self._cast = {key: self._cast_settings(inputs)}
        return Batch(inputs, index, self.norm, *self._cast[key])

    def _start(self, inputs: Tensor, index: Tensor | None, drawn: int) -> Batch:
        index = None if index is None else index.to(inputs.device, torch.long)
        batch = self._batch(inputs, index)
        start, batch.warm = self._store.read(batch.region, index, drawn)
        batch.delta = batch.region.retract(start)
        return batch

    def _keep(self, batch: Batch, rows: int) -> None:
        if not self._idle:
            self._store.write(batch.delta.detach(), batch.region, batch.index, rows)

    def _cast_settings(self, inputs: Tensor) -> tuple[Limit, tuple[Limit, Limit] | None]:
        dtype = widened(inputs[:0]).dtype

        def cast(name: str, value: Limit) -> Limit:
            if isinstance(value, Tensor):
                _check_broadcast(name, value.shape, inputs.shape)
            if name == "bounds" and dtype != inputs.dtype:  # half-precision inputs cannot hit it
                value = torch.as_tensor(value, dtype=inputs.dtype, device="cpu")
            return value.to(inputs.device, dtype) if isinstance(value, Tensor) else value

        bounds = self._bounds and (cast("bounds", self._bounds[0]), cast("bounds", self._bounds[1]))
        return cast("eps", self._eps), bounds


def _as_limit(name: str, value: Bound) -> Limit:
    if isinstance(value, (int, float)):
        return float(value)
    try:
        tensor = torch.as_tensor(value, dtype=torch.float64, device="cpu").detach().clone()
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"{name} must be a number or a tensor, got {value!r}") from None
    return tensor if tensor.ndim else float(tensor)


def _everywhere(condition: bool | Tensor) -> bool:
    return condition if isinstance(condition, bool) else bool(condition.all())


def _checked_bounds(bounds: tuple[Bound, Bound]) -> tuple[Limit, Limit]:
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (low, high), got {bounds!r}")
    low, high = (_as_limit("bounds", bound) for bound in bounds)
    if not _everywhere(low <= high):
        raise ValueError(f"bounds must be (low, high) with low <= high, got {bounds!r}")
    if isinstance(low, Tensor) or isinstance(high, Tensor):  # clamp takes two of one kind
        low, high = (torch.as_tensor(v, dtype=torch.float64, device="cpu") for v in (low, high))
    return low, high


def _check_broadcast(name: str, shape: torch.Size, batch: torch.Size) -> None:
    sizes = zip(reversed(shape), reversed((1, *batch[1:])), strict=False)
    if len(shape) > len(batch) or any(own not in (1, wanted) for own, wanted in sizes):
        raise ValueError(
            f"{name} has shape {tuple(shape)}, which does not broadcast against one example of "
            f"shape {tuple(batch[1:])}. For a value per channel of an image, use shape "
            "(channels, 1, 1)."
        )


def _checked_index(inputs: Tensor, index: Tensor | Sequence[int] | None) -> Tensor | None:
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
