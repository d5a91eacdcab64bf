"""Fits `FALOptimizer`'s one call into Trainer's sequence of backward, clip, callbacks and step."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._optimizer.optimizer import FALOptimizer
from .._problem.closure import Closure


@dataclasses.dataclass
class RunNotes:
    """What the trainer has found out about a run. The optimizer takes it into each checkpoint."""

    ramp: tuple[float, float] | None = None
    planned_steps: int = 1  # that the ramp's shares are of
    best_is_constant: bool = False


class TrainerOptimizer(FALOptimizer):
    """It steps within `training_step`, so Trainer's own call, without a closure, does nothing."""

    def __init__(
        self,
        base: torch.optim.Optimizer,
        adversary: Any,
        inner_steps: int | None,
        max_grad_norm: float | None,
    ) -> None:
        super().__init__(
            base.param_groups,
            adversary,
            base=lambda *_, **__: base,
            inner_steps=inner_steps,
            max_grad_norm=max_grad_norm,
        )
        self.notes = RunNotes()

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"notes": dataclasses.asdict(self.notes)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        own = dict(state_dict)
        notes = own.pop("notes", {})  # a run from before the default ramp goes on without one
        super().load_state_dict(own)
        self.notes = RunNotes(**notes)

    def plan_for(self, trainer: Any) -> int:
        """Set `total_steps` by what is left of the trainer's run, and return it."""
        total = self.steps + max(1, trainer.state.max_steps - trainer.state.global_step)
        self.total_steps = total
        return total

    def step(self, closure: Any = None, **settings: Any) -> Any:  # type: ignore[override]
        return None if closure is None else super().step(closure, **settings)

    def step_for(self, trainer: Any, closures: Sequence[Closure]) -> Tensor:
        """Take the trainer's next step, and return its loss."""
        before, handler = self.steps, trainer.callback_handler
        self.plan_for(trainer)
        self.grad_scaler = trainer.accelerator.scaler
        self.train()

        # Callbacks expect this event between the clipping and the update, both of which are ours.
        def announce(*_: Any) -> None:
            event = type(handler).on_pre_optimizer_step
            trainer.control = event(handler, trainer.args, trainer.state, trainer.control)

        handler.on_pre_optimizer_step = no_event
        with self._stepper.base.register_step_pre_hook(announce):
            loss = self.step(closures)
        accepted = self.steps > before
        if not accepted:
            announce()
            self.zero_grad()  # or the scaler would count this overflow again, when Trainer clips
        if self.grad_scaler is not None:
            # The step has used and updated the scaler, so accelerate's wrapper must not. Trainer
            # holds the scheduler back by the wrapper's note of an overflow.
            trainer.optimizer.scaler = None
            trainer.optimizer._is_overflow = not accepted  # noqa: SLF001
        return loss

    def train(self) -> None:
        """Pass the mode on to a schedule-free base, which moves the weights for it."""
        getattr(self._stepper.base, "train", lambda: None)()

    def eval(self) -> None:
        """Likewise."""
        getattr(self._stepper.base, "eval", lambda: None)()


def no_event(args: Any, state: Any, control: Any, **_: Any) -> Any:
    """Stand in for a `CallbackHandler` event that is raised elsewhere."""
    return control
