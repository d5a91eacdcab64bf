"""The model that a report is about."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch import nn

from ..config.schema import Config
from ..data.examples import Examples
from ..data.splits import Splits
from ..runs import checkpoints, statement


@dataclass
class Subject:
    """A model in eval mode, with what is known of its training."""

    model: nn.Module
    config: Config
    data: Splits
    best_epoch: int | None = None
    history: list[dict[str, float]] = field(default_factory=list)
    constraints: list[str] = field(default_factory=list)
    reference: nn.Module | None = None  # that constraints.drift is measured from
    calibration: Examples | None = None  # that set its threshold, under this very threat model

    @classmethod
    def of_run(cls, folder: Path, config: Config, data: Splits, device: torch.device) -> Subject:
        """Return a run's chosen model."""
        best, reference = checkpoints.load(folder / checkpoints.BEST), None
        if config.constraints.drift is not None:
            saved = checkpoints.load(folder / checkpoints.REFERENCE)
            reference = checkpoints.model_of(saved).to(device)
        model, constraints = checkpoints.model_of(best).to(device), best["report"].splitlines()
        history = checkpoints.from_last(folder, "history", [])
        subject = cls(model, config, data, best["epoch"], history, constraints, reference)
        if len(data.train) and best.get("calibrated") == statement.judged_by(config):
            subject.calibration = statement.held_out(config, data)[0]
        return subject
