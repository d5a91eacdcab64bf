"""Notices a framework that calls `step` in a way which would silently lose batches."""

from __future__ import annotations

import inspect
import sys
from typing import Any

NO_CLOSURE = (
    "FALOptimizer.step needs a closure that recomputes the loss, as in `optimizer.step(lambda: "
    "criterion(model(attack(inputs, index)), labels))`. For loss scaling, pass the scaler as "
    "FALOptimizer's grad_scaler. In place of Hugging Face's Trainer, use "
    "minimax_torch.huggingface.AdversarialTrainer; for Lightning's 16-mixed, "
    "minimax_torch.lightning.AdversarialModule."
)


def refuse_outside_accumulation(closure: Any) -> None:
    """Raise if this lone closure is the last of several batches that a framework accumulates."""
    for argument in getattr(closure, "args", ()):  # Lightning binds its module to the closure
        trainer = getattr(argument, "trainer", None) if hasattr(argument, "training_step") else None
        if getattr(trainer, "accumulate_grad_batches", 1) > 1:
            raise ValueError(
                "With accumulate_grad_batches, Lightning runs all batches but the last outside the "
                "optimizer, where they are lost. Subclass "
                "minimax_torch.lightning.AdversarialModule."
            )
    state = sys.modules.get("accelerate.state")
    if state and _called_from("accelerate.optimizer") and state.GradientState().num_steps > 1:
        raise ValueError(
            "While it accumulates, accelerate drops the closures of all batches but the last. "
            "Collect one closure per batch in a list, pass that list to step(), and empty it when "
            "accelerator.sync_gradients is true."
        )


def _called_from(module: str) -> bool:
    frame = inspect.currentframe()
    for _ in range(10):  # torch and schedulers put a few wrappers in between
        frame = frame and frame.f_back
        if frame and frame.f_globals.get("__name__") == module:
            return True
    return False
