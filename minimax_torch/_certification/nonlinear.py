"""The nonlinear operations, and the lines that enclose each over an interval. All are monotone."""

from __future__ import annotations

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._tensors import divide
from .affine import Value


class Lines(NamedTuple):
    """Slopes and intercepts of a lower and an upper linear bound on each output entry."""

    lower_slope: Tensor
    lower_intercept: Tensor
    upper_slope: Tensor
    upper_intercept: Tensor


class Nonlinear:
    """The base. Its methods take the least and the greatest value of each input entry."""

    def __init__(self, value: Value) -> None:
        self.inputs = [value]

    def __call__(self, value: Tensor) -> Tensor:
        raise NotImplementedError

    def lines(self, lower: Tensor, upper: Tensor) -> Lines:
        """Return CROWN's bounds (Zhang et al., 2018)."""
        raise NotImplementedError

    def looseness(self, lower: Tensor, upper: Tensor) -> Tensor:
        """Return, for each input entry, about how much its interval costs; zero if nothing."""
        raise NotImplementedError


class Activation(Nonlinear):
    """A function of each entry alone. Any slope gives valid lines, so slopes can be optimized."""

    def slope_range(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        """Return the least and the greatest derivative on the interval."""
        raise NotImplementedError

    def lines(self, lower: Tensor, upper: Tensor, slope: Tensor | None = None) -> Lines:
        """Return the lines of a `slope` within its range, or CROWN's."""
        raise NotImplementedError

    def looseness(self, lower: Tensor, upper: Tensor) -> Tensor:
        lines, middle = self.lines(lower, upper), (lower + upper) / 2
        rise = (lines.upper_slope - lines.lower_slope) * middle
        return rise + lines.upper_intercept - lines.lower_intercept


class ReLU(Activation):
    """With a `leak` from 0 to 1, the leaky one."""

    def __init__(self, value: Value, leak: float = 0.0) -> None:
        super().__init__(value)
        self.leak = leak

    def __call__(self, value: Tensor) -> Tensor:
        return F.leaky_relu(value, self.leak) if self.leak else value.relu()

    def slope_range(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        return self._slope((lower >= 0).to(lower)), self._slope((upper > 0).to(lower))

    def lines(self, lower: Tensor, upper: Tensor, slope: Tensor | None = None) -> Lines:
        below, above = (-lower).relu(), upper.relu()
        share = divide(above, above + below)
        if slope is None:
            slope = self._slope((above > below).to(lower))  # the line that leaves less area
        intercept = (1 - self.leak) * share * below
        return Lines(slope, torch.zeros_like(lower), self._slope(share), intercept)

    def looseness(self, lower: Tensor, upper: Tensor) -> Tensor:
        return self.lines(lower, upper).upper_intercept

    def _slope(self, share: Tensor) -> Tensor:
        return self.leak + (1 - self.leak) * share


class Tanh(Activation):
    """Its lines are parallel, and touch it at an end or where it has their slope."""

    width, height = 1.0, 1.0  # it is height * tanh(x / width), plus a constant

    def __call__(self, value: Tensor) -> Tensor:
        return value.tanh()

    def slope_range(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        furthest = torch.maximum(-lower, upper)
        nearest = torch.zeros_like(lower).clamp(lower, upper)
        return self._derivative(furthest), self._derivative(nearest)

    def lines(self, lower: Tensor, upper: Tensor, slope: Tensor | None = None) -> Lines:
        if slope is None:
            chord = divide(self(upper) - self(lower), upper - lower)
            slope = chord.clamp(*self.slope_range(lower, upper))
        relative = slope.detach() * (self.width / self.height)
        tangent = self.width * relative.rsqrt().clamp(min=1).acosh()
        points = lower, upper, tangent.clamp(lower, upper), (-tangent).clamp(lower, upper)
        intercepts = torch.stack([self(point) - slope * point for point in points])
        return Lines(slope, intercepts.amin(0), slope, intercepts.amax(0))

    def _derivative(self, value: Tensor) -> Tensor:
        return self.height / self.width / (value / self.width).cosh().square()


class Sigmoid(Tanh):
    """A stretched and shifted tanh."""

    width, height = 2.0, 0.5

    def __call__(self, value: Tensor) -> Tensor:
        return value.sigmoid()


class Maximum(Nonlinear):
    """The maximum along the last dimension, over the entries that are `real` and not padding."""

    def __init__(self, value: Value, real: Tensor) -> None:
        super().__init__(value)
        self.real = real

    def __call__(self, value: Tensor) -> Tensor:
        return value.where(self.real, -torch.inf).amax(-1)

    def lines(self, lower: Tensor, upper: Tensor) -> Lines:
        """Bound it below by one entry, and above by t + the sum of relu(entry - t), for a level t.

        At the level chosen here, only the two highest entries have a chord that is not zero.
        """
        level, best = lower.where(self.real, -torch.inf).max(-1, keepdim=True)
        highest = upper.where(self.real, -torch.inf)
        if upper.shape[-1] > 2:
            level = torch.maximum(level, highest.topk(3).values[..., 2:])
        slopes = divide((highest - level).relu(), upper - lower).clamp(max=1)
        intercept = level[..., 0] - (slopes * lower).sum(-1)
        chosen = torch.zeros_like(lower).scatter(-1, best, 1.0)
        return Lines(chosen, torch.zeros_like(intercept), slopes, intercept)

    def looseness(self, lower: Tensor, upper: Tensor) -> Tensor:
        overlap = (upper - self(lower)[..., None]).relu() * self.real
        return overlap * ((overlap > 0).sum(-1, keepdim=True) > 1)
