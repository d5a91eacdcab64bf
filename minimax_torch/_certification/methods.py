"""The three methods that bound logit margins from below: IBP, CROWN and alpha-CROWN."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .intervals import Intervals
from .linear_bounds import LinearBounds, margin_rows
from .network import Network
from .nonlinear import Activation, Nonlinear

# The entries of the widest node's coefficients in one pass. A CPU is quickest within its cache.
CPU_ENTRIES, DEVICE_ENTRIES = 2**19, 2**24
MARGIN_STEPS, UNIT_STEPS = 15, 6  # of Adam on the slopes
OPTIMIZED_UNITS = 48  # in each layer: those whose intervals cost the margins most
# Its units are optimized if the gain on a margin alone, this many times over, would prove it.
HOPE = 4.0

Bound = Callable[[Tensor], Tensor]


class OutOfTime(Exception):
    """The time limit has passed."""


def rows_per_pass(network: Network, device: torch.device) -> int:
    """Return how many linear functions are taken through the network at once."""
    entries = CPU_ENTRIES if device.type == "cpu" else DEVICE_ENTRIES
    widest = max(shape.numel() for shape in network.shapes)
    total = sum(shape.numel() for shape in network.shapes)  # which optimized slopes keep
    return max(1, min(entries // widest, 32 * entries // total))


@dataclass(frozen=True)
class Request:
    """The proofs that are asked for."""

    scales: Sequence[float] = (1.0,)  # of the radius, rising
    every_class: bool = False  # whether a margin is worth proving if another of its example fails
    enough: float = 1e-30  # a bound this high needs no more work
    optimize: bool = True  # whether to run alpha-CROWN
    deadline: float = math.inf  # on the monotonic clock


@dataclass
class Prover:
    """Raises `lower` in place, until the `wanted` margins are high enough or a method is spent.

    Both have the shape (examples, classes).
    """

    intervals: Intervals
    labels: Tensor
    wanted: Tensor
    lower: Tensor
    request: Request

    def by_intervals(self) -> None:
        """Run IBP, with the margins taken through the last affine operations."""
        self.intervals.propagate()
        self._bound_margins(self._logits().by_intervals)

    def by_crown(self) -> None:
        """Run CROWN on IBP's intervals; then on intervals that CROWN itself has narrowed."""
        self.intervals.propagate()
        self._bound_margins(self._logits().by_crown)
        if self._open().any():
            self.intervals.propagate(self._narrow_by_crown)
            self._bound_margins(self._logits().by_crown)

    def by_optimized_slopes(self) -> None:
        """Run CROWN; then alpha-CROWN on the margins, and on the units that matter most."""
        self.by_crown()
        before = self.lower.clone()
        self._optimize_margins()
        hopeless = self._open() & (self.lower + HOPE * (self.lower - before) < self.request.enough)
        if not self.request.every_class:
            hopeless = hopeless.any(1, keepdim=True)
        self.wanted = self.wanted & ~hopeless
        if self._open().any():
            self._optimize_units()
            self._optimize_margins()

    def _logits(self) -> LinearBounds:
        return LinearBounds(self.intervals, self.intervals.network.output)

    def _open(self) -> Tensor:
        return self.wanted & (self.lower < self.request.enough)

    def _optimize_margins(self) -> None:
        bounds = self._logits()
        self._bound_margins(lambda rows: bounds.optimized(rows, MARGIN_STEPS, self.request.enough))

    def _bound_margins(self, bound: Bound) -> None:
        open_margins, classes = self._open(), self.lower.shape[1]
        counts = open_margins.sum(1, keepdim=True)
        order = open_margins.byte().argsort(dim=1, descending=True, stable=True)
        # An example with fewer open margins than the others repeats its first.
        columns = torch.arange(int(counts.max()), device=order.device)
        others = order[:, : len(columns)].where(columns < counts, order[:, :1])
        for part in self._in_passes(others):
            found = bound(margin_rows(self.labels, part, classes, self.lower))
            found = found.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
            self.lower.scatter_reduce_(1, part, found, "amax")

    def _optimize_units(self) -> None:
        """Narrow, layer by layer, the units whose lines cost each example's worst margin most."""
        worst = self.lower.masked_fill(~self._open(), torch.inf).argmin(1, keepdim=True)
        bounds = self._logits()
        bounds.by_crown(margin_rows(self.labels, worst, self.lower.shape[1], self.lower))

        def narrow(node: int) -> None:
            if isinstance(self.intervals.network.operations[node], Activation):
                costs = bounds.weights[node][:, 0].abs() * self._looseness(node)
                self._narrow(node, costs, OPTIMIZED_UNITS, optimize=True)

        self.intervals.propagate(narrow)

    def _looseness(self, node: int) -> Tensor:
        operation = self.intervals.network.operations[node]
        assert isinstance(operation, Nonlinear)
        interval = self.intervals.of[operation.inputs[0].node]
        return operation.looseness(interval.lower, interval.upper)

    def _narrow_by_crown(self, node: int) -> None:
        self._narrow(node, self._looseness(node), math.inf, optimize=False)

    def _narrow(self, node: int, costs: Tensor, most: float, optimize: bool) -> None:
        """Narrow the intervals of a nonlinear operation's costliest inputs."""
        intervals = self.intervals
        source = intervals.network.operations[node].inputs[0].node
        costs = costs.reshape(len(costs), -1).where(self._open().any(1, keepdim=True), 0.0)
        count = int(min(most, int((costs > 0).sum(1).max())))
        if source in intervals.exact or not count:
            return
        shape, bounds = intervals.of[source].lower.shape, LinearBounds(intervals, source)
        lower, upper = torch.full_like(costs, -torch.inf), torch.full_like(costs, torch.inf)
        for units in self._in_passes(costs.topk(count).indices, rows_each=2):
            rows = costs.new_zeros(len(costs), 2, units.shape[1], costs.shape[1])
            rows[:, 0].scatter_(2, units[..., None], 1.0)
            rows[:, 1].scatter_(2, units[..., None], -1.0)
            rows = rows.view(len(costs), -1, *shape[1:])
            found = bounds.optimized(rows, UNIT_STEPS) if optimize else bounds.by_crown(rows)
            of_unit, of_negative = found.chunk(2, 1)
            lower.scatter_(1, units, of_unit)
            upper.scatter_(1, units, -of_negative)
        intervals.narrow(source, lower.view(shape), upper.view(shape))

    def _in_passes(self, columns: Tensor, rows_each: int = 1) -> Iterator[Tensor]:
        rows = rows_per_pass(self.intervals.network, columns.device)
        size = max(1, rows // (len(columns) * rows_each))
        for start in range(0, columns.shape[1], size):
            if time.monotonic() > self.request.deadline:
                raise OutOfTime
            yield columns[:, start : start + size]
