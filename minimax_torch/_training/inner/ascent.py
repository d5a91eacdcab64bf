"""One step's inner loop: the adversaries take turns, each against the others' latest move."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from ..._adversary.base import Adversary
from ..._adversary.edits.adversary import EditAdversary
from ..._adversary.examples import ExampleAdversary
from ..runtime.deferred_checks import CheckResults
from ..runtime.passes import Passes
from . import edits
from .attack_schedule import AttackSchedule
from .fista import TensorAscent
from .gradient import inner_passes, mean_gradients
from .perturbations import PerturbationAscent


@dataclass
class AscentState:
    """The inner loop's state between steps, beside the adversaries' own values."""

    schedule: AttackSchedule = field(default_factory=AttackSchedule)
    step_size: Tensor | None = None  # of the adversary's tensors
    normals: Tensor | None = None  # of constraints per example, if they are linear
    # The Perturbations that a loss has depended on, or that have been warned of. It is not saved.
    checked: list[Adversary] = field(default_factory=list)


class Ascent:
    """Edits go first, then perturbations, tensors, and adversaries with their own response."""

    def __init__(self, passes: Passes, state: AscentState, steps: int | None) -> None:
        self.passes, self.state, self.steps = passes, state, steps
        self.perturbations = PerturbationAscent(passes, state.checked, state.normals)
        self.y = [block.tensor for block in passes.game.blocks if block.tensor.requires_grad]
        self.tensors = TensorAscent(passes) if self.y else None

    def run(self, responses: contextlib.ExitStack, total_steps: int | None) -> None:
        """Move y. The responses stay in force until their stack is closed."""
        for adversary in self.passes.game.adversaries:
            if isinstance(adversary, EditAdversary):
                edits.search(self.passes, adversary, self.steps)
        ramped = any(
            isinstance(adversary, ExampleAdversary) and adversary.ramp is not None
            for adversary in self.passes.game.adversaries
        )
        plan = self.state.schedule.plan(self.steps, total_steps, ramped)
        self.perturbations.run(self.steps, plan)
        if self.tensors is not None:
            self.tensors.run(self.steps, self.state.step_size)
        for adversary in self.passes.game.adversaries:
            if not adversary.per_example:
                responses.enter_context(adversary.response(self.passes.x, self._gradient_at))
        for constraint in self.passes.game.constraints:
            value = self.passes.unreached.get(constraint.name)
            # A constant zero is how a user may say that a group is absent from this batch.
            if value is not None and value.any():
                raise constraint.no_gradient_error()

    def roll_back(self) -> None:
        """Put y back where the step found it."""
        if self.tensors is not None:
            self.tensors.roll_back()

    def commit(self, results: CheckResults) -> dict[str, Any]:
        """Update the state after an accepted step, and return the inner loop's metrics."""
        metrics: dict[str, Any] = {"inner_steps": self.passes.inner_count}
        if self.perturbations.takes_part:
            self.state.schedule.advance(results.means)
            self.state.normals = None
            if not results.means.get("nonlinear", True):
                self.state.normals = self.perturbations.constrained_pgd.normals
            metrics["residual/y"] = self.perturbations.residual()
            metrics["adversary_gap"] = self.state.schedule.gap
        if self.tensors is not None and self.tensors.maximizer is not None:
            self.state.step_size = self.tensors.maximizer.step_size
            metrics["residual/y"] = self.tensors.maximizer.residual
        return metrics

    def _gradient_at(self, tensors: Sequence[Tensor]) -> dict[Tensor, Tensor]:
        with inner_passes(self.passes, tensors):
            gradients = mean_gradients(self.passes, list(tensors))
        return dict(zip(tensors, self.passes.ranks.mean(gradients), strict=True))
