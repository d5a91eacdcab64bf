"""One minibatch step: inner passes, the weight pass, one read from the device, then the updates."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._problem.closure import Closure
from .._problem.game import Game
from .._tensors import frozen, is_sharded, norm
from .dual import update
from .dual.trends import LossTrend
from .inner.ascent import Ascent, AscentState
from .primal import proximal_point
from .primal.gradient import WeightPass
from .runtime import finite_checks
from .runtime.deferred_checks import CheckResults
from .runtime.modules import Modules
from .runtime.passes import Passes, SkipBatch, StartAgain


@dataclass
class Stepper:
    """The settings and the state of the three minibatch loops."""

    game: Game
    base: torch.optim.Optimizer
    inner_steps: int | None
    proximal_weight: float | None
    max_grad_norm: float | None = None
    scaler: Any = None
    total_steps: int | None = None
    proximal_point: proximal_point.ProximalPoint = field(
        default_factory=proximal_point.ProximalPoint
    )
    inner: AscentState = field(default_factory=AscentState)
    loss_trend: LossTrend = field(default_factory=LossTrend)
    steps: int = 0
    skips: int = 0  # in a row
    modules: Modules = field(default_factory=Modules)
    # Metrics, as numbers, tensors or callables: they are read from the device only on request.
    latest: dict[str, Any] = field(default_factory=dict)
    _left_behind: int | None = None  # the identity of a gradient that the last step wrote

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "modules": Modules(), "latest": {}}

    def step(self, closures: Sequence[Closure], held_out: Closure | None) -> Tensor | None:
        """Take one step, or none at all if anything goes wrong."""
        while True:  # each reason to start again comes up once at most
            with contextlib.suppress(StartAgain):
                return self._attempt(closures, held_out)

    def _attempt(self, closures: Sequence[Closure], held_out: Closure | None) -> Tensor | None:
        passes = Passes(closures, held_out, self.game, self.game.x, self.modules, self.scaler)
        foreign = _gradient_id(passes.x) not in (None, self._left_behind)
        self.modules.mesh = next((t.device_mesh for t in passes.x if is_sharded(t)), None)  # type: ignore[attr-defined]
        _clear_gradients(passes.x)
        ascent = Ascent(passes, self.inner, self.inner_steps)
        weights = WeightPass(passes, ascent.examples.ruled.multipliers)
        stands = False
        with self.game.opened():
            try:
                with self.modules.watch(), contextlib.ExitStack() as responses:
                    ascent.run(responses)
                    if passes.inner_count:
                        self.modules.restore_statistics()
                        _clear_gradients(passes.x)  # which sharded weights may have gathered
                    with frozen(ascent.tensors.y):
                        weights.run()
                self.modules.complete = True
                with passes.own_precision():
                    stands = self._update(passes, ascent, weights)
            except SkipBatch:
                return None
            finally:
                if not stands:
                    ascent.tensors.roll_back()
                    self.modules.restore_statistics()
                self._left_behind = _gradient_id(passes.x)
        if foreign and weights.ran_backward:
            warnings.warn(
                "Gradients accumulated outside step() were discarded: they were not taken against "
                "the adversary. To accumulate, pass step() a list of closures, one for each part.",
                RuntimeWarning,
                stacklevel=2,
            )
        if not stands:
            self.skips += 1
            finite_checks.report_skip(passes, self.skips)
        return weights.loss

    def _update(self, passes: Passes, ascent: Ascent, weights: WeightPass) -> bool:
        """Check the passes, and change the state if all is finite. Return whether it was."""
        gradient_norm = finite_checks.gradient_norm(passes)
        ascent.examples.ruled.check_linearity(weights.measurements)
        update.check_feasibility(self.game.constraints, self.steps, passes.checks)
        results = finite_checks.judge(passes, weights.loss, weights.measurements.values())
        if self.scaler is not None:
            gradient_norm = passes.unscaled(gradient_norm)
            self._unscale(passes.x, overflowed=results.non_finite)
        if results.non_finite:
            return False
        self._descend(passes, gradient_norm)
        self._commit(results, ascent, weights)
        update.warn_of_infeasible(self.game.constraints, results)
        return True

    def _unscale(self, x: list[Tensor], overflowed: bool) -> None:
        """Unscale and update in one go, so that no exception can come between the two."""
        if overflowed:  # in an inner pass or on another rank, too: every rank's scale must fall
            first = next(tensor for tensor in x if tensor.grad is not None)
            first.grad = torch.full_like(first, torch.inf)
        self.scaler.unscale_(self.base)
        self.scaler.update()

    def _descend(self, passes: Passes, gradient_norm: Tensor) -> None:
        if self.max_grad_norm is not None:
            torch.nn.utils.clip_grads_with_norm_(passes.x, self.max_grad_norm, gradient_norm)
        owners = [group for group in self.game.groups for _ in group["params"]]
        parameters = [
            proximal_point.Parameter(position, tensor, tensor.grad, group["lr"], group.get("prox"))
            for position, (tensor, group) in enumerate(zip(passes.x, owners, strict=True))
            if tensor.grad is not None
        ]
        self.proximal_point.step(parameters, self.base.step, self._proximal_weight())
        if any(parameter.prox for parameter in parameters):
            gradient_norm = norm([parameter.gradient for parameter in parameters])
        self.latest = {"residual/x": gradient_norm}

    def _proximal_weight(self) -> float:
        """Return the pull to the anchor. It damps cycles, which need an opponent with a memory."""
        game = self.game
        if self.proximal_weight is None:
            return proximal_point.DEFAULT_WEIGHT if game.blocks else 0.0
        # Plain minimization should equal the base optimizer exactly.
        opposed = game.constraints or any(not adversary.idle for adversary in game.adversaries)
        return self.proximal_weight if opposed else 0.0

    def _commit(self, results: CheckResults, ascent: Ascent, weights: WeightPass) -> None:
        self.game.commit(results.rows)
        self.latest |= {"loss": weights.loss, **ascent.commit(results)}
        self.loss_trend.add(results.loss)
        for measurement in weights.measurements.values():
            update.update(measurement, results, weights.passes.ranks, self.loss_trend)
        self.steps, self.skips = self.steps + 1, 0


def _clear_gradients(x: Sequence[Tensor]) -> None:
    for tensor in x:
        tensor.grad = None


def _gradient_id(x: Sequence[Tensor]) -> int | None:
    return next((id(tensor.grad) for tensor in x if tensor.grad is not None), None)
