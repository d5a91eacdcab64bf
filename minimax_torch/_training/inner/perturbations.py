"""The inner loop for one perturbation per example: its passes, and the update that each feeds."""

from __future__ import annotations

import contextlib
import functools
import itertools
import warnings
from collections.abc import Callable, Generator, Iterator

import torch
from torch import Tensor

from ..._adversary.base import Adversary, Mode
from ..._adversary.batch import Batch
from ..._problem.closure import UnusedAdversaryError
from ..._problem.multipliers import SharedMultipliers
from ..._tensors import dot, norm
from ..runtime.passes import ConstraintValue, Passes
from . import attack_schedule
from .constrained_pgd import ConstrainedPGD
from .gradient import InnerPass, inner_pass, inner_passes
from .pgd import PENALIZED_STEPS, SteepestAscent


class PerturbationAscent:
    """Ascends on the attacked batches. Nothing is stored until the step is accepted."""

    def __init__(self, passes: Passes, checked: list[Adversary], normals: Tensor | None) -> None:
        self.passes, self.checked, self._normals = passes, checked, normals
        self.adversaries = [a for a in passes.game.adversaries if a.per_example]
        self.takes_part = bool(self.adversaries)
        # Each batch, with its perturbation before the last step.
        self._moves: list[tuple[Batch, Tensor]] = []
        self._closures = list(range(len(passes.closures)))
        if passes.held_out is not None:
            self._closures.append(len(passes.closures))
        self._reached: list[Batch] = []
        self._begun: Iterator[tuple[list[Batch], InnerPass]] | None = None

    @functools.cached_property
    def constrained_pgd(self) -> ConstrainedPGD:
        """The update under the adversary's constraints or a quadratic cost."""
        return ConstrainedPGD(self.passes, self._normals)

    def run(self, steps: int | None, plan: attack_schedule.Plan) -> None:
        """Run the inner loop: `steps` passes, or as many as the attack schedule asks for."""
        game = self.passes.game
        alone = len(self.adversaries) == len(game.adversaries)
        constrained = any(constraint.on_adversary for constraint in game.constraints)
        if all(a.idle for a in self.adversaries) and not (constrained and alone):
            return
        concave = any(adversary.concavity for adversary in self.adversaries)
        compare = plan.probing and not (concave or constrained)
        self._start(plan.alternative if compare else plan)
        with inner_passes(self.passes), contextlib.closing(self._sweep()) as sweep:
            first = next(sweep)
            if not alone:  # the first call shows whether the constraints concern other adversaries
                constrained = any(value is None for value in self.passes.unreached.values())
            self._begun = itertools.chain([first], sweep)
            if concave or (constrained and not self._only_linear_constraints(*first)):
                self._ascend_penalized(steps or PENALIZED_STEPS)
            elif plan.probing:
                self._probe(plan, compare and any(batch.index is not None for batch in first[0]))
            else:
                self._ascend_steepest(plan)
        self._warn_of_unused()

    def residual(self) -> Callable[[], Tensor] | None:
        """Return a way to get the last inner step's root-mean-square length, should anyone ask."""
        moves = [(batch.delta, before) for batch, before in self._moves]
        if not moves:
            return None
        return lambda: norm([a - b for a, b in moves]) / sum(len(a) for a, _ in moves) ** 0.5

    def _only_linear_constraints(self, batches: list[Batch], result: InnerPass) -> bool:
        active = sum(value is None for value in self.passes.unreached.values())
        return active == len(result.unweighted) and self.constrained_pgd.knows(
            batches, result.unweighted
        )

    def _warn_of_unused(self) -> None:
        for adversary in self.adversaries:
            if adversary not in self.checked and not adversary.idle:
                self.checked.append(adversary)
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
        self.passes.inner_count += 1
        self._moves = []
        for closure in list(self._closures):
            try:
                result = inner_pass(
                    self.passes, closure, Mode.ASCEND, self._leaves, _fixed_multiplier
                )
            except UnusedAdversaryError:
                if closure < len(self.passes.closures):
                    raise
                self._closures.remove(closure)  # a held-out batch may well be a clean one
                continue
            batches = [batch for batch in self.passes.game.used if batch.leaf is not None]
            self._moves += [(batch, batch.delta) for batch in batches]
            self._reached += itertools.compress(batches, result.reached)
            with self.passes.without_autocast():
                yield batches, result

    def _leaves(self) -> list[Tensor]:
        return [batch.leaf for batch in self.passes.game.used if batch.leaf is not None]

    def _start(self, plan: attack_schedule.Plan) -> None:
        for adversary in self.adversaries:
            adversary.start(plan.number if plan.restart else 0)

    def _probe(self, plan: attack_schedule.Plan, compare: bool) -> None:
        """Try the other start if there is one to `compare`; then ascend for longer than usual."""
        other = None
        if compare:
            other = self._ascend_steepest(plan.alternative, predict=True)
            self._start(plan)
        own = self._ascend_steepest(plan, predict=True)
        batches = [batch for adversary in self.adversaries for batch in adversary.batches]
        counts = (batch.warm.sum() for batch in batches if batch.warm is not None)
        warm = sum(counts, torch.zeros_like(own.predicted[0])) / sum(map(len, batches))
        self.passes.checks.means |= plan.summarize(own, other or own, warm)

    def _ascend_steepest(
        self, plan: attack_schedule.Plan, predict: bool = False
    ) -> attack_schedule.Trace:
        """Ascend by the plan. To `predict` is to find the first step's gain by its linear model."""
        ascents: dict[Batch, SteepestAscent] = {}
        trace = attack_schedule.Trace([[] for _ in range(plan.passes)], [])
        for seen in trace.losses:
            for batches, result in self._next_pass():
                seen.append(result.loss)
                starts = [batch.delta for batch in batches]
                for batch, gradient in zip(batches, result.gradients, strict=True):
                    if batch not in ascents:
                        ascents[batch] = SteepestAscent(batch.region, batch.warm, plan)
                    batch.delta = ascents[batch].advance(batch.delta, gradient)
                if result.unweighted:
                    self.constrained_pgd.project(
                        batches, starts, result.gradients, result.unweighted
                    )
                if predict and seen is trace.losses[0]:
                    moves = [b.delta - start for b, start in zip(batches, starts, strict=True)]
                    trace.predicted.append(dot(result.gradients, moves))
        return trace

    def _ascend_penalized(self, steps: int) -> None:
        for _ in range(steps):
            for batches, result in self._next_pass():
                self.constrained_pgd.advance(batches, result.gradients, result.unweighted, steps)


def _fixed_multiplier(part: ConstraintValue) -> Tensor | None:
    """Fix a shared constraint's multiplier, so that no rank or micro-batch needs another's."""
    if part.constraint.per_example:
        return None
    dual = part.constraint.dual
    return dual.latest if isinstance(dual, SharedMultipliers) else torch.zeros_like(part.value)
