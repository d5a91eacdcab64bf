"""What a run has done so far: its history, its best epoch, and the checkpoints that keep them."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import nn

from .._evaluation.monitor import TensorBoardMonitor
from .._evaluation.robustness import evaluate
from .._optimizer.optimizer import FALOptimizer
from . import checkpoints
from .data.splits import Splits
from .errors import UsageError
from .objective import threat
from .processes import Processes
from .schema import Config

# An epoch whose constraints are within this share of their bounds may be chosen as the best.
SLACK = 0.05


@dataclass
class Progress:
    """`history` has a row of scalars for each finished epoch."""

    config: Config
    data: Splits
    processes: Processes
    architecture: dict[str, Any]
    model: nn.Module
    optimizer: FALOptimizer
    scaler: torch.amp.GradScaler
    history: list[dict[str, float]] = field(default_factory=list)

    @property
    def folder(self) -> Path:
        """The run folder."""
        return Path(str(self.config.out))

    def end_epoch(self, monitor: TensorBoardMonitor, row: dict[str, float]) -> dict[str, float]:
        """Validate and save. The best checkpoint goes first: the last one vouches for it."""
        states = self.processes.gather(self.optimizer.state_dict())
        row = {**self.optimizer.metrics, **row, "clean": 0.0, "robust": 0.0}
        self.history.append(row)
        if self.processes.rank > 0:
            return row
        held_out = self.data.validation.sample(self.config.evaluation.examples)
        result = evaluate(self.model, held_out, threat(self.config), steps=10, restarts=1)
        monitor.log_evaluation(result)
        row.update(clean=result.clean_accuracy, robust=result.robust_accuracy)
        content = {
            "architecture": self.architecture,
            "classes": self.data.classes,
            "model": self.model.state_dict(),
            "epoch": len(self.history),
        }
        if self._merit(row) >= max(map(self._merit, self.history)):
            report = self.optimizer.constraint_report()
            checkpoints.save(self.folder / checkpoints.BEST, content | {"report": report})
        # Only the stored perturbations differ between ranks.
        for_resuming = {
            "history": self.history,
            "examples": len(self.data.train),
            "optimizer": states[0],
            "other_ranks": [state["fal"]["perturbation"] for state in states[1:]],
            "scaler": self.scaler.state_dict(),
        }
        checkpoints.save(self.folder / checkpoints.LAST, content | for_resuming)
        return row

    def resume(self) -> None:
        """Go back to the last finished epoch, if there is one."""
        if not (self.folder / checkpoints.LAST).exists():
            return
        saved = checkpoints.load(self.folder / checkpoints.LAST)
        if saved["architecture"] != self.architecture or saved["examples"] != len(self.data.train):
            raise UsageError(
                f"Cannot resume {self.folder}: the data has changed since it was started."
            )
        if saved["epoch"] > self.config.epochs:
            raise UsageError(
                f"Cannot resume with epochs={self.config.epochs}: {saved['epoch']} are done."
            )
        state, others = saved["optimizer"], saved["other_ranks"]
        if 0 < self.processes.rank <= len(others):
            state["fal"]["perturbation"] = others[self.processes.rank - 1]
        self.model.load_state_dict(saved["model"])
        self.optimizer.load_state_dict(state)
        self.scaler.load_state_dict(saved["scaler"])
        self.history = saved["history"]

    def _merit(self, row: dict[str, float]) -> tuple[float, float]:
        """Rank an epoch: first by keeping the stated bounds, then by held-out robust accuracy."""
        bounds = self.config.constraints.stated()
        misses = [row.get(f"violation/{name}", 0.0) / bound for name, bound in bounds.items()]
        return -max([SLACK, *misses]), row["robust"]
