"""Where perturbations wait between an example's visits: one byte per feature."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._tensors import divide, example_norm, grown, per_example
from .region import Region

LEVELS = 127
# Random starts are windows into one seeded strip of noise. Looking one up costs far less than
# drawing it, and it is the same on every device and rank and for any split of a batch.
WINDOWS = 65521
WINDOW_STRIDE = 7919
SAVED = ("seed", "draws", "overflowed", "codes", "scales")


@dataclass
class Store:
    """Perturbations in units of eps, so that they stay valid when eps is ramped."""

    norm: str
    max_bytes: int
    seed: int
    draws: int = 0  # random starts handed out without an index
    overflowed: bool = False
    codes: Tensor | None = None
    scales: Tensor | None = None  # negative for an example not met yet

    def __post_init__(self) -> None:
        self._noise: Tensor | None = None

    def read(self, region: Region, index: Tensor | None, drawn: int) -> tuple[Tensor, Tensor]:
        """Return each example's start, and whether it is a warm one."""
        like = region.inputs
        shape, features = like.shape[1:], math.prod(like.shape[1:])
        known = index is not None and not self.overflowed
        if index is None or not known:
            index = torch.arange(len(like), device=like.device) + (self.draws + drawn) % WINDOWS
        windows = self._windows(features, like.device)
        codes = windows.index_select(0, index * WINDOW_STRIDE % WINDOWS).view(like.shape)
        # Uniform noise has a mean square of 1/3, so an L2 start lands halfway out.
        fresh = 1.0 if self.norm == "linf" else 0.5 * math.sqrt(3 / features)
        scales = torch.full((len(like),), fresh, dtype=torch.float32, device=like.device)
        warm = torch.zeros_like(scales, dtype=torch.bool)
        if known and self.codes is not None and self.scales is not None:
            if self.codes.shape[1:] != shape:
                raise ValueError(
                    f"Perturbations are stored for inputs of shape {tuple(self.codes.shape[1:])}, "
                    f"but this batch's are {tuple(shape)}. Pad inputs to one shape, or call "
                    "attack(inputs) without an index."
                )
            self.codes, self.scales = self.codes.to(like.device), self.scales.to(like.device)
            # Rows past the end are masked, not checked for: a check would wait for the device.
            rows = index.clamp(0, len(self.scales) - 1)
            stored = self.scales[rows]
            warm = (stored >= 0) & (rows == index)
            scales = torch.where(warm, stored, scales)
            # A select by arithmetic, which is quicker than `where`; an int8 overflow wraps back.
            mask = per_example(warm, like).to(torch.int8)
            codes = codes.add_(self.codes.index_select(0, rows).sub_(codes).mul_(mask))
        step = per_example(scales.to(like.dtype), like) * (region.eps / LEVELS)
        return codes.to(like.dtype).mul_(step), per_example(warm, like)

    def write(self, delta: Tensor, region: Region, index: Tensor | None, rows: int) -> None:
        """Keep a batch's perturbations. `rows` must exceed every index."""
        if index is not None and not self.overflowed:
            self._reserve(delta, rows)
        if index is None or self.codes is None or self.scales is None:
            self.draws += len(delta)
            return
        if self.norm == "linf":
            factor = LEVELS * region.inverse
            self.scales.index_fill_(0, index, 1.0)
        else:
            scales = example_norm(delta * region.inverse, torch.inf)
            factor = divide(LEVELS, scales) * region.inverse
            self.scales.index_copy_(0, index, scales.flatten().float())
        codes = (delta * factor).round_().to(torch.int8)
        _as_words(self.codes).index_copy_(0, index, _as_words(codes.contiguous()))

    def state(self) -> dict[str, Any]:
        """Return the fields that a resume needs."""
        return {name: getattr(self, name) for name in SAVED}

    def _reserve(self, batch: Tensor, rows: int) -> None:
        row_bytes = batch[0].numel() + 4
        most = self.max_bytes // row_bytes
        if rows > most:
            warnings.warn(
                f"Storing perturbations for {rows} examples takes {rows * row_bytes} bytes, over "
                f"max_bytes={self.max_bytes}. Training goes on from random starts, with more inner "
                "steps. Raise Perturbation's max_bytes to keep warm starts.",
                RuntimeWarning,
                stacklevel=2,
            )
            self.overflowed, self.codes, self.scales = True, None, None
        elif self.codes is None or self.scales is None:
            self.codes = batch.new_zeros((rows, *batch.shape[1:]), dtype=torch.int8)
            self.scales = batch.new_full((rows,), -1.0, dtype=torch.float32)
        elif rows > len(self.codes):
            rows = min(most, max(rows, len(self.codes) * 9 // 8))
            self.codes, self.scales = grown(self.codes, rows), grown(self.scales, rows, -1)

    def _windows(self, features: int, device: torch.device) -> Tensor:
        size = WINDOWS + features
        if self._noise is None or len(self._noise) != size or self._noise.device != device:
            generator = torch.Generator("cpu").manual_seed(self.seed)
            noise = torch.randint(-LEVELS, LEVELS + 1, (size,), generator=generator, device="cpu")
            self._noise = noise.to(device, torch.int8)
        return self._noise.unfold(0, features, 1)


def _as_words(codes: Tensor) -> Tensor:
    """View rows eight bytes at a time if they divide so: they are copied entry by entry."""
    rows = codes.view(len(codes), -1)
    return rows if rows.shape[1] % 8 else rows.view(torch.int64)
