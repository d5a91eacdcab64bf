"""Warm starts, as in ATTA (Zheng et al., 2020): each example's perturbation, a byte per feature."""

from __future__ import annotations

import dataclasses
import warnings
from typing import Any

import torch
from torch import Tensor

from .._tensors import grown, per_example
from .batch import Batch
from .norms.base import LEVELS

SCALE_BYTES = 4  # an example's float32 scale
GROWTH = 9 / 8  # of the table when an index passes its end, so that copying is amortized
# Random starts are windows into one seeded noise vector. Looking one up costs far less than
# drawing it, and it is the same on every device and rank and for any split of a batch. The count
# and the stride are primes, so that consecutive indices get distinct, distant windows.
WINDOWS = 65521
WINDOW_STRIDE = 7919


@dataclasses.dataclass
class Store:
    """Perturbations in units of eps, so that they stay valid when eps is ramped."""

    seed: int
    draws: int = 0  # examples served so far, which moves the random starts along
    overflowed: bool = False  # storing has stopped; a resume with a larger cap restarts it
    codes: Tensor | None = None
    scales: Tensor | None = None  # negative for an example not seen yet

    def __post_init__(self) -> None:
        self._noise: Tensor | None = None

    @property
    def bytes(self) -> int:
        """The memory that it takes."""
        return 0 if self.codes is None else self.codes.numel() + SCALE_BYTES * len(self.codes)

    def state(self) -> dict[str, Any]:
        """Return the arguments that rebuild it."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def read(self, batch: Batch, drawn: int, restart: int) -> None:
        """Give each example its stored start, or a random one if it has none.

        A `restart` other than zero gives all of them a random one, which differs with its number.
        """
        like, index, region = batch.inputs, batch.index, batch.region
        known = index is not None and not self.overflowed and self._fits(like)
        if index is None or not known:
            index = torch.arange(len(like), device=like.device) + (self.draws + drawn) % WINDOWS
        window = index + restart if known and restart else index
        windows = self._windows(like[0].numel(), like.device)
        codes = windows.index_select(0, window * WINDOW_STRIDE % WINDOWS).view(like.shape)
        scales = None
        if known and self.codes is not None and self.scales is not None:
            self.codes, self.scales = self.codes.to(like.device), self.scales.to(like.device)
            # Rows past the end are masked, not checked for: a check would wait for the device.
            rows = index.clamp(0, len(self.scales) - 1)
            stored = self.scales.index_select(0, rows)
            batch.warm = per_example((stored >= 0).logical_and_(rows == index), like)
            if not restart:
                scales = stored
                # A select by arithmetic, which is quicker than `where`; int8 overflow wraps back.
                change = self.codes.index_select(0, rows).sub_(codes)
                codes = codes.addcmul_(change, batch.warm.view(torch.int8))
        batch.delta = region.decode(codes.to(like.dtype), scales, batch.warm)

    def write(self, batch: Batch, rows: int, max_bytes: int) -> None:
        """Store a batch's perturbations. `rows` must exceed every index."""
        delta, index, region = batch.delta.detach(), batch.index, batch.region
        if index is not None and not self.overflowed:
            self._reserve(delta, rows, max_bytes)
        self.draws += len(delta)
        if index is None or self.codes is None or self.scales is None:
            return
        codes, scales = region.encode(delta)
        self.scales[index] = scales.float()
        _as_words(self.codes)[index] = _as_words(codes.round_().to(torch.int8).contiguous())

    def _fits(self, batch: Tensor) -> bool:
        return self.codes is None or self.codes.shape[1:] == batch.shape[1:]

    def _reserve(self, batch: Tensor, rows: int, max_bytes: int) -> None:
        row_bytes = batch[0].numel() + SCALE_BYTES
        most = max_bytes // row_bytes
        if self.codes is not None and not self._fits(batch):
            self._stop_storing(
                f"The inputs' shape changed from {tuple(self.codes.shape[1:])} to "
                f"{tuple(batch.shape[1:])}, so stored perturbations no longer line up.",
                "Pad inputs to one shape to keep warm starts, or leave the index out.",
            )
        elif rows > most:
            self._stop_storing(
                f"Storing perturbations for {rows} examples takes {rows * row_bytes} bytes, over "
                f"the {max_bytes} that max_bytes leaves.",
                "Raise Perturbation's max_bytes to keep warm starts.",
            )
        elif self.codes is None or self.scales is None:
            self.codes = batch.new_zeros((rows, *batch.shape[1:]), dtype=torch.int8)
            self.scales = batch.new_full((rows,), -1.0, dtype=torch.float32)
        elif rows > len(self.codes):
            rows = min(most, max(rows, int(len(self.codes) * GROWTH)))
            self.codes, self.scales = grown(self.codes, rows), grown(self.scales, rows, -1)

    def _stop_storing(self, cause: str, advice: str) -> None:
        self.overflowed, self.codes, self.scales = True, None, None
        message = f"{cause} Training goes on from random starts. {advice}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)

    def _windows(self, features: int, device: torch.device) -> Tensor:
        size = WINDOWS + features
        # A longer vector begins with the shorter one, so inputs of varying size can share it.
        if self._noise is None or len(self._noise) < size or self._noise.device != device:
            generator = torch.Generator("cpu").manual_seed(self.seed % 2**64)
            noise = torch.randint(-LEVELS, LEVELS + 1, (size,), generator=generator, device="cpu")
            self._noise = noise.to(device, torch.int8)
        return self._noise.unfold(0, features, 1)


def _as_words(codes: Tensor) -> Tensor:
    """View rows eight bytes at a time if they divide so: they are copied entry by entry."""
    rows = codes.view(len(codes), -1)
    return rows if rows.shape[1] % 8 else rows.view(torch.int64)
