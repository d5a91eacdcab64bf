"""Moves perturbations under the adversary's constraints, or against a quadratic cost."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from ..._adversary.batch import Batch
from ..._adversary.linear_constraints import LinearConstraints, jacobian
from ..._adversary.norms.product import ProductRegion
from ..._tensors import upcast
from ..dual.values import Measurement
from ..runtime.passes import Passes, Reading
from .pgd import ROUNDS, PenalizedAscent

# Rules count as linear while their values and gradients stray by less than this share.
STRAY = 1e-4


class RuledAscent:
    """Gradients of rules cost a backward pass each, so linear ones are found out and remembered.

    `normals` holds the rules' coefficients if the last step found them the same for every example
    and at every point. The usual steepest step then needs only to be put back onto the rules.
    """

    def __init__(self, passes: Passes, normals: Tensor | None) -> None:
        self.passes, self.normals = passes, normals
        # Fitted to single examples, by micro-batch and constraint.
        self.multipliers: dict[tuple[int, str], Tensor] = {}
        self._ascents: dict[Batch, PenalizedAscent] = {}
        self._regions: dict[Batch, ProductRegion] = {}
        self._strays: list[Tensor] = []
        self._forecasts: dict[int, Tensor] = {}  # of the rules' values, by micro-batch
        self._names: list[str] = []

    def knows(self, batches: Sequence[Batch], readings: Sequence[Reading]) -> bool:
        """Say whether the remembered coefficients can stand for these rules."""
        shape = sum(r.value[0].numel() for r in readings), sum(b.inputs[0].numel() for b in batches)
        if self.normals is not None and self.normals.shape != shape:
            self.normals = None
        return self.normals is not None

    def put_back(
        self,
        batches: list[Batch],
        starts: list[Tensor],
        gradients: list[Tensor],
        readings: list[Reading],
    ) -> None:
        """Bring perturbations that have just left `starts` back onto the remembered rules."""
        assert self.normals is not None
        region = self._region(batches)
        rules = _rules(region, self.normals, readings, region.join(starts))
        point = region.join([batch.delta for batch in batches])
        point = rules.backed_off(rules.restore(point, ROUNDS))
        _assign(batches, region.split(point))
        self._forecasts[readings[0].closure] = rules.values(point)
        self._note(readings, rules.multipliers(point, len(point) * region.join(gradients)))

    def advance(
        self, batches: list[Batch], gradients: list[Tensor], readings: list[Reading], steps: int
    ) -> None:
        """Take one of `steps` penalized steps, on a fresh linearization of the rules."""
        # The loss is a mean, so each example's own gradient is that many times larger.
        adversaries = self.passes.game.adversaries
        examples = max(sum(len(b) for b in a.used if not b.position) for a in adversaries)
        uphill = {
            batch: examples * gradient - batch.concavity * batch.delta
            for batch, gradient in zip(batches, gradients, strict=True)
        }
        # A constraint per example ties the example's inputs together.
        for tied in [batches] if readings else [[batch] for batch in batches]:
            region = self._region(tied)
            ascent = self._ascents.setdefault(tied[0], PenalizedAscent(region, steps))
            point, rules = region.join([batch.delta for batch in tied]), None
            if readings:
                rules = _rules(region, self._linearize(tied, readings), readings, point)
            point = ascent.advance(point, region.join([uphill[batch] for batch in tied]), rules)
            _assign(tied, region.split(point))
            self._note(readings, ascent.multipliers)

    def check_linearity(self, measurements: Mapping[str, Measurement]) -> None:
        """Raise the alarm "curved" unless the rules behaved as `normals` says."""
        if self._forecasts:
            numbers = range(len(self.passes.closures))
            forecast = torch.cat([self._forecasts[number] for number in numbers])
            actual = _columns([measurements[name].value for name in self._names])
            self._strays.append(_strays(actual, forecast, 0))
        if self._strays:
            self.passes.checks.alarms["curved"] = torch.stack(self._strays).any()

    def _region(self, batches: list[Batch]) -> ProductRegion:
        if batches[0] not in self._regions:
            self._regions[batches[0]] = ProductRegion([batch.region for batch in batches])
        return self._regions[batches[0]]

    def _linearize(self, batches: list[Batch], readings: list[Reading]) -> Tensor:
        passes, region = self.passes, self._region(batches)
        leaves = [batch.leaf for batch in batches if batch.leaf is not None]
        blocks = []
        for reading in readings:

            def gradient_of(total: Tensor, reading: Reading = reading) -> Tensor:
                parts = passes.gradients(total, leaves, keep_graph=True)
                if all(part is None for part in parts):
                    raise reading.constraint.no_gradient_error()
                pairs = zip(parts, leaves, strict=True)
                return region.join([torch.zeros_like(v) if g is None else g for g, v in pairs])

            blocks.append(passes.unscaled(upcast(jacobian(reading.value, gradient_of))))
            source = f"the gradient of constraint {reading.constraint.name!r}"
            passes.checks.expect_finite(source, blocks[-1])
        normals = torch.cat(blocks, 1)
        if not self._strays or self.normals is None or self.normals.shape != normals.shape[1:]:
            self.normals = normals[0].clone()
        self._strays.append(_strays(normals, self.normals, -1))
        return normals

    def _note(self, readings: list[Reading], multipliers: Tensor | None) -> None:
        self._names = [reading.constraint.name for reading in readings] or self._names
        if multipliers is not None:
            parts = multipliers.split([reading.value[0].numel() for reading in readings], 1)
            for reading, part in zip(readings, parts, strict=True):
                self.multipliers[reading.closure, reading.constraint.name] = part
        for reading in readings:
            reading.value = reading.value.detach()  # frees its graph


def _rules(
    region: ProductRegion, normals: Tensor, readings: list[Reading], at: Tensor
) -> LinearConstraints:
    kinds = [
        torch.full((r.value[0].numel(),), r.constraint.equality, device=at.device) for r in readings
    ]
    values = _columns([reading.value.detach() for reading in readings]).to(at.dtype)
    return LinearConstraints(region, normals.to(at.dtype), values, at, torch.cat(kinds))


def _columns(values: list[Tensor]) -> Tensor:
    return torch.cat([value.reshape(len(value), -1) for value in values], 1)


def _strays(actual: Tensor, expected: Tensor, dim: int) -> Tensor:
    """Say whether any entry misses its expectation, relative to the sizes along `dim`."""
    allowed = STRAY * expected.abs().amax(dim, keepdim=True).clamp(min=0.1 if dim == 0 else 0)
    return ((actual - expected).abs() > allowed).any()


def _assign(batches: list[Batch], deltas: list[Tensor]) -> None:
    for batch, delta in zip(batches, deltas, strict=True):
        batch.delta = delta
