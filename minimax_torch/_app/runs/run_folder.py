"""Claims a run's folder and settles its config, without ever overwriting another run."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import itertools
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from ..._legacy import run_folder as legacy
from ..config import loading as configs
from ..config import yaml_file
from ..config.schema import Config
from ..config.yaml_file import Settings
from ..data.raw import remark
from ..data.sources import names_a_path
from ..errors import UsageError
from ..files import PARTIAL, write_atomically
from ..text import listed
from ..threats import synonyms
from ..threats.keys import NOT_A_BALL

CONFIG, RECORD, SPLIT, LOCK = "config.yaml", "run.json", "split.npz", ".lock"
# The run's own copies of the files that these keys name.
COPIES = {"attack.synonyms": "synonyms.json", "evaluation.synonyms": "synonyms-evaluation.json"}
OWN_FILES = (
    *(CONFIG, RECORD, SPLIT, "best.pt", "last.pt", "reference.pt", "metrics.json"),
    *COPIES.values(),
)
# Keys that say how a table's file is written, which may differ from file to file.
FILE_KEYS = ("data.header", "data.decimal", "data.encoding", "data.sheet", "data.missing")
PATHS = ("data.name", "data.root", "data.test_file", "model.weights")
# Changing any other key would make the rest of the run another experiment. The data may move,
# since its fingerprint is checked.
FREE_ON_RESUME = (
    "out",
    "resume",
    "epochs",
    "device",
    "compile",
    "cudnn_benchmark",
    "data.workers",
    "evaluation.",
    *PATHS[:3],
)


@dataclasses.dataclass(frozen=True)
class Record:
    """The content of run.json."""

    folder: str | None = None  # where the run was when its config was written
    fingerprint: str | None = None
    release: int = legacy.RELEASE  # that the run began with
    has_total_steps: bool = True  # whether its optimizer knows the length of the run


@contextlib.contextmanager
def claimed(config: Config, name: str, any_name: bool = False) -> Iterator[Path]:
    """Lock the run's folder against other runs. If nothing gets written, it is removed again.

    With `any_name`, a resume that finds no run of this name takes the latest in runs/.
    """
    given = [Path(config.out).expanduser()] if config.out else None
    if config.resume:
        given = given or list(itertools.takewhile(_in_use, _numbered(name)))[-1:]
        others = sorted(Path("runs").glob(f"*/{CONFIG}"), key=os.path.getmtime) if any_name else []
        given = given or [others[-1].parent if others else Path("runs", name)]
        if not (given[0] / CONFIG).is_file():
            raise UsageError(f"{given[0]} holds no run to resume. Check out, or drop resume=true.")
    for folder in given or _numbered(name):
        if folder.exists() and not folder.is_dir():
            raise UsageError(f"out={folder} is a file. Choose a folder.")
        with _locked(folder, unless_in_use=not config.resume) as mine:
            if mine:
                yield folder
                return
    if _in_use(folder) and not config.resume:
        raise UsageError(
            f"The folder {folder} exists and is not empty. Add resume=true to continue its run; or "
            "choose another out."
        )
    raise UsageError(f"Another run is using {folder}. Wait for it, or choose another out.")


def plan(settings: Settings, folder: Path) -> Config:
    """Return the run's config. A resumed run starts from its saved one."""
    config = absolute(configs.build(configs.with_recipe(settings)))
    if config.resume:
        saved = saved_settings(folder)
        config = absolute(configs.build(saved | _without_copied(settings, saved)))
        before = configs.flat(configs.build(saved))
        for key, value in configs.flat(config).items():
            if value != before[key] and not key.startswith(FREE_ON_RESUME):
                raise UsageError(
                    f"Cannot resume {folder} with {key}={value}: it began with {before[key]}. "
                    "Leave that key out, or choose another out."
                )
    config.out = str(folder)
    return config


def _without_copied(settings: Settings, saved: Settings) -> Settings:
    """Let a resumed run go on with its own synonyms, whatever has become of their file."""
    kept = dict(settings)
    for key in COPIES:
        given, own = settings.get(key), saved.get(key)
        if not (given and own):
            continue
        exists = Path(given).expanduser().is_file()
        if exists and key.startswith(FREE_ON_RESUME):
            continue
        del kept[key]
        if exists and synonyms.read(given) != synonyms.read(own):
            remark(f"{given} is not what the run began with. It goes on with its copy, {own}.")
    return kept


def saved_settings(folder: Path) -> Settings:
    """Return a run's settings. Files that have moved along with the folder are found again."""
    if not (folder / CONFIG).is_file():
        raise UsageError(f"{folder} is not a run folder: it has no {CONFIG}.")
    settings = legacy.migrated_settings(yaml_file.read(folder / CONFIG))
    origin = record(folder).folder
    for key in PATHS:
        path = settings.get(key)
        if origin and path and os.path.isabs(path) and not os.path.exists(path):
            with contextlib.suppress(ValueError):  # on another drive
                moved = os.path.abspath(folder / os.path.relpath(path, origin))
                settings[key] = moved if os.path.exists(moved) else path
    for key, name in COPIES.items():
        if settings.get(key):
            settings[key] = os.path.abspath(folder / name)
    return settings


def with_changes(saved: Settings, changes: Settings) -> Settings:
    """Apply a command's keys to a run's settings. Words for a missing cell add to the run's own."""
    if changes.get("evaluation.eps"):  # asks for a ball, in place of the run's other attacker
        saved = saved | {f"evaluation.{key}": None for key in NOT_A_BALL}
    settings = saved | changes
    if saved.get("data.missing") and changes.get("data.missing"):
        words = listed(saved["data.missing"]) + listed(changes["data.missing"])
        settings["data.missing"] = ",".join(f'"{word}"' for word in words)
    return settings


def record(folder: Path) -> Record:
    """Return the run's record."""
    try:
        saved: dict[str, Any] = legacy.FIRST_RECORD
        if (folder / RECORD).is_file():
            saved = json.loads((folder / RECORD).read_bytes())
        if saved["format"] <= legacy.RECORD_FORMAT:
            return Record(**legacy.migrated_record(saved))
    except (ValueError, KeyError, TypeError, AttributeError):
        raise UsageError(f"{folder / RECORD} is damaged. Restore it from a copy.") from None
    raise UsageError(f"{folder / RECORD} has a newer format. Upgrade minimax_torch.")


def write(config: Config, record: Record) -> None:
    """Save the record, and the config in a form that starts the same run afresh."""
    folder = Path(str(config.out))
    fields = dataclasses.asdict(record) | {"folder": os.path.abspath(folder)}
    content = json.dumps({"format": legacy.RECORD_FORMAT, **fields})
    write_atomically(folder / RECORD, content.encode())
    for key, name in COPIES.items():
        if source := configs.flat(config)[key]:
            write_atomically(folder / name, json.dumps(synonyms.read(source)).encode())
    fresh = dataclasses.replace(copy.deepcopy(config), out=None, resume=False)
    use_copies(fresh, folder)
    write_atomically(folder / CONFIG, configs.to_yaml(fresh).encode())


def use_copies(config: Config, folder: Path) -> None:
    """Point the config at the copies that `write` made."""
    for key, name in COPIES.items():
        section = getattr(config, key.partition(".")[0])
        if section.synonyms:
            section.synonyms = os.path.abspath(folder / name)


def check_not_its_own(path: Path, folder: Path) -> None:
    """Refuse to write over one of a run's own files."""
    if path.name in OWN_FILES and path.resolve().parent == folder.resolve():
        raise UsageError(f"{path} is a part of the run. Choose another name.")


def absolute(config: Config) -> Config:
    """Let `evaluate` and `resume` find the files from any working directory."""
    for key in PATHS:
        section, name = key.split(".")
        value = getattr(getattr(config, section), name)
        path = Path(value or "").expanduser()
        if key == "data.root" or (
            value and path.exists() and (name != "name" or names_a_path(config.data))
        ):
            setattr(getattr(config, section), name, str(path.absolute()))
    return config


def _in_use(folder: Path) -> bool:
    names = [child.name for child in folder.iterdir()] if folder.is_dir() else []
    # A record alone is what a start on a full disk leaves.
    return any(name not in (LOCK, RECORD) and not name.endswith(PARTIAL) for name in names)


def _numbered(name: str) -> Iterator[Path]:
    yield Path("runs", name)
    yield from (Path("runs", f"{name}-{number}") for number in itertools.count(2))


@contextlib.contextmanager
def _locked(folder: Path, unless_in_use: bool) -> Iterator[bool]:
    """Yield whether the folder is ours. The system frees the lock however the process ends."""
    if unless_in_use and _in_use(folder):
        yield False
        return
    created, lock = not folder.exists(), filelock.FileLock(folder / LOCK, timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        pass
    except OSError as error:
        raise UsageError(f"Cannot create out={folder}: {error.strerror}.") from None
    if not lock.is_locked:
        yield False
        return
    try:
        yield not (unless_in_use and _in_use(folder))
    finally:
        with contextlib.suppress(OSError):
            (folder / LOCK).unlink()
            if created:
                folder.rmdir()  # which fails unless it is empty
        lock.release()
