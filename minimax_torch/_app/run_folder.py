"""Chooses a run's folder and its config, without ever overwriting another run."""

from __future__ import annotations

import dataclasses
import itertools
from pathlib import Path

from . import config as configs
from . import config_file
from .config_file import Settings
from .data.splits import names_a_path
from .errors import UsageError
from .files import PARTIAL, write_atomically
from .schema import Config

CONFIG = "config.yaml"
# Changing any other key would make the rest of the run another experiment.
FREE_ON_RESUME = ("out", "resume", "epochs", "device", "data.root", "evaluation.")


def plan(settings: Settings, name: str) -> Config:
    """Return the run's config, with `out` settled. A resumed run starts from its saved config."""
    config = _absolute(configs.build(settings))
    folder = Path(config.out).expanduser() if config.out else _default_folder(name, config.resume)
    if folder.exists() and not folder.is_dir():
        raise UsageError(f"out={folder} is a file. Choose a folder.")
    if config.resume and (folder / CONFIG).is_file():
        saved = config_file.read(folder / CONFIG)
        config = _absolute(configs.build(saved | settings))
        before = configs.flat(configs.build(saved))
        for key, value in configs.flat(config).items():
            if value != before[key] and not key.startswith(FREE_ON_RESUME):
                raise UsageError(
                    f"Cannot resume {folder} with {key}={value}: it began with {before[key]}. "
                    "Leave that key out, or choose another out."
                )
    elif _in_use(folder):
        mend = (
            "It holds no run to resume" if config.resume else "Add resume=true to continue its run"
        )
        raise UsageError(
            f"The folder {folder} exists and is not empty. {mend}; or choose another out."
        )
    config.out = str(folder)
    return config


def create(config: Config) -> None:
    """Make the folder and save the config, in a form that starts the same run afresh."""
    folder = Path(str(config.out))
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UsageError(f"Cannot create out={folder}: {error.strerror}.") from None
    fresh = dataclasses.replace(config, out=None, resume=False)
    write_atomically(folder / CONFIG, configs.to_yaml(fresh).encode())


def _absolute(config: Config) -> Config:
    """Let `evaluate` and `resume` find the data from any working directory."""
    config.data.root = str(Path(config.data.root).expanduser().absolute())
    if names_a_path(config.data) and Path(config.data.name).expanduser().exists():
        config.data.name = str(Path(config.data.name).expanduser().absolute())
    return config


def _in_use(folder: Path) -> bool:
    return folder.is_dir() and any(not child.name.endswith(PARTIAL) for child in folder.iterdir())


def _default_folder(name: str, resume: bool) -> Path:
    """Return the first free of runs/name, runs/name-2, ...; to resume, the last one in use."""
    previous = folder = Path("runs", name)
    for number in itertools.count(2):
        if not _in_use(folder):
            break
        previous, folder = folder, Path("runs", f"{name}-{number}")
    return previous if resume else folder
