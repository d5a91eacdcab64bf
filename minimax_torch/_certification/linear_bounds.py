"""Linear bound propagation: CROWN (Zhang et al., 2018), and its slopes optimized (Xu et al., 2021).

A linear function of one node is rewritten as a lower bound in the nodes before it, down to the
input, where the region gives its least value. Coefficients have the shape (examples, rows, *node).
"""

from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import Tensor

from .affine import Affine
from .intervals import Intervals
from .nonlinear import Activation, Lines, Nonlinear

# Adam's settings for the slopes, as shares of their ranges.
LEARNING_RATE, DECAY, BETAS = 0.35, 0.9, (0.7, 0.99)


class LinearBounds:
    """Bounds linear functions of a node from below, given the intervals of the nodes before it."""

    def __init__(self, intervals: Intervals, node: int) -> None:
        self.intervals, self.node = intervals, node
        self._lines: dict[int, Lines] = {}
        # The coefficients that each nonlinear node had in the last bound.
        self.weights: dict[int, Tensor] = {}

    def by_intervals(self, rows: Tensor) -> Tensor:
        """Go back through the last affine operations only, and stop at the intervals before."""
        return self._bound(rows, None)

    def by_crown(self, rows: Tensor) -> Tensor:
        """Go back to the input."""
        return self._bound(rows, {})

    def optimized(self, rows: Tensor, steps: int, enough: float = torch.inf) -> Tensor:
        """Ascend each row's bound in slopes of its own, and return its best value."""
        best, shares, ranges = self.by_crown(rows), {}, {}
        for node in self.weights:
            operation = self.intervals.network.operations[node]
            if isinstance(operation, Activation):
                low, high = operation.slope_range(*self._input_bounds(operation))
                share = ((self._lines[node].lower_slope - low) / (high - low)).nan_to_num(0, 0, 0)
                shares[node] = share.expand(-1, rows.shape[1], *share.shape[2:]).clone()
                ranges[node] = low, high
        if not shares:
            return best
        adam = torch.optim.Adam([share.requires_grad_() for share in shares.values()], betas=BETAS)
        for step in range(steps + 1):
            with torch.enable_grad():
                slopes = {node: torch.lerp(*ranges[node], share) for node, share in shares.items()}
                bounds = self._bound(rows, slopes)
                loss = -bounds.sum()
            best = best.fmax(bounds.detach())
            if step == steps or (best > enough).all():
                break
            adam.zero_grad()
            loss.backward(inputs=list(shares.values()))
            adam.param_groups[0]["lr"] = LEARNING_RATE * DECAY**step
            adam.step()
            for share in shares.values():
                share.data.nan_to_num_(0).clamp_(0, 1)
        return best

    def _bound(self, rows: Tensor, slopes: Mapping[int, Tensor] | None) -> Tensor:
        """Return the bound with these slopes, and CROWN's elsewhere; or by intervals if None."""
        intervals = self.intervals
        pending, bound = {self.node: rows}, rows.new_zeros(rows.shape[:2])
        while pending:
            node = max(pending)  # all that use it come after it
            rows, operation = pending.pop(node), intervals.network.operations.get(node)
            if node == 0 and not intervals.region.is_box:
                bound = bound + self._least_in_region(rows)
                continue
            if operation is None or (slopes is None and isinstance(operation, Nonlinear)):
                box = intervals.of[node]
                bound = bound + _dot(rows, box.centre) - _dot(rows.abs(), box.radius)
                continue
            if isinstance(operation, Affine):
                offset, parts = self._through_affine(node, operation, rows)
            else:
                assert slopes is not None
                offset, parts = self._through_nonlinear(node, operation, rows, slopes.get(node))
            bound = bound + offset
            for value, part in zip(operation.inputs, parts, strict=True):
                pending[value.node] = pending[value.node] + part if value.node in pending else part
        return bound

    def _through_affine(
        self, node: int, operation: Affine, rows: Tensor
    ) -> tuple[Tensor | float, list[Tensor]]:
        offset: Tensor | float = 0.0
        if operation.bias is not None:
            offset = _dot(rows, operation.bias.expand(len(rows), *rows.shape[2:]))
        if node in self.intervals.errors:
            offset = offset - _dot(rows.detach().abs(), self.intervals.errors[node])
        parts = operation.transposed(rows.flatten(0, 1))
        return offset, [part.unflatten(0, rows.shape[:2]) for part in parts]

    def _through_nonlinear(
        self, node: int, operation: Nonlinear, rows: Tensor, slope: Tensor | None
    ) -> tuple[Tensor, list[Tensor]]:
        """Take the lower line where a coefficient is positive, and else the upper one."""
        if slope is not None:
            assert isinstance(operation, Activation)
            lines = operation.lines(*self._input_bounds(operation), slope)
        else:
            if node not in self._lines:
                self._lines[node] = operation.lines(*self._input_bounds(operation))
            lines = self._lines[node]
        positive = rows.relu()
        negative = rows - positive
        error = self.intervals.errors[node][:, None]
        offset = _dot(positive, lines.lower_intercept - error)
        offset = offset + _dot(negative, lines.upper_intercept + error)
        self.weights[node] = rows.detach()
        if not isinstance(operation, Activation):  # its slopes have a dimension for the window
            positive, negative = positive[..., None], negative[..., None]
        return offset, [torch.addcmul(positive * lines.lower_slope, negative, lines.upper_slope)]

    def _input_bounds(self, operation: Nonlinear) -> tuple[Tensor, Tensor]:
        interval = self.intervals.of[operation.inputs[0].node]
        return interval.lower[:, None], interval.upper[:, None]

    def _least_in_region(self, rows: Tensor) -> Tensor:
        region = self.intervals.region
        least = _dot(rows, region.inputs) - region.maximum(-rows.transpose(0, 1).contiguous()).T
        if 0 in self.intervals.errors:
            least = least - _dot(rows.detach().abs(), self.intervals.errors[0])
        return least


def _dot(rows: Tensor, values: Tensor) -> Tensor:
    """Return each row's product with its example's values, or with values of its own."""
    flat = rows.reshape(*rows.shape[:2], -1)
    if values.numel() == rows.numel():
        return (flat * values.reshape(flat.shape)).sum(2)
    values = values.reshape(len(flat), 1, -1).to(flat.dtype)
    if len(flat) == 1:  # a CPU's batched product is several times slower
        return (flat[0] @ values[0, 0])[None]
    return (values @ flat.mT)[:, 0]


def margin_rows(labels: Tensor, others: Tensor, classes: int, like: Tensor) -> Tensor:
    """Return the coefficients of each example's logit margins over the classes `others`."""
    rows = like.new_zeros(*others.shape, classes).scatter_(2, others[..., None], -1.0)
    return rows + torch.nn.functional.one_hot(labels, classes)[:, None]
