"""A norm's region in which some features are whole numbers, and some are categories."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from ...prox import Operator
from ..norms.base import LEVELS, Region
from .switches import Switches

SLACK = 1e-6  # the share by which rounding may leave a point outside the ball
WHOLE = 1e-3  # a number this close to a whole one is that one
# A step of at least this many radii also switches categories. A shorter one holds them, so that
# the other features can settle.
SWITCHING_STEP = 0.2


class TableRegion(Region):
    """A perturbation is a point of `ball`, where categories have an eps of zero, plus switches.

    Whole numbers stay fractional during an ascent, so that short steps add up. The model sees them
    `rounded`. `maximum` is exact in a box, and else an upper bound that lets them be fractional.
    """

    discrete = True

    def __init__(self, ball: Region, unit: Tensor, switches: Switches | None) -> None:
        """`unit` is the least change of each whole-number feature, and zero for the others."""
        super().__init__(ball.eps, ball.inputs, ball.bounds, ball.per_token)
        self.ball, self.unit, self.switches = ball, unit, switches

    @cached_property
    def lower(self) -> Tensor:
        return self.ball.lower + self.switches.lower if self.switches else self.ball.lower

    @cached_property
    def upper(self) -> Tensor:
        return self.ball.upper + self.switches.upper if self.switches else self.ball.upper

    @cached_property
    def numeric(self) -> Tensor:
        """Which entries can move, other than by a switch."""
        return self.ball.upper > self.ball.lower

    @cached_property
    def continuous(self) -> Tensor:
        return self.numeric & (self.unit == 0)

    def own_norm(self, batch: Tensor) -> Tensor:
        return self.ball.own_norm(batch)

    def radius(self) -> Tensor:
        return self.ball.radius()

    def free(self, delta: Tensor, direction: Tensor) -> Tensor:
        return self.ball.free(delta, direction) & self.numeric

    def usable(self, delta: Tensor, gradient: Tensor) -> Tensor:
        return torch.where(self.numeric, self.ball.usable(delta, gradient), gradient)

    def corner(self, direction: Tensor) -> Tensor:
        corner = self.ball.corner(direction)
        if self.switches is None:
            return corner
        return corner + self.switches.best(direction * self.switches.unit)

    def shrink(self, delta: Tensor) -> Tensor:
        return self._with_switches(self.ball.shrink(delta * self.numeric), delta)

    def retract(self, delta: Tensor) -> Tensor:
        return self._with_switches(self.ball.retract(delta * self.numeric), delta)

    def operator(self) -> Operator:
        raise ValueError(
            "solve() needs a convex set, which integer= and one_hot= do not give. Use step()."
        )

    def stepped(
        self, delta: Tensor, gradient: Tensor, size: float | Tensor, warm: Tensor | None = None
    ) -> Tensor:
        moved = self.ball.stepped(delta * self.numeric, gradient * self.numeric, size, warm)
        return self.switched(torch.where(self.numeric, moved, delta), gradient, size)

    def switched(self, delta: Tensor, gradient: Tensor, size: float | Tensor) -> Tensor:
        if self.switches is None:
            return delta
        best = delta * self.numeric + self.switches.best(gradient * self.switches.unit)
        if isinstance(size, Tensor):
            return torch.where(size >= SWITCHING_STEP, best, delta)
        return best if size >= SWITCHING_STEP else delta

    def malformed(self, mask: Tensor | None) -> Tensor | None:
        return self.switches.malformed(mask) if self.switches else None

    def scattered(self, noise: Tensor) -> Tensor:
        point = self.ball.scattered(noise)
        return point + self.switches.best(noise) if self.switches else point

    def encode(self, delta: Tensor) -> tuple[Tensor, Tensor]:
        codes, scales = self.ball.encode(delta * self.numeric)
        if self.switches:
            codes = codes + LEVELS * self.switches.nearest(delta) / self.switches.unit
        return codes, scales

    def decode(self, codes: Tensor, scales: Tensor | None, warm: Tensor | None) -> Tensor:
        # A stored category has its group's highest code, and noise picks one at random.
        switches = self.switches.best(codes) if self.switches else 0.0
        return self.ball.decode(codes, scales, warm) + switches

    def rounded(self, delta: Tensor, towards_zero: bool = False) -> Tensor:
        numbers, whole = delta * self.numeric, self.unit > 0
        counts = torch.where(whole, numbers / self.unit, 0.0)

        def with_counts(counts: Tensor) -> Tensor:
            return torch.where(whole, counts * self.unit, numbers)

        if self.ball.is_box and not towards_zero:
            return self._with_switches(with_counts(counts.round()), delta)
        inner = (counts + WHOLE * counts.sign()).trunc()
        if towards_zero:
            return self._with_switches(with_counts(inner), delta)
        # Rounding each number alone could leave the ball, or lose a move that is spread thinly. So
        # those with the largest fractions go outwards, as many as keep the perturbation's size.
        fractions = counts.abs() - inner.abs()
        outer = torch.where(fractions > WHOLE, inner + counts.sign(), inner)
        ranks = self.rows(fractions).argsort(dim=1, descending=True, stable=True).argsort(1)
        ranks = ranks.view(delta.shape)
        sizes = [self.own_norm(z * self.inverse) for z in (numbers, with_counts(counts.round()))]
        limit = torch.maximum(*sizes).clamp(max=1) * (1 + SLACK)
        taken = torch.zeros_like(limit)
        for bit in reversed(range(self.features.bit_length())):
            tried = with_counts(torch.where(ranks < taken + 2**bit, outer, inner))
            taken = taken + 2**bit * (self.own_norm(tried * self.inverse) <= limit)
        return self._with_switches(with_counts(torch.where(ranks < taken, outer, inner)), delta)

    def _with_switches(self, numbers: Tensor, delta: Tensor) -> Tensor:
        return numbers + self.switches.nearest(delta) if self.switches else numbers
