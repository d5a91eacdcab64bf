"""Notices a framework that calls `step` in a way which would silently lose batches."""

from __future__ import annotations

from typing import Any

from .._torch_internals import accelerate_is_accumulating, is_accelerate_scaled_step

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
    if accelerate_is_accumulating():
        raise ValueError(
            "While it accumulates, accelerate drops the closures of all batches but the last. "
            "Collect one closure per batch in a list, pass that list to step(), and empty it when "
            "accelerator.sync_gradients is true."
        )


def refuse_outside_loss_scaling(step: Any) -> None:
    """Raise if this replacement of `step` is accelerate's, on its way to ``GradScaler.step``."""
    if is_accelerate_scaled_step(step):
        raise ValueError(
            "With fp16, accelerate scales the loss outside the optimizer, whose passes it cannot "
            "see. Prepare the model but not the optimizer, and build that with "
            "grad_scaler=accelerator.scaler."
        )
