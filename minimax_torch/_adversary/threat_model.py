"""A `Perturbation`'s ball and bounds: checked once, and cast to suit each batch."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._tensors import upcast
from .batch import Batch
from .norms import NORMS
from .norms.base import Limit

Bound = float | Sequence[Any] | Tensor
CACHED_SHAPES = 8  # a few inputs' shapes, not every length of a sequence


class _Cast(NamedTuple):
    """The settings on a batch's device and in its units, shaped to broadcast against it."""

    eps: Limit
    bounds: tuple[Limit, Limit] | None
    mean: Limit
    std: Limit


class ThreatModel:
    """The norm, the radius and the valid range of inputs, as `Perturbation` describes them."""

    def __init__(
        self,
        norm: str,
        eps: Bound,
        bounds: tuple[Bound, Bound] | None,
        mean: Bound | None = None,
        std: Bound | None = None,
        per_token: bool = False,
        relative: bool = False,
    ) -> None:
        if not isinstance(norm, str) or norm.lower() not in NORMS:
            raise ValueError(f"norm must be one of {', '.join(map(repr, NORMS))}, got {norm!r}")
        for name, flag in (("per_token", per_token), ("relative", relative)):
            if flag not in (True, False):
                raise ValueError(f"{name} must be True or False, got {flag!r}")
        self.norm, self.per_token, self.relative = norm.lower(), per_token, relative
        self.bounds = None if bounds is None else _checked_bounds(bounds)
        self.resize(eps)
        self.set_normalization(mean, std)

    def resize(self, value: Bound) -> None:
        """Set the radius."""
        eps = _as_limit("eps", value)
        if not _everywhere((eps >= 0) & (eps < math.inf)):
            raise ValueError(f"eps must be finite and >= 0, got {value!r}")
        self.eps, self.idle = eps, _everywhere(eps == 0)
        self._has_zeros = not _everywhere(eps > 0)
        self._cast: dict[Any, _Cast] = {}

    def set_normalization(self, mean: Bound | None, std: Bound | None) -> None:
        """Say that inputs arrive as (raw - mean) / std; or, with None for both, raw."""
        shift = _as_limit("mean", 0.0 if mean is None else mean)
        scale = _as_limit("std", 1.0 if std is None else std)
        if not _everywhere(abs(shift) < math.inf):
            raise ValueError(f"mean must be finite, got {mean!r}")
        if not _everywhere((scale > 0) & (scale < math.inf)):
            raise ValueError(f"std must be finite and > 0, got {std!r}")
        self.mean, self.std, self.normalized = shift, scale, not (mean is None and std is None)
        self._cast = {}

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
            if len(self._cast) >= CACHED_SHAPES:
                self._cast.clear()
            self._cast[key] = self._cast_settings(inputs)
        (eps, bounds, mean, std), clean = self._cast[key], upcast(inputs.detach())
        kind = NORMS[self.norm]
        if isinstance(scale, Tensor) or scale != 1:
            eps = eps * scale
        if mask is not None:
            mask = checked_mask(mask, inputs)
            eps = eps * mask.to(clean.dtype)
        if self.relative:
            raw = clean * std + mean if self.normalized else clean
            if mask is not None:  # so that padding does not widen the ball
                raw = torch.where(mask, raw, 0.0)
            eps = eps * kind(0.0, raw, None, self.per_token).own_norm(raw)
        region = kind(eps, clean, bounds, self.per_token)
        batch = Batch(region, index, mask, inputs.dtype if self.normalized else None)
        batch.partly_fixed |= self._has_zeros
        return batch

    def _cast_settings(self, inputs: Tensor) -> _Cast:
        dtype = upcast(inputs[:0]).dtype
        eps, bounds = self.eps, self.bounds
        _check_broadcast("eps", eps, inputs.shape)
        for bound in bounds or ():
            _check_broadcast("bounds", bound, inputs.shape)
        mean = _by_channel("mean", self.mean, inputs.shape)
        std = _by_channel("std", self.std, inputs.shape)
        if self.normalized:
            # A ball is |delta / eps| <= 1, so dividing eps by std is exact for every norm.
            eps = eps / std
            if bounds is not None:
                bounds = (bounds[0] - mean) / std, (bounds[1] - mean) / std

        def cast(value: Limit) -> Limit:
            return value.to(inputs.device, dtype) if isinstance(value, Tensor) else value

        def cast_bound(value: Limit) -> Limit:
            if dtype != inputs.dtype:  # to a value that half-precision inputs can take
                value = torch.as_tensor(value, dtype=inputs.dtype, device="cpu")
            return cast(value)

        if bounds is not None:
            bounds = cast_bound(bounds[0]), cast_bound(bounds[1])
        return _Cast(cast(eps), bounds, cast(mean), cast(std))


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


def _check_broadcast(name: str, value: Limit, batch: torch.Size) -> None:
    if isinstance(value, Tensor) and not _broadcasts(value.shape, (1, *batch[1:])):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, which does not broadcast against one example "
            f"of shape {tuple(batch[1:])}. For a value per channel of an image, use shape "
            "(channels, 1, 1)."
        )


def _by_channel(name: str, value: Limit, batch: torch.Size) -> Limit:
    """Lay a sequence along dimension 1, as torchvision's `Normalize` does."""
    if isinstance(value, Tensor) and value.ndim == 1:
        if len(value) != 1 and batch[1:2] != value.shape:
            raise ValueError(
                f"{name} has {len(value)} values, one for each entry of dimension 1, but the batch "
                f"has shape {tuple(batch)}. For channels in another place, give {name} a shape "
                "that broadcasts against one example, such as (1, 1, channels)."
            )
        return value.view([-1, *[1] * (len(batch) - 2)])
    _check_broadcast(name, value, batch)
    return value
