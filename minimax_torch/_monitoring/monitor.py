"""TensorBoard logging, attached to an optimizer from outside."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import nn

from .. import _checks
from .._adversary.edits.edits import Edits
from .._adversary.perturbation import Perturbation
from .._evaluation.robustness import Evaluation, evaluate
from .._optimizer.optimizer import FALOptimizer
from .._problem.verdicts import Audit
from .summaries import audit_summaries, escaped

# Vectors up to this length get a curve for each entry.
MOST_CURVES = 20
TILE_PIXELS = 64  # smaller images are enlarged to about this height
# Catastrophic overfitting is reported when robust accuracy falls to this share of its best, and
# that best was this far above the accuracy of a constant prediction, which is perfectly robust.
FALLEN_SHARE, ABOVE_CONSTANT = 0.6, 0.1


class TensorBoardMonitor:
    """Logs an optimizer's `step` and `solve` to TensorBoard. With several ranks, rank 0 writes.

    Args:
        optimizer: The optimizer to watch, or a framework's wrapper of it.
        log_dir: The folder for the event files.
        model: With `data`, adds clean and robust accuracy and images, and a warning of
            catastrophic overfitting. The attack is the quick form of `evaluate`, under the
            optimizer's first `Perturbation` or `Edits`. Under DDP, pass the inner module.
        data: Held-out examples, in any form that `evaluate` takes.
        every: Steps between scalars. On a GPU each logged step waits for the device.
        evaluate_every: Steps between evaluations.
        classes: The classes' names, for their curves and the images' caption.
        hyperparameters: Settings by name, so that TensorBoard's HParams tab can compare runs.

    Examples:
        >>> import tempfile
        >>> weight = torch.ones(2, requires_grad=True)
        >>> optimizer = FALOptimizer([weight])
        >>> with tempfile.TemporaryDirectory() as folder, TensorBoardMonitor(optimizer, folder):
        ...     loss = optimizer.step(weight.sum)
    """

    def __init__(
        self,
        optimizer: FALOptimizer,
        log_dir: str | os.PathLike[str],
        *,
        model: nn.Module | None = None,
        data: Any = None,
        every: int = 1,
        evaluate_every: int = 200,
        classes: Sequence[str] | None = None,
        hyperparameters: Mapping[str, Any] | None = None,
    ) -> None:
        from torch.utils.tensorboard import SummaryWriter

        while not isinstance(optimizer, FALOptimizer):  # as accelerate and Lightning wrap it
            if not hasattr(optimizer, "optimizer"):
                raise TypeError(
                    f"The monitor needs a FALOptimizer, got {type(optimizer).__name__}."
                )
            optimizer = optimizer.optimizer
        if (model is None) != (data is None):
            raise ValueError("To log accuracy, pass both model and data; otherwise neither.")
        self._attacks = [a for a in optimizer.adversaries if isinstance(a, (Perturbation, Edits))]
        if model is not None and not self._attacks:
            raise ValueError(
                "Logging robust accuracy needs a Perturbation or Edits to attack with."
            )
        self._optimizer, self._model, self._data = optimizer, model, data
        self._every = _checks.count("every", every)
        self._evaluate_every = _checks.count("evaluate_every", evaluate_every)
        self._best, self._classes = 0.0, classes
        self._logged = optimizer.steps
        self._writer, self._started = None, False
        distributed = torch.distributed.is_available() and torch.distributed.is_initialized()
        if not distributed or torch.distributed.get_rank() == 0:
            self._writer = SummaryWriter(os.fspath(log_dir), flush_secs=10)
            if hyperparameters:
                _log_hyperparameters(self._writer, hyperparameters)
            self._hooks = (
                optimizer.register_step_pre_hook(self._before_step),
                optimizer.register_step_post_hook(self._after_step),
                optimizer.register_solve_hook(self._after_iteration),
            )

    def log_evaluation(self, result: Evaluation) -> None:
        """Log accuracies and images at the present step, and warn of catastrophic overfitting.

        Args:
            result: What `evaluate` returned.
        """
        if self._writer is None:
            return
        step = self._optimizer.steps
        self._write(
            step,
            {"accuracy/clean": result.clean_accuracy, "accuracy/robust": result.robust_accuracy},
        )
        _log_examples(self._writer, *result.examples, step)
        if result.robust.dtype != torch.bool:
            return
        accuracies = result.robust_by_class
        names = {k: self._classes[k] if self._classes else str(k) for k in accuracies}
        if len(accuracies) <= MOST_CURVES:
            self._write(step, {f"robust_by_class/{names[k]}": accuracies[k] for k in accuracies})
        shown = result.labels[: len(result.examples[0])].tolist()
        caption = ", ".join(escaped(str(names[label])) for label in shown)
        self._writer.add_text("examples/labels", caption, step)
        constant = int(result.labels.bincount().max()) / len(result.labels)
        if (
            self._best >= constant + ABOVE_CONSTANT
            and result.robust_accuracy < FALLEN_SHARE * self._best
        ):
            warnings.warn(
                f"Robust accuracy has collapsed from {self._best:.1%} to "
                f"{result.robust_accuracy:.1%}: this may be catastrophic overfitting to the "
                "training attack. Raise inner_steps, lower lr or ramp eps up.",
                RuntimeWarning,
                stacklevel=2,
            )
            self._best = 0.0
        self._best = max(self._best, result.robust_accuracy)

    def log_audit(self, result: Audit) -> None:
        """Log each bound's level, limits and statement at the present step.

        Args:
            result: What `audit` returned.
        """
        if self._writer is not None:
            self._mark_start()
            file: Any = self._writer.file_writer
            for summary in audit_summaries("audit", result):
                file.add_summary(summary, self._optimizer.steps)

    def close(self) -> None:
        """Write what is pending, and detach from the optimizer."""
        if self._writer is not None:
            for hook in self._hooks:
                hook.remove()
            writer = self._writer
            self._writer = None
            writer.close()

    def __enter__(self) -> TensorBoardMonitor:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _before_step(self, *hook_arguments: object) -> None:
        if self._optimizer.steps != self._logged:  # a checkpoint was loaded
            self._logged, self._started = self._optimizer.steps, False
        self._mark_start()

    def _after_step(self, *hook_arguments: object) -> None:
        optimizer = self._optimizer
        if optimizer.steps == self._logged:  # the step was skipped
            return
        self._logged = step = optimizer.steps
        if step % self._every == 0:
            scalars = {
                **self._optimizer.metrics,
                "lr": float(self._optimizer.param_groups[0]["lr"]),
            }
            for name, entries in optimizer.multipliers.items():
                shared = name not in optimizer.per_example_constraints
                if shared and 1 < entries.numel() <= MOST_CURVES:
                    for i, entry in enumerate(entries.flatten().tolist()):
                        scalars[f"multiplier_entries/{name}/{i}"] = entry
            self._write(step, scalars)
        due = step == 1 or step % self._evaluate_every == 0
        if due and self._model is not None:
            with warnings.catch_warnings():
                if step == 1:  # an untrained model may well predict one class
                    warnings.simplefilter("ignore", RuntimeWarning)
                result = evaluate(
                    self._model, self._data, self._attacks[0], quick=True, progress=False
                )
            self.log_evaluation(result)

    def _after_iteration(self, evaluations: int, scalars: dict[str, float]) -> None:
        self._write(evaluations, scalars)
        if self._writer is not None:
            self._writer.flush()

    def _write(self, step: int, scalars: dict[str, float]) -> None:
        if self._writer is not None:
            self._mark_start()
            for name, value in scalars.items():
                self._writer.add_scalar(name, value, step)

    def _mark_start(self) -> None:
        """Hide what an interrupted run logged beyond its checkpoint.

        This waits for the first entry, since the checkpoint may be loaded after the monitor is
        built. A new run marks its start as well, because TensorBoard ignores the first such mark.
        """
        if self._writer is not None and not self._started:
            from tensorboard.compat.proto.event_pb2 import Event, SessionLog

            event = Event(session_log=SessionLog(status=SessionLog.START))
            file: Any = self._writer.file_writer
            file.add_event(event, self._optimizer.steps + 1)
            self._started = True


def _log_examples(writer: Any, clean: Any, attacked: Any, step: int) -> None:
    """Show texts or images beside their attacked forms."""
    if isinstance(clean, list):
        rows = [f"{escaped(a)} | {escaped(b)}" for a, b in zip(clean, attacked, strict=True)]
        writer.add_text("examples/edited", "\n".join(["clean | edited", "--- | ---", *rows]), step)
    elif clean.ndim == 4 and clean.shape[1] in (1, 3):
        from torchvision.utils import make_grid

        images, zoom = torch.cat((clean, attacked)).float(), max(1, TILE_PIXELS // clean.shape[2])
        tiles = images.repeat_interleave(zoom, 2).repeat_interleave(zoom, 3)
        grid = make_grid(tiles, len(clean), normalize=True, pad_value=0.5)
        writer.add_image("examples/clean_above_adversarial", grid, step)


def _log_hyperparameters(writer: Any, settings: Mapping[str, Any]) -> None:
    """Write them into the run's own file. `add_hparams` would start another run for them."""
    from torch.utils.tensorboard.summary import hparams

    plain = {k: v if isinstance(v, (bool, int, float)) else str(v) for k, v in settings.items()}
    for summary in hparams(plain, dict.fromkeys(("accuracy/clean", "accuracy/robust", "loss"), 0)):
        writer.file_writer.add_summary(summary)
