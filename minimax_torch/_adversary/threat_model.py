"""A `Perturbation`'s ball and bounds: checked once, and cast to suit each batch."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._tensors import upcast
from .batch import Batch
from .limits import (
    Bound,
    as_limit,
    by_channel,
    check_broadcast,
    checked_mask,
    checked_pair,
    everywhere,
)
from .norms import NORMS
from .norms.base import Limit
from .tables.rules import CastRules, TableRules

CACHED_SHAPES = 8  # a few inputs' shapes, not every length of a sequence


class _Cast(NamedTuple):
    """The settings on a batch's device and in its units, shaped to broadcast against it."""

    eps: Limit
    bounds: tuple[Limit, Limit] | None
    mean: Limit
    std: Limit
    table: CastRules | None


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
        table: TableRules | None = None,
    ) -> None:
        if not isinstance(norm, str) or norm.lower() not in NORMS:
            raise ValueError(f"norm must be one of {', '.join(map(repr, NORMS))}, got {norm!r}")
        for name, flag in (("per_token", per_token), ("relative", relative)):
            if flag not in (True, False):
                raise ValueError(f"{name} must be True or False, got {flag!r}")
        self.norm, self.per_token, self.relative = norm.lower(), per_token, relative
        self.bounds = None if bounds is None else checked_pair("bounds", bounds)
        self.table = table
        self.discrete = table is not None and table.discrete  # has whole numbers or categories
        self.switches = table is not None and table.max_switches > 0  # whatever eps is
        self.resize(eps)
        self.set_normalization(mean, std)

    @property
    def label(self) -> str:
        """The threat model in a few words, such as "L2, eps 0.5"."""
        parts = [NORMS[self.norm].label]
        parts.append("per-feature eps" if isinstance(self.eps, Tensor) else f"eps {self.eps:.4g}")
        if self.relative:
            parts.append("relative")
        if self.per_token:
            parts.append("per token")
        if self.table is not None and self.switches:
            count, most = len(self.table.one_hot), self.table.max_switches
            parts.append(f"{most} of {count} categorical features switched")
        return ", ".join(parts)

    def resize(self, value: Bound) -> None:
        """Set the radius."""
        eps = as_limit("eps", value)
        if not everywhere((eps >= 0) & (eps < math.inf)):
            raise ValueError(f"eps must be finite and >= 0, got {value!r}")
        self.eps, self.idle = eps, everywhere(eps == 0) and not self.switches
        self._has_zeros = not everywhere(eps > 0)
        self._cast: dict[Any, _Cast] = {}

    def set_normalization(self, mean: Bound | None, std: Bound | None) -> None:
        """Say that inputs arrive as (raw - mean) / std; or, with None for both, raw."""
        shift = as_limit("mean", 0.0 if mean is None else mean)
        scale = as_limit("std", 1.0 if std is None else std)
        if not everywhere(abs(shift) < math.inf):
            raise ValueError(f"mean must be finite, got {mean!r}")
        if not everywhere((scale > 0) & (scale < math.inf)):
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
        (eps, bounds, mean, std, table), clean = self._cast[key], upcast(inputs.detach())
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
            if table is not None:
                raw = raw * table.numeric
            eps = eps * kind(0.0, raw, None, self.per_token).own_norm(raw)
        region = kind(eps, clean, bounds, self.per_token)
        if table is not None:
            region = table.applied(region, mask)
        batch = Batch(region, index, mask, inputs.dtype if self.normalized else None)
        batch.partly_fixed |= self._has_zeros
        return batch

    def _cast_settings(self, inputs: Tensor) -> _Cast:
        dtype = upcast(inputs[:0]).dtype
        eps, bounds = self.eps, self.bounds
        check_broadcast("eps", eps, inputs.shape)
        for bound in bounds or ():
            check_broadcast("bounds", bound, inputs.shape)
        mean = by_channel("mean", self.mean, inputs.shape)
        std = by_channel("std", self.std, inputs.shape)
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
        if self.table is None:
            return _Cast(cast(eps), bounds, cast(mean), cast(std), None)
        table = self.table.cast(upcast(inputs[:0]), mean, std)
        return _Cast(cast(eps) * table.numeric, bounds, cast(mean), cast(std), table)
