"""Constrained PGD: under the adversary's constraints, or against a quadratic cost."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from ..._adversary.batch import Batch
from ..._adversary.linear_constraints import LinearConstraints, jacobian
from ..._adversary.norms.product import ProductRegion
from ..._tensors import upcast
from ..dual.values import BatchValue
from ..runtime.passes import ConstraintValue, Passes
from .pgd import ROUNDS, PenalizedAscent

# Constraints count as linear while their values and gradients deviate by less than this share.
LINEARITY_TOLERANCE = 1e-4


class ConstrainedPGD:
    """A constraint's gradient costs a backward pass, so linear ones are detected and cached.

    `normals` holds the coefficients if the last step found them the same for every example and at
    every point. The usual PGD step then needs only to be projected onto the constraints.
    """

    def __init__(self, passes: Passes, normals: Tensor | None) -> None:
        self.passes, self.normals = passes, normals
        self._ascents: dict[Batch, PenalizedAscent] = {}
        self._regions: dict[Batch, ProductRegion] = {}
        self._deviations: list[Tensor] = []
        self._predictions: dict[int, Tensor] = {}  # of the constraints' values, by micro-batch
        self._names: list[str] = []

    def knows(self, batches: Sequence[Batch], evaluated: Sequence[ConstraintValue]) -> bool:
        """Say whether the remembered coefficients are those of these constraints."""
        shape = (
            sum(r.value[0].numel() for r in evaluated),
            sum(b.inputs[0].numel() for b in batches),
        )
        if self.normals is not None and self.normals.shape != shape:
            self.normals = None
        if self.normals is not None:  # a loaded state dict puts them on the first weight's device
            self.normals = self.normals.to(batches[0].inputs.device)
        return self.normals is not None

    def project(
        self,
        batches: list[Batch],
        starts: list[Tensor],
        gradients: list[Tensor],
        evaluated: list[ConstraintValue],
    ) -> None:
        """Bring perturbations that have just left `starts` back onto the cached constraints."""
        assert self.normals is not None
        region = self._region(batches)
        constraints = _linear_constraints(region, self.normals, evaluated, region.join(starts))
        point = region.join([batch.delta for batch in batches])
        point = constraints.backed_off(constraints.restore(point, ROUNDS))
        _assign(batches, region.split(point))
        self._predictions[evaluated[0].closure] = constraints.values(point)
        self._note(evaluated, constraints.multipliers(point, len(point) * region.join(gradients)))

    def advance(
        self,
        batches: list[Batch],
        gradients: list[Tensor],
        evaluated: list[ConstraintValue],
        steps: int,
    ) -> None:
        """Take one of `steps` penalized steps, on a fresh linearization of the constraints."""
        # The loss is a mean, so each example's own gradient is that many times larger.
        adversaries = self.passes.game.adversaries
        examples = max(sum(len(b) for b in a.used if not b.position) for a in adversaries)
        direction = {
            batch: examples * gradient - batch.concavity * batch.delta
            for batch, gradient in zip(batches, gradients, strict=True)
        }
        groups = [[batch] for batch in batches]
        if evaluated:  # a constraint per example ties the example's inputs together
            groups = [batches]
        for tied in groups:
            region = self._region(tied)
            ascent = self._ascents.setdefault(tied[0], PenalizedAscent(region, steps))
            point, constraints = region.join([batch.delta for batch in tied]), None
            if evaluated:
                constraints = _linear_constraints(
                    region, self._linearize(tied, evaluated), evaluated, point
                )
            point = ascent.advance(
                point, region.join([direction[batch] for batch in tied]), constraints
            )
            _assign(tied, region.split(point))
            self._note(evaluated, ascent.multipliers)

    def check_linearity(self, batch_values: Mapping[str, BatchValue]) -> None:
        """Set the flag "nonlinear" unless the constraints behaved as `normals` says."""
        if self._predictions:
            numbers = range(len(self.passes.closures))
            predicted = torch.cat([self._predictions[number] for number in numbers])
            actual = _columns([batch_values[name].value for name in self._names])
            self._deviations.append(_deviates(actual, predicted, 0, least_size=0.1))
        if self._deviations:
            self.passes.checks.means["nonlinear"] = torch.stack(self._deviations).any()

    def _region(self, batches: list[Batch]) -> ProductRegion:
        if batches[0] not in self._regions:
            self._regions[batches[0]] = ProductRegion([batch.region for batch in batches])
        return self._regions[batches[0]]

    def _linearize(self, batches: list[Batch], evaluated: list[ConstraintValue]) -> Tensor:
        passes, region = self.passes, self._region(batches)
        leaves = [batch.leaf for batch in batches if batch.leaf is not None]
        blocks = []
        for part in evaluated:

            def gradient_of(total: Tensor, part: ConstraintValue = part) -> Tensor:
                parts = passes.gradients(total, leaves, keep_graph=True)
                if all(g is None for g in parts):
                    raise part.constraint.no_gradient_error()
                dense = [
                    torch.zeros_like(leaf) if own is None else own
                    for leaf, own in zip(leaves, parts, strict=True)
                ]
                return region.join(dense)

            blocks.append(passes.unscaled(upcast(jacobian(part.value, gradient_of))))
            source = f"the gradient of constraint {part.constraint.name!r}"
            passes.checks.expect_finite(source, blocks[-1])
        normals = torch.cat(blocks, 1)
        if not self._deviations or self.normals is None or self.normals.shape != normals.shape[1:]:
            self.normals = normals[0].clone()
        self._deviations.append(_deviates(normals, self.normals, -1))
        return normals

    def _note(self, evaluated: list[ConstraintValue], multipliers: Tensor | None) -> None:
        self._names = [part.constraint.name for part in evaluated] or self._names
        if multipliers is not None:
            parts = multipliers.split([part.value[0].numel() for part in evaluated], 1)
            for part, own in zip(evaluated, parts, strict=True):
                self.passes.fitted[part.closure, part.constraint.name] = own
        for part in evaluated:
            part.value = part.value.detach()  # frees its graph


def _linear_constraints(
    region: ProductRegion, normals: Tensor, evaluated: list[ConstraintValue], at: Tensor
) -> LinearConstraints:
    kinds = [
        torch.full((r.value[0].numel(),), r.constraint.equality, device=at.device)
        for r in evaluated
    ]
    values = _columns([part.value.detach() for part in evaluated]).to(at.dtype)
    return LinearConstraints(region, normals.to(at.dtype), values, at, torch.cat(kinds))


def _columns(values: list[Tensor]) -> Tensor:
    return torch.cat([value.reshape(len(value), -1) for value in values], 1)


def _deviates(actual: Tensor, expected: Tensor, dim: int, least_size: float = 0.0) -> Tensor:
    """Say whether any entry misses its expectation, relative to the sizes along `dim`."""
    sizes = expected.abs().amax(dim, keepdim=True).clamp(min=least_size)
    return ((actual - expected).abs() > LINEARITY_TOLERANCE * sizes).any()


def _assign(batches: list[Batch], deltas: list[Tensor]) -> None:
    for batch, delta in zip(batches, deltas, strict=True):
        batch.delta = delta
