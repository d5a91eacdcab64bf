"""One minibatch step: inner passes, the weight pass, one read from the device, then the updates."""

from __future__ import annotations

import contextlib
import itertools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._adversary.perturbation import Perturbation
from .._game.closure import Closure
from .._game.constraints import Constraint
from .._tensors import norm
from . import dual_update, inspection
from .deferred import CheckResults
from .example_ascent import ExamplePlayer
from .loops import inner, middle
from .loops.effort import Effort
from .modules import Modules, frozen
from .passes import Passes, SkipBatch
from .tensor_ascent import TensorPlayer
from .weight_pass import WeightPass


@dataclass
class Stepper:
    """The settings and the state of the three minibatch loops."""

    base: torch.optim.Optimizer
    adversary: Perturbation | list[inner.Block] | None
    inner_steps: int | None
    max_grad_norm: float | None
    scaler: Any
    proximal_point: middle.ProximalPoint
    constraints: list[Constraint] = field(default_factory=list)
    effort: Effort = field(default_factory=Effort)
    step_size: Tensor | None = None  # of an adversary made of tensors
    steps: int = 0
    skips: int = 0  # in a row
    modules: Modules = field(default_factory=Modules)
    # Metrics, as numbers, tensors or callables: they are read from the device only on request.
    latest: dict[str, Any] = field(default_factory=dict)
    _left_behind: int | None = None  # the identity of a gradient that the last step wrote

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "modules": Modules(), "latest": {}}

    @property
    def x(self) -> list[Tensor]:
        """All of x's tensors, in the order of the state dict."""
        return [tensor for group in self.base.param_groups for tensor in group["params"]]

    def step(self, closures: Sequence[Closure]) -> Tensor | None:
        """Take one step, or none at all if anything goes wrong."""
        x, attack = self.x, self.adversary if isinstance(self.adversary, Perturbation) else None
        foreign = any(t.grad is not None for t in x) and _gradient_id(x) != self._left_behind
        for tensor in x:
            tensor.grad = None
        with attack._open() if attack else contextlib.nullcontext() as session:
            passes = Passes(closures, x, self.constraints, self.modules, self.scaler, session)
            examples = ExamplePlayer(passes, attack, session) if attack and session else None
            blocks = self.adversary if isinstance(self.adversary, list) else []
            tensors = TensorPlayer(passes, blocks)
            weights = WeightPass(passes, examples.multipliers if examples else None)
            sound = False
            try:
                with self.modules.watch():
                    ascent = self._ascend(examples, tensors)
                    with frozen(tensors.y):
                        weights.run()
                self.modules.complete = True
                with passes.own_precision():
                    gradient_norm = inspection.gradient_norm(passes, self.base)
                    checked = dual_update.check_feasibility(
                        self.constraints, self.steps, passes.checks
                    )
                    results = inspection.judge(passes, weights.measurements)
                    sound = not results.non_finite
                    if sound:
                        self._descend(passes, gradient_norm, bool(tensors.y))
                        self._commit(results, examples, ascent, weights)
                        for constraint in itertools.compress(checked, results.alarms):
                            dual_update.warn_infeasible(constraint)
            except SkipBatch:
                return None
            finally:
                if not sound:
                    tensors.roll_back()
                    self.modules.restore_statistics()
                self._left_behind = _gradient_id(x)
        if foreign and weights.ran_backward:
            warnings.warn(
                "Gradients accumulated outside step() were discarded: they were not taken against "
                "the adversary. To accumulate, pass step() a list of closures, one for each part.",
                RuntimeWarning,
                stacklevel=2,
            )
        if self.scaler is not None:
            self.scaler.update()
        if not sound:
            self.skips += 1
            inspection.report_skip(passes, self.skips)
        return weights.loss

    def _ascend(self, examples: ExamplePlayer | None, tensors: TensorPlayer) -> inner.Ascent | None:
        if examples is not None:
            examples.ascend(self.inner_steps, self.effort)
        if not tensors.y:
            return None
        return tensors.ascend(self.inner_steps or inner.DEFAULT_STEPS, self.step_size)

    def _descend(self, passes: Passes, gradient_norm: Tensor, has_y: bool) -> None:
        if self.max_grad_norm is not None:
            torch.nn.utils.clip_grads_with_norm_(passes.x, self.max_grad_norm, gradient_norm)
        owners = [group for group in self.base.param_groups for _ in group["params"]]
        blocks = [
            middle.Parameter(position, tensor, tensor.grad, group["lr"], group.get("prox"))
            for position, (tensor, group) in enumerate(zip(passes.x, owners, strict=True))
            if tensor.grad is not None
        ]
        # Plain minimization has no cycles to damp, and should equal the base optimizer exactly.
        attacked = isinstance(self.adversary, Perturbation) and not self.adversary._idle
        self.proximal_point.step(
            blocks, self.base.step, attacked or has_y or bool(self.constraints)
        )
        if any(block.prox for block in blocks):
            gradient_norm = norm([block.gradient for block in blocks])
        self.latest = {"residual/x": gradient_norm}

    def _commit(
        self,
        results: CheckResults,
        examples: ExamplePlayer | None,
        ascent: inner.Ascent | None,
        weights: WeightPass,
    ) -> None:
        self.latest |= {"loss": weights.loss, "inner_steps": 0}
        if examples is not None:
            for batch in examples.session.batches:
                examples.attack._keep(batch, results.rows)
            self.effort.advance(results.findings)
            self.latest |= {
                "inner_steps": examples.steps,
                "residual/y": examples.residual(),
                "adversary_gap": self.effort.gap,
            }
        if ascent is not None:
            self.step_size = ascent.step_size
            steps = self.inner_steps or inner.DEFAULT_STEPS
            self.latest |= {"inner_steps": steps, "residual/y": ascent.residual}
        for measurement in weights.measurements:
            dual_update.update(measurement, results, weights.passes.ranks)
        self.steps, self.skips = self.steps + 1, 0


def _gradient_id(x: Sequence[Tensor]) -> int | None:
    return next((id(tensor.grad) for tensor in x if tensor.grad is not None), None)
