"""``minimax-torch train``."""

from __future__ import annotations

import contextlib
import os
import re
from pathlib import Path

import torch

from .. import threats
from ..config import loading as configs
from ..config import yaml_file
from ..config.yaml_file import Settings
from ..data import splits
from ..reports import report
from ..reports.subject import Subject
from ..runs import processes, run_data, run_folder, statement
from ..runs.trainer import Trainer


def train(words: list[str]) -> None:
    """Train into a run folder, and report on the test split."""
    name, settings = _settings(words)
    asked = configs.build(settings)
    with contextlib.ExitStack() as lock:
        with processes.joined(asked.device) as group:
            folder = group.on_rank_zero(
                lambda: lock.enter_context(
                    run_folder.claimed(asked, name or _name_of(asked.data.name), name is None)
                )
            )
            config = group.on_rank_zero(lambda: run_folder.plan(settings, folder))
            if config.cudnn_benchmark:
                torch.backends.cudnn.benchmark = True
            if group.size > 1:  # one download for all
                group.on_rank_zero(lambda: run_data.for_training(folder, config) and None)
            data, record = run_data.for_training(folder, config)
            group.say(splits.summary(data, config.data.name))
            group.say(threats.announce(config, data))
            trainer = Trainer(config, data, group, record)
            group.on_rank_zero(lambda: run_folder.write(config, record))
            run_folder.use_copies(config, folder)
            group.on_rank_zero(lambda: run_data.write_split(folder, data, config.data))
            trainer.run()
            steps = trainer.optimizer.steps
            to_calibrate = trainer.apart if trainer.thresholded else None
            del trainer  # with its optimizer, whose memory the evaluation can use
        # The process group is closed by now, so no rank waits for the evaluation.
        if group.rank == 0:
            if to_calibrate is not None:
                statement.set_threshold(folder, config, data, to_calibrate, group.device)
            subject = Subject.of_run(folder, config, data, group.device)
            print(report.write(subject, folder, step=steps))
            print(f"Curves: tensorboard --logdir {folder}")


def _settings(words: list[str]) -> tuple[str | None, Settings]:
    """Return the config's name, if one is given, and the user's settings."""
    if not words or words[0].startswith("--") or ("=" in words[0] and not os.path.isfile(words[0])):
        return None, configs.overrides(words)
    path, changes = configs.locate(words[0]), configs.overrides(words[1:])
    settings = yaml_file.read(path) | changes
    # A shipped config may have changed since the run began, and the run keeps its own settings.
    if path in configs.shipped().values() and configs.build(settings).resume:
        return path.stem, changes
    return path.stem, settings


def _name_of(source: str) -> str:
    """Name a run after its data."""
    name = Path(os.path.abspath(source)).name.lstrip(".").partition(".")[0]
    return re.sub(r"[^\w-]+", "_", name) or "run"
