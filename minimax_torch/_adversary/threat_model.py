"""A `Perturbation`'s ball and bounds: checked once, and cast to suit each batch."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._tensors import upcast
from .batch import Batch
from .norms.l1 import L1Region
from .norms.l2 import L2Region
from .norms.linf import Limit, Region

Bound = float | Sequence[Any] | Tensor
REGIONS = {"linf": Region, "l2": L2Region, "l1": L1Region}


class ThreatModel:
    """The norm, the radius and the valid range of inputs."""

    def __init__(self, norm: str, eps: Bound, bounds: tuple[Bound, Bound] | None) -> None:
        if not isinstance(norm, str) or norm.lower() not in REGIONS:
            raise ValueError(f"norm must be one of {', '.join(map(repr, REGIONS))}, got {norm!r}")
        self.norm = norm.lower()
        self.bounds = None if bounds is None else _checked_bounds(bounds)
        self.resize(eps)

    def resize(self, value: Bound) -> None:
        """Set the radius."""
        eps = _as_limit("eps", value)
        if not _everywhere((eps >= 0) & (eps < math.inf)):
            raise ValueError(f"eps must be finite and >= 0, got {value!r}")
        self.eps, self.idle = eps, _everywhere(eps == 0)
        self._cast: dict[Any, tuple[Limit, tuple[Limit, Limit] | None]] = {}

    def batch(
        self,
        inputs: Tensor,
        index: Tensor | None = None,
        mask: Tensor | None = None,
        scale: Limit = 1.0,
    ) -> Batch:
        """Return the inputs with their region, not yet perturbed. `scale` multiplies the radius."""
        key = (inputs.device, inputs.dtype, inputs.shape[1:])
        if key not in self._cast:
            if len(self._cast) >= 8:  # a few inputs' shapes, not every length of a sequence
                self._cast.clear()
            self._cast[key] = self._cast_settings(inputs)
        (eps, bounds), clean = self._cast[key], upcast(inputs.detach())
        if isinstance(scale, Tensor) or scale != 1:
            eps = eps * scale
        if mask is not None:
            mask = checked_mask(mask, inputs)
            eps = eps * mask.to(clean.dtype)
        return Batch(REGIONS[self.norm](eps, clean, bounds), index, mask)

    def _cast_settings(self, inputs: Tensor) -> tuple[Limit, tuple[Limit, Limit] | None]:
        dtype = upcast(inputs[:0]).dtype

        def cast(name: str, value: Limit) -> Limit:
            if isinstance(value, Tensor):
                _check_broadcast(name, value.shape, inputs.shape)
            if name == "bounds" and dtype != inputs.dtype:  # half-precision inputs cannot hit it
                value = torch.as_tensor(value, dtype=inputs.dtype, device="cpu")
            return value.to(inputs.device, dtype) if isinstance(value, Tensor) else value

        bounds = self.bounds and (cast("bounds", self.bounds[0]), cast("bounds", self.bounds[1]))
        return cast("eps", self.eps), bounds


def checked_mask(mask: Any, inputs: Tensor) -> Tensor:
    """Return the mask as booleans, with as many dimensions as the batch and on its device."""
    mask = torch.as_tensor(mask, device=inputs.device)
    if not _broadcasts(mask.shape, inputs.shape):
        raise ValueError(
            f"mask has shape {tuple(mask.shape)}, which does not broadcast against the batch's "
            f"{tuple(inputs.shape)}. For one flag per token of an embedded sequence, pass "
            "mask[..., None]."
        )
    return mask.bool()[(None,) * (inputs.ndim - mask.ndim)]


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


def _broadcasts(shape: Sequence[int], target: Sequence[int]) -> bool:
    sizes = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(own in (1, wanted) for own, wanted in sizes)


def _check_broadcast(name: str, shape: torch.Size, batch: torch.Size) -> None:
    if not _broadcasts(shape, (1, *batch[1:])):
        raise ValueError(
            f"{name} has shape {tuple(shape)}, which does not broadcast against one example of "
            f"shape {tuple(batch[1:])}. For a value per channel of an image, use shape "
            "(channels, 1, 1)."
        )
