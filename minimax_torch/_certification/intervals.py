"""Interval bound propagation (IBP; Gowal et al., 2018), with an allowance for rounding."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from .._adversary.norms.base import Region
from .._adversary.norms.l1 import L1Region
from .._adversary.norms.l2 import L2Region
from .affine import Affine, Reshape, Weighted
from .network import Network
from .nonlinear import Activation, Nonlinear


class Interval:
    """Bounds on each entry of a batch. Give either pair of tensors; the other follows on demand."""

    def __init__(self, **given: Tensor) -> None:
        vars(self).update(given)

    @cached_property
    def lower(self) -> Tensor:
        return self.centre - self.radius

    @cached_property
    def upper(self) -> Tensor:
        return self.centre + self.radius

    @cached_property
    def centre(self) -> Tensor:
        return torch.lerp(self.lower, self.upper, 0.5)

    @cached_property
    def radius(self) -> Tensor:
        return self.upper - self.centre

    @cached_property
    def magnitude(self) -> Tensor:
        return torch.maximum(-self.lower, self.upper)


def allowance(terms: int, like: Tensor) -> float:
    """Return the rounding error granted to a sum, as a share of its terms' absolute values.

    Rounding errors that are independent add up as the square root of their number (Higham and
    Mary, 2019). This is four times that: they come up in the model's pass and in the bound's.
    """
    return 2 * (math.sqrt(terms) + 2) * torch.finfo(like.dtype).eps


class Intervals:
    """An interval for each node of a network, over one batch's region.

    `errors` holds the rounding that a node's own operation may add. Its interval includes that.
    """

    def __init__(
        self, network: Network, region: Region, further: Sequence[Tensor], rounding: bool = True
    ) -> None:
        """`further` are the inputs that are not attacked. Training does without `rounding`."""
        self.network, self.region, self.rounding = network, region, rounding
        self.errors: dict[int, Tensor] = {}
        clean = region.inputs
        box = Interval(lower=clean + region.lower, upper=clean + region.upper)
        self.of = {0: box}
        for node, value in enumerate(further, 1):
            self.of[node] = Interval(centre=value.to(clean), radius=clean.new_zeros(value.shape))
        if rounding:
            for node, interval in self.of.items():
                self.errors[node] = allowance(clean[0].numel(), clean) * interval.magnitude
            self.of[0] = Interval(centre=box.centre, radius=box.radius + self.errors[0])
        self.exact = self._exact_nodes()
        self._in_ball = self._bounds_by_ball()

    def propagate(self, refine: Callable[[int], None] | None = None) -> None:
        """Bound each node in turn, and keep what was tighter before.

        `refine` is given each nonlinear operation's node, and may first narrow that one's input.
        """
        for node, operation in self.network.operations.items():
            if isinstance(operation, Affine):
                found = self._through_affine(node, operation)
            else:
                if refine is not None:
                    refine(node)
                found = self._through_nonlinear(node, operation)
            known = self.of.get(node) or self._in_ball.get(node)
            self.of[node] = found
            if known is not None:
                self.narrow(node, known.lower, known.upper)

    def narrow(self, node: int, lower: Tensor, upper: Tensor) -> None:
        """Intersect a node's interval with another."""
        known = self.of[node]
        self.of[node] = Interval(lower=known.lower.fmax(lower), upper=known.upper.fmin(upper))

    def _through_affine(self, node: int, operation: Affine) -> Interval:
        given = [self.of[value.node] for value in operation.inputs]
        if isinstance(operation, Reshape) and "lower" in vars(given[0]):
            return Interval(lower=operation(given[0].lower), upper=operation(given[0].upper))
        centre = operation(*(interval.centre for interval in given))
        radius = operation.absolute(*(interval.radius for interval in given))
        if self.rounding and operation.terms:
            self.errors[node] = _error(operation, [interval.magnitude for interval in given])
            radius = radius + self.errors[node]
        return Interval(centre=centre, radius=radius)

    def _through_nonlinear(self, node: int, operation: Nonlinear) -> Interval:
        given = self.of[operation.inputs[0].node]
        found = Interval(lower=operation(given.lower), upper=operation(given.upper))
        if not self.rounding:
            return found
        own = allowance(1, given.lower) * found.magnitude
        # The lines' intercepts are differences of terms as large as the inputs.
        of_lines = allowance(1, given.lower) * given.magnitude
        if not isinstance(operation, Activation):
            of_lines = of_lines.sum(-1)
        self.errors[node] = own + of_lines
        return Interval(lower=found.lower - own, upper=found.upper + own)

    def _exact_nodes(self) -> set[int]:
        """Return the nodes whose intervals no method can narrow: those of the first layer."""
        independent = {0} if self.region.is_box else set()  # nodes whose entries move on their own
        exact = set(independent)
        for node, operation in self.network.operations.items():
            source = operation.inputs[0].node
            if isinstance(operation, Activation) and source in exact:
                exact.add(node)
            elif isinstance(operation, Affine) and len(operation.inputs) == 1:
                if source in independent or (source in exact and not operation.terms):
                    exact.add(node)
                if source in independent and operation.entrywise:
                    independent.add(node)
        return exact

    def _bounds_by_ball(self) -> dict[int, Interval]:
        """Bound the first layer by Cauchy-Schwarz. The box around an L2 ball is far too large."""
        region = self.region
        if type(region) not in (L1Region, L2Region) or region.per_token:
            return {}
        clean, found = region.inputs, {}
        # Nodes that lie in an ellipsoid up to rounding: its centre, its axes and that error.
        zeros = torch.zeros_like(clean)
        ellipsoids = {0: (clean, zeros + region.eps, self.errors.get(0, zeros))}
        for node, operation in self.network.operations.items():
            if operation.inputs[0].node not in ellipsoids or not isinstance(operation, Affine):
                continue
            if not (operation.entrywise or isinstance(operation, Weighted)):
                continue
            centre, axes, error = ellipsoids[operation.inputs[0].node]
            if self.rounding:
                error = operation.absolute(error) + _error(operation, [centre.abs() + axes])
            if operation.entrywise:
                ellipsoids[node] = operation(centre), operation.absolute(axes), error
            elif isinstance(operation, Weighted):
                squares = operation.squared(axes.square())
                radius = squares.clamp(min=torch.finfo(clean.dtype).tiny).sqrt()
                if self.rounding:
                    radius = radius + error
                found[node] = Interval(centre=operation(centre), radius=radius)
        return found


def _error(operation: Affine, magnitudes: Sequence[Tensor]) -> Tensor:
    sizes = operation.absolute(*magnitudes)
    if operation.bias is not None:
        sizes = sizes + operation.bias.abs()
    # A linear bound also sums over the node's entries.
    return allowance(operation.terms + sizes[0].numel(), sizes) * sizes
