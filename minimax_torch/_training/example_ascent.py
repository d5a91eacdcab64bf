"""The turn of the perturbations per example, during one step."""

from __future__ import annotations

import contextlib
import itertools
import warnings
from collections.abc import Callable, Generator, Iterator

import torch
from torch import Tensor

from .._adversary.base import Adversary, Mode
from .._adversary.batch import Batch
from .._adversary.joint import JointRegion
from .._game.multipliers import SharedMultipliers
from .._tensors import norm, widened
from .inner_pass import InnerPass, inner_pass, inner_passes
from .loops import effort
from .loops.inner_examples import PENALIZED_STEPS, PenalizedAscent, SteepestAscent
from .passes import Passes, Reading


class ExampleAscent:
    """Ascends on the attacked batches. Nothing is stored until the step is known to stand."""

    def __init__(self, passes: Passes, met: list[Adversary]) -> None:
        self.passes, self.met = passes, met
        self.adversaries = [a for a in passes.game.adversaries if a.per_example]
        self.takes_part = bool(self.adversaries)
        self.steps = 0
        # Fitted to single examples, by micro-batch and constraint.
        self.multipliers: dict[tuple[int, str], Tensor] = {}
        # Each batch, with its perturbation before the last step.
        self._moves: list[tuple[Batch, Tensor]] = []
        self._reached: list[Batch] = []
        self._begun: Iterator[tuple[list[Batch], InnerPass]] | None = None

    def run(self, steps: int | None, state: effort.Effort) -> None:
        """Run the inner loop: `steps` passes, or as many as the adversary needs to keep up."""
        game = self.passes.game
        alone = len(self.adversaries) == len(game.adversaries)
        constrained = any(constraint.on_adversary for constraint in game.constraints)
        if all(a.idle for a in self.adversaries) and not (constrained and alone):
            return
        with inner_passes(self.passes), contextlib.closing(self._sweep()) as sweep:
            first = next(sweep)
            if not alone:  # the first call shows whether the constraints concern other adversaries
                constrained = any(value is None for value in self.passes.unreached.values())
            self._begun = itertools.chain([first], sweep)
            if constrained or any(adversary.concavity for adversary in self.adversaries):
                self._ascend_penalized(steps or PENALIZED_STEPS)
            else:
                self._ascend_steepest(state.plan(steps))
        self._warn_of_unused()

    def residual(self) -> Callable[[], Tensor] | None:
        """Return a way to get the last inner step's root-mean-square length, should anyone ask."""
        moves = [(batch.delta, before) for batch, before in self._moves]
        if not moves:
            return None
        return lambda: norm([a - b for a, b in moves]) / sum(len(a) for a, _ in moves) ** 0.5

    def _warn_of_unused(self) -> None:
        for adversary in self.adversaries:
            if adversary not in self.met and not adversary.idle:
                self.met.append(adversary)
                if not any(batch in self._reached for batch in adversary.batches):
                    warnings.warn(
                        f"The loss does not depend on one {adversary.layout()} that the optimizer "
                        "was given. Call it in the closure, unless it is meant for other steps.",
                        RuntimeWarning,
                        stacklevel=2,
                    )

    def _next_pass(self) -> Iterator[tuple[list[Batch], InnerPass]]:
        begun, self._begun = self._begun, None
        return begun or self._sweep()

    def _sweep(self) -> Generator[tuple[list[Batch], InnerPass]]:
        """Make one pass over the micro-batches, freeing each graph before the next is built."""
        self.steps += 1
        self.passes.inner_count += 1
        self._moves = []
        for closure in range(len(self.passes.closures)):
            result = inner_pass(self.passes, closure, Mode.ASCEND, self._leaves, _weigh)
            batches = [batch for batch in self.passes.game.used if batch.leaf is not None]
            self._moves += [(batch, batch.delta) for batch in batches]
            self._reached += itertools.compress(batches, result.reached)
            with self.passes.own_precision():
                yield batches, result

    def _leaves(self) -> list[Tensor]:
        return [batch.leaf for batch in self.passes.game.used if batch.leaf is not None]

    def _ascend_steepest(self, plan: effort.Plan) -> None:
        ascents: dict[Batch, SteepestAscent] = {}
        losses: list[list[Tensor]] = [[] for _ in range(plan.passes)]  # by pass and micro-batch
        forecasts: list[Tensor] = []  # of the first step's gain, by batch
        for seen in losses:
            for batches, result in self._next_pass():
                seen.append(result.loss)
                for batch, gradient in zip(batches, result.gradients, strict=True):
                    if batch not in ascents:
                        ascents[batch] = SteepestAscent(batch.region, batch.warm, plan)
                    before, batch.delta = batch.delta, ascents[batch].advance(batch.delta, gradient)
                    if plan.probing and self.steps == 1:
                        forecasts.append((gradient * (batch.delta - before)).sum())
        if plan.probing:
            totals = [torch.stack(parts).sum() for parts in losses]
            counts = (batch.warm.sum() for batch in ascents if batch.warm is not None)
            warm = sum(counts, torch.zeros_like(totals[0])) / sum(map(len, ascents))
            self.passes.checks.findings += plan.findings(totals, torch.stack(forecasts).sum(), warm)

    def _ascend_penalized(self, steps: int) -> None:
        ascents: dict[Batch, PenalizedAscent] = {}
        for _ in range(steps):
            for batches, result in self._next_pass():
                # The loss is a mean, so each example's own gradient is that many times larger.
                examples = max(
                    sum(len(b) for b in a.used if not b.position) for a in self.adversaries
                )
                gradients = {
                    batch: examples * gradient - batch.concavity * batch.delta
                    for batch, gradient in zip(batches, result.gradients, strict=True)
                }
                # A constraint per example ties the example's inputs together.
                for tied in [batches] if result.left else [[batch] for batch in batches]:
                    if tied[0] not in ascents:
                        region = JointRegion([batch.region for batch in tied])
                        ascents[tied[0]] = PenalizedAscent(region, steps)
                    self._advance(ascents[tied[0]], tied, gradients, result.left)

    def _advance(
        self,
        ascent: PenalizedAscent,
        batches: list[Batch],
        gradients: dict[Batch, Tensor],
        readings: list[Reading],
    ) -> None:
        region = ascent.region
        delta = ascent.advance(
            region.join([batch.delta for batch in batches]),
            region.join([gradients[batch] for batch in batches]),
            *self._linearize(readings, region),
        )
        for batch, part in zip(batches, region.split(delta), strict=True):
            batch.delta = part
        found = iter(ascent.multipliers)
        for reading in readings:
            columns = [next(found).flatten() for _ in range(reading.value[0].numel())]
            self.multipliers[reading.closure, reading.constraint.name] = torch.stack(columns, 1)

    def _linearize(
        self, readings: list[Reading], region: JointRegion
    ) -> tuple[list[Tensor], list[Tensor]]:
        """Return each per-example entry's values and gradients: one backward pass for each."""
        values, normals, leaves = [], [], self._leaves()
        for reading in readings:
            with torch.enable_grad():
                columns = reading.value.reshape(len(reading.value), -1).unbind(1)
                totals = [column.sum() for column in columns]
            for column, total in zip(columns, totals, strict=True):
                parts = self.passes.gradients(total, leaves, keep_graph=True)
                if all(part is None for part in parts):
                    raise reading.constraint.no_gradient_error()
                pairs = zip(parts, leaves, strict=True)
                normal = region.join([torch.zeros_like(v) if g is None else g for g, v in pairs])
                normal = self.passes.unscaled(widened(normal))
                name = reading.constraint.name
                self.passes.checks.expect_finite(f"the gradient of constraint {name!r}", normal)
                values.append(column.detach())
                normals.append(normal)
            reading.value = reading.value.detach()
        return values, normals


def _weigh(reading: Reading) -> Tensor | None:
    """Hold a shared constraint's weight fixed, so that no rank or micro-batch needs another's."""
    if reading.constraint.per_example:
        return None
    dual = reading.constraint.dual
    return dual.weight() if isinstance(dual, SharedMultipliers) else torch.zeros_like(reading.value)
