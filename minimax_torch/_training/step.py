"""One minibatch step. `Stepper._update` is the whole of it, under its pseudocode."""

from __future__ import annotations

import contextlib
import warnings
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._model.random_layers import Restart
from .._problem.closure import Closure
from .._problem.game import Game
from .._tensors import frozen, is_sharded
from .dual import rule, update
from .inner.ascent import Ascent, AscentState
from .primal.gradient import WeightPass
from .primal.proximal_point import DEFAULT_WEIGHT, ProximalPoint
from .primal.update_clipping import UpdateClipping
from .runtime import finite_checks
from .runtime.modules import Modules
from .runtime.passes import Passes, SkipBatch


@dataclass
class Stepper:
    """The settings and the state of `FALOptimizer.step`."""

    game: Game
    base: torch.optim.Optimizer
    inner_steps: int | None
    proximal_weight: float | None
    max_grad_norm: float | None = None
    scaler: Any = None
    total_steps: int | None = None
    proximal_point: ProximalPoint = field(default_factory=ProximalPoint)
    clipping: UpdateClipping = field(default_factory=UpdateClipping)
    inner: AscentState = field(default_factory=AscentState)
    steps: int = 0
    skips: int = 0  # in a row
    modules: Modules = field(default_factory=Modules)
    # Metrics, as numbers, tensors or callables: they are read from the device only on request.
    latest: dict[str, Any] = field(default_factory=dict)
    gradient_hooks: OrderedDict[int, Callable[[], object]] = field(default_factory=OrderedDict)
    _own_gradient: int | None = None  # the identity of a gradient that the last step wrote

    def __getstate__(self) -> dict[str, Any]:
        modules = Modules(self.modules.random_layers)
        return {**vars(self), "modules": modules, "latest": {}, "gradient_hooks": OrderedDict()}

    def step(self, closures: Sequence[Closure], held_out: Closure | None) -> Tensor | None:
        """Take one step, or none at all if anything goes wrong."""
        while True:  # each reason to restart comes up once at most
            with contextlib.suppress(Restart):
                return self._transaction(closures, held_out)

    def _update(self, passes: Passes, ascent: Ascent, weight_pass: WeightPass) -> bool:
        """Update y, x and the multipliers, and return whether the step was accepted.

        With mu and nu the multiplier estimates [lambda + rho * value]_+ of c and of d:

            1. y <- ascend f(x, y) - q(y) - nu d(x, y), from where y last was
            2. g <- the gradient for x of f(x, y) + mu c(x) - nu d(x, y)
            3. if any value or gradient is not finite, change nothing
            4. x <- prox_p(x - base's step on clip(g), pulled towards the anchor)
            5. lambda <- [lambda + eta * rho * value]_+, with eta on a schedule over total_steps
            6. store y for the next warm start
        """
        x = passes.x
        with self.modules.watch(x), contextlib.ExitStack() as weight_perturbations:
            # 1. The inner loop (Algorithm 3).
            ascent.run(weight_perturbations, self.total_steps)
            if passes.inner_count:
                self.modules.restore_buffers()  # BatchNorm advances in the weight pass alone
                _clear_gradients(x)  # which sharded weights may have gathered
            # 2. By Danskin's theorem, the max-function's gradient is that at the fixed maximizer.
            with frozen(ascent.y):
                weight_pass.run()

        with passes.without_autocast():
            # 3. The step's one read from the device, which is also where ranks agree.
            gradient_norm = passes.unscaled(finite_checks.gradient_norm(passes))
            values = weight_pass.batch_values.values()
            if values:
                ascent.perturbations.constrained_pgd.check_linearity(weight_pass.batch_values)
                update.defer_reads(values, self.steps, passes.checks)
                self.clipping.defer_reads(values, gradient_norm, passes.checks)
            results = finite_checks.read_checks(passes, weight_pass.loss, values)
            if self.scaler is not None:
                self._unscale(x, overflowed=results.non_finite)
            if results.non_finite:
                return False

            # 4. The middle loop (Algorithm 1).
            for hook in [*self.gradient_hooks.values()]:
                hook()
            if self.max_grad_norm is not None:
                torch.nn.utils.clip_grads_with_norm_(x, self.max_grad_norm, gradient_norm)
            with self.clipping.applied(self.base, results) if values else contextlib.nullcontext():
                mapping_norm = self._step_x()

            # 5. The outer loop (Algorithm 2).
            for value in values:
                schedule = rule.Schedule.at(self.steps + 1, self.total_steps)
                update.update(value, schedule, results, passes.ranks)

            # 6. Warm starts (Zheng et al., 2020).
            self.game.commit(results.rows)
            residual = gradient_norm if mapping_norm is None else mapping_norm
            self.latest = {
                "residual/x": residual,
                "loss": weight_pass.loss,
                **ascent.commit(results),
            }
            self.steps, self.skips = self.steps + 1, 0
        if values:
            update.warn_of_infeasible(values, results)
            if self.total_steps is None:
                update.warn_of_missing_length(values, self.steps)
        return True

    def _transaction(self, closures: Sequence[Closure], held_out: Closure | None) -> Tensor | None:
        """Run `_update`, and undo its passes' side effects unless it accepts the step."""
        passes = Passes(closures, held_out, self.game, self.game.x, self.modules, self.scaler)
        accumulated_outside = _gradient_id(passes.x) not in (None, self._own_gradient)
        self.modules.mesh = next((t.device_mesh for t in passes.x if is_sharded(t)), None)  # type: ignore[attr-defined]
        _clear_gradients(passes.x)
        ascent = Ascent(passes, self.inner, self.inner_steps)
        weight_pass = WeightPass(passes, passes.fitted)
        steps = self.steps
        with self.game.opened((steps, self.total_steps)):
            try:
                accepted = self._update(passes, ascent, weight_pass)
            except SkipBatch:
                return None
            finally:
                if self.steps == steps:
                    ascent.roll_back()
                    self.modules.restore_buffers()
                self._own_gradient = _gradient_id(passes.x)
        if accumulated_outside and weight_pass.ran_backward:
            warnings.warn(
                "Gradients accumulated outside step() were discarded: they were not taken against "
                "the adversary. To accumulate, pass step() a list of closures, one for each part.",
                RuntimeWarning,
                stacklevel=2,
            )
        if not accepted:
            self.skips += 1
            finite_checks.report_skip(passes, self.skips)
        return weight_pass.loss

    def _unscale(self, x: list[Tensor], overflowed: bool) -> None:
        """Unscale and update in one go, so that no exception can come between the two."""
        if overflowed:  # in an inner pass or on another rank, too: every rank's scale must fall
            first = next(tensor for tensor in x if tensor.grad is not None)
            first.grad = torch.full_like(first, torch.inf)
        self.scaler.unscale_(self.base)
        self.scaler.update()

    def _step_x(self) -> Tensor | None:
        """Take the base's step. Return the gradient mapping's norm if x has an operator."""
        weight = self._proximal_weight()
        if weight or any(group.get("prox") for group in self.base.param_groups):
            return self.proximal_point.step(self.base, weight)
        self.base.step()
        return None

    def _proximal_weight(self) -> float:
        """Return the pull to the anchor. It damps cycles, which need an opponent with a memory."""
        game = self.game
        if self.proximal_weight is None:
            return DEFAULT_WEIGHT if game.blocks else 0.0
        # Plain minimization should equal the base optimizer exactly.
        opposed = game.constraints or any(not adversary.idle for adversary in game.adversaries)
        return self.proximal_weight if opposed else 0.0


def _clear_gradients(x: Sequence[Tensor]) -> None:
    for tensor in x:
        tensor.grad = None


def _gradient_id(x: Sequence[Tensor]) -> int | None:
    return next((id(tensor.grad) for tensor in x if tensor.grad is not None), None)
