"""Accumulation, loss scaling and clipping under Lightning. It needs the ``lightning`` extra."""

from __future__ import annotations

import functools
import math
from typing import Any

import torch
from lightning import LightningModule

from ._optimizer.optimizer import FALOptimizer

__all__ = ["AdversarialModule"]


class AdversarialModule(LightningModule):
    """A ``LightningModule`` that leaves every backward pass to its `FALOptimizer`.

    Define `loss` in place of ``training_step``. The Trainer's ``accumulate_grad_batches``,
    ``precision="16-mixed"`` and ``gradient_clip_val`` then act on the whole step, and its
    planned length becomes the optimizer's ``total_steps``.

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
        self._planned: int | None = None  # the `total_steps` that a Trainer last set
        self._follows_trainer = False
        self._last_loss: torch.Tensor | float = 0.0

    def loss(self, batch: Any) -> Any:
        """Return the loss, or ``(loss, outputs)``, as a closure does. It is called several times.

        Args:
            batch: One batch of the training loader, on the device.
        """
        raise NotImplementedError(f"{type(self).__name__} must define loss(batch).")

    def on_fit_start(self) -> None:
        """Note whether the user set ``total_steps``, before a checkpoint brings its old value."""
        own = getattr(self.trainer.optimizers[0], "total_steps", None)
        self._follows_trainer = own in (None, self._planned)

    def training_step(self, batch: Any, batch_index: int) -> Any:
        """Hold the batch back for `optimizer_step`, which then calls this again for its loss."""
        if self._in_step:
            return self.loss(batch)
        self._waiting.append((batch, batch_index))
        # Lightning divides this by the number of accumulated batches, and calls its `backward`.
        placeholder = self._last_loss * self.trainer.accumulate_grad_batches
        return torch.as_tensor(placeholder, device=self.device).requires_grad_()

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None
    ) -> None:
        """Step on all the batches that were held back."""
        optimizer, trainer = getattr(optimizer, "optimizer", optimizer), self.trainer
        if not isinstance(optimizer, FALOptimizer):
            raise TypeError("AdversarialModule's configure_optimizers must return a FALOptimizer.")
        reported = optimizer_closure()  # the tensor that on_train_batch_end will be given
        scaler = getattr(trainer.precision_plugin, "scaler", None)
        optimizer.grad_scaler = scaler or optimizer.grad_scaler
        follows = optimizer.total_steps is None or self._follows_trainer
        if follows and 0 < trainer.estimated_stepping_batches < math.inf:
            optimizer.total_steps = self._planned = int(trainer.estimated_stepping_batches)
        self._follows_trainer = False
        batches, self._waiting, self._in_step = self._waiting, [], True
        # The strategy adds autocast and DDP.
        closures = [functools.partial(trainer.strategy.training_step, *b) for b in batches]
        try:
            with optimizer.register_gradient_hook(lambda: self._before_update(optimizer)):
                loss = optimizer.step(closures)
        finally:
            self._in_step = False
        if loss is not None and reported is not None:
            self._last_loss = loss
            reported.copy_(loss)

    def _before_update(self, optimizer: FALOptimizer) -> None:
        """Call the hooks that Lightning calls between the backward pass and the update."""
        trainer: Any = self.trainer
        for callback in trainer.callbacks:
            callback.on_before_optimizer_step(trainer, self, optimizer)
        self.on_before_optimizer_step(optimizer)
        self.configure_gradient_clipping(
            optimizer, trainer.gradient_clip_val, trainer.gradient_clip_algorithm
        )
