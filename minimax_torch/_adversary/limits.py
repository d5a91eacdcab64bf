"""Checks of the arguments that give a number, or one for each feature."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .norms.base import Limit

Bound = float | Sequence[Any] | Tensor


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


def as_limit(name: str, value: Bound) -> Limit:
    """Return a float, or a float64 tensor on the host."""
    if isinstance(value, (int, float)):
        return float(value)
    try:
        tensor = torch.as_tensor(value, dtype=torch.float64, device="cpu").detach().clone()
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"{name} must be a number or a tensor, got {value!r}") from None
    return tensor if tensor.ndim else float(tensor)


def everywhere(condition: bool | Tensor) -> bool:
    """Say whether a condition holds for a number, or for all entries of a tensor."""
    return condition if isinstance(condition, bool) else bool(condition.all())


def checked_pair(name: str, bounds: tuple[Bound, Bound]) -> tuple[Limit, Limit]:
    """Return (low, high) as two floats or two tensors."""
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(f"{name} must be a pair (low, high), got {bounds!r}")
    low, high = (as_limit(name, bound) for bound in bounds)
    if not everywhere(low <= high):
        raise ValueError(f"{name} must be (low, high) with low <= high, got {bounds!r}")
    if isinstance(low, Tensor) or isinstance(high, Tensor):  # clamp takes two of one kind
        low, high = (torch.as_tensor(v, dtype=torch.float64, device="cpu") for v in (low, high))
    return low, high


def _broadcasts(shape: Sequence[int], target: Sequence[int]) -> bool:
    sizes = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(own in (1, wanted) for own, wanted in sizes)


def check_broadcast(name: str, value: Limit, batch: torch.Size) -> None:
    """Refuse a tensor that does not broadcast against one example of the batch."""
    if isinstance(value, Tensor) and not _broadcasts(value.shape, (1, *batch[1:])):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, which does not broadcast against one example "
            f"of shape {tuple(batch[1:])}. For a value per channel of an image, use shape "
            "(channels, 1, 1)."
        )


def by_channel(name: str, value: Limit, batch: torch.Size) -> Limit:
    """Lay a sequence along dimension 1, as torchvision's `Normalize` does."""
    if isinstance(value, Tensor) and value.ndim == 1:
        if len(value) != 1 and batch[1:2] != value.shape:
            raise ValueError(
                f"{name} has {len(value)} values, one for each entry of dimension 1, but the batch "
                f"has shape {tuple(batch)}. For channels in another place, give {name} a shape "
                "that broadcasts against one example, such as (1, 1, channels)."
            )
        return value.view([-1, *[1] * (len(batch) - 2)])
    check_broadcast(name, value, batch)
    return value
