"""The categories that a batch's examples may switch to."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

TOLERANCE = 1e-2  # of a one-hot entry around 0 or 1: normalizing rounds, perhaps in half precision


class Groups(NamedTuple):
    """The one-hot groups, padded to one width: both tensors are (groups, width)."""

    positions: Tensor
    real: Tensor  # false for the padding
    max_switches: int


class Switches:
    """Each example's categories. Tensors with the batch's shape are in the inputs' units.

    A row without any 1 in a group, as for an unknown category, may stay so or switch to any.
    """

    def __init__(
        self, groups: Groups, raw: Tensor, unit: Tensor, rises: Tensor, falls: Tensor
    ) -> None:
        """`unit` is a raw 1 in the inputs' units. `rises` and `falls` say which entries may."""
        self.groups, self.raw, self.unit = groups, raw, unit
        self.present = (self._grouped(raw) > 0.5) & groups.real  # (examples, groups, width)
        can_leave = (self._grouped(falls) | ~self.present).all(-1, keepdim=True)
        self.allowed = self._grouped(rises) & groups.real & ~self.present & can_leave
        self.upper = self._spread(self.allowed)
        self.lower = -self._spread(self.present & self.allowed.any(-1, keepdim=True))

    @property
    def limited(self) -> bool:
        """Whether fewer categories may switch than there are."""
        return self.groups.max_switches < len(self.groups.positions)

    def malformed(self, mask: Tensor | None) -> Tensor:
        """Say which groups of which examples hold anything but zeros and at most one 1."""
        raw = self.raw if mask is None else torch.where(mask, self.raw, 0.0)
        values = self._grouped(raw) * self.groups.real
        ones = values > 0.5
        return ((values - ones.to(values.dtype)).abs() > TOLERANCE).any(-1) | (ones.sum(-1) > 1)

    def best(self, scores: Tensor) -> Tensor:
        """Return the switches that most raise the sum of the chosen categories' scores."""
        scores = self._grouped(scores)
        gains = scores - torch.where(self.present, scores, 0.0).sum(-1, keepdim=True)
        gain, choice = torch.where(self.allowed, gains, -torch.inf).max(-1, keepdim=True)
        switched = gain > 0
        if self.limited:
            first = gain.topk(self.groups.max_switches, -2).indices
            switched = switched & torch.zeros_like(switched).scatter(-2, first, True)
        chosen = choice == torch.arange(scores.shape[-1], device=scores.device)
        return self._spread((chosen.to(scores.dtype) - self.present.to(scores.dtype)) * switched)

    def nearest(self, delta: Tensor) -> Tensor:
        """Return the switches nearest to a perturbation."""
        return self.best(self.raw + delta / self.unit - 0.5)

    def leaving(self, targets: Tensor) -> Tensor:
        """Return the fall of each example's own categories, for each row of categories to take."""
        switched = ((self._grouped(targets) > 0) & self.groups.real).any(-1, keepdim=True)
        return self.lower * (self._spread(switched & self.groups.real) > 0)[:, None]

    def _grouped(self, batch: Tensor) -> Tensor:
        return batch[..., self.groups.positions]

    def _spread(self, grouped: Tensor) -> Tensor:
        """Put raw changes back at their features, in the inputs' units. Padding must hold zeros."""
        changes = grouped.flatten(-2).to(self.raw.dtype)
        result = changes.new_zeros((*changes.shape[:-1], self.raw.shape[-1]))
        return result.index_add_(-1, self.groups.positions.flatten(), changes) * self.unit
