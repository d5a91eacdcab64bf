"""Accumulation, loss scaling and clipping under Lightning. It needs the ``lightning`` extra."""

from __future__ import annotations

import functools
from typing import Any

import torch
from lightning import LightningModule

from ._optimizer.optimizer import FALOptimizer

__all__ = ["AdversarialModule"]


class AdversarialModule(LightningModule):
    """A ``LightningModule`` that leaves every backward pass to its `FALOptimizer`.

    Define `loss` in place of ``training_step``. The Trainer's ``accumulate_grad_batches``,
    ``precision="16-mixed"`` and ``gradient_clip_val`` then act on the whole step.

    Examples:
        >>> from minimax_torch import Perturbation, formulations
        >>> class Robust(AdversarialModule):
        ...     def __init__(self):
        ...         super().__init__()
        ...         self.model, self.attack = torch.nn.Linear(8, 2), Perturbation("linf", 0.1)
        ...
        ...     def loss(self, batch):
        ...         return formulations.robust_loss(self.model, self.attack, *batch)
        ...
        ...     def configure_optimizers(self):
        ...         return FALOptimizer(self.parameters(), self.attack)
    """

    def __init__(self) -> None:
        super().__init__()
        self._waiting: list[tuple[Any, int]] = []
        self._in_step = False

    def loss(self, batch: Any) -> Any:
        """Return the loss, or ``(loss, outputs)``, as a closure does. It is called several times.

        Args:
            batch: One batch of the training loader, on the device.
        """
        raise NotImplementedError(f"{type(self).__name__} must define loss(batch).")

    def training_step(self, batch: Any, batch_index: int) -> Any:
        """Hold the batch back for `optimizer_step`, which then calls this again for its loss."""
        if self._in_step:
            return self.loss(batch)
        self._waiting.append((batch, batch_index))
        return torch.zeros((), device=self.device, requires_grad=True)  # for Lightning's backward

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None
    ) -> None:
        """Step on all the batches that were held back."""
        optimizer, trainer = getattr(optimizer, "optimizer", optimizer), self.trainer
        if not isinstance(optimizer, FALOptimizer) or trainer.gradient_clip_algorithm == "value":
            raise TypeError("AdversarialModule needs a FALOptimizer, which clips by norm only.")
        optimizer_closure()
        scaler = getattr(trainer.precision_plugin, "scaler", None)
        optimizer.grad_scaler = scaler or optimizer.grad_scaler
        optimizer.max_grad_norm = trainer.gradient_clip_val or optimizer.max_grad_norm
        batches, self._waiting, self._in_step = self._waiting, [], True
        try:  # through the strategy, which adds autocast and DDP
            optimizer.step([functools.partial(trainer.strategy.training_step, *b) for b in batches])
        finally:
            self._in_step = False
