"""The model that a report is about."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import nn

from .. import threats
from ..config import loading as configs
from ..config import ramp
from ..config.schema import Config
from ..data.examples import Examples
from ..data.splits import Splits
from ..runs import checkpoints, run_folder, statement
from ..runs.progress import validation_attack


@dataclass
class Subject:
    """A model in eval mode, with what is known of its training."""

    model: nn.Module
    config: Config
    data: Splits
    best_epoch: int | None = None
    history: list[dict[str, Any]] = field(default_factory=list)
    constraints: list[str] = field(default_factory=list)
    reference: nn.Module | None = None  # that constraints.drift is measured from
    calibration: Examples | None = None  # that set its threshold, under this very threat model
    folder: Path | None = None  # of its run

    @functools.cached_property
    def threat(self) -> threats.Threat:
        """The threat model that it is judged by."""
        return threats.judged(self.config, self.data)

    @functools.cached_property
    def trained(self) -> threats.Threat:
        """The threat model that it was trained against."""
        return threats.trained(self.config, self.data)

    def was_ramped(self) -> bool:
        """Say whether eps rose gradually in training, by the config or by the run's own choice."""
        if self.config.attack.ramp_epochs or ramp.stated(self.config.attack):
            return True
        return bool(self.folder and checkpoints.from_last(self.folder, "ramp", [None])[0])

    @classmethod
    def of_run(cls, folder: Path, config: Config, data: Splits, device: torch.device) -> Subject:
        """Return a run's chosen model."""
        best, reference = checkpoints.load(folder / checkpoints.BEST), None
        if config.constraints.drift is not None:
            saved = checkpoints.load(folder / checkpoints.REFERENCE)
            reference = checkpoints.model_of(saved).to(device)
        model, constraints = checkpoints.model_of(best).to(device), best["report"].splitlines()
        history = checkpoints.from_last(folder, "history", [])
        if any("attack" not in row for row in history):  # earlier releases did not record it
            saved_config = configs.build(run_folder.saved_settings(folder))
            attack = validation_attack(threats.judged(saved_config, data))
            history = [{"attack": attack} | row for row in history]
        subject = cls(model, config, data, best["epoch"], history, constraints, reference)
        subject.folder = folder
        if len(data.train) and best.get("calibrated") == statement.judged_by(config):
            subject.calibration = statement.held_out(config, data)[0]
        return subject
