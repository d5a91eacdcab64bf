"""``minimax-torch evaluate``: of a run's model, or of the user's own."""

from __future__ import annotations

import dataclasses
import os
from pathlib import Path

import torch
from torch import nn

from .. import threats
from ..config import loading as configs
from ..config.schema import Config
from ..config.yaml_file import Settings
from ..data import splits
from ..data.raw import remark
from ..data.sources import Expected, Reader
from ..data.tables.table import some
from ..errors import UsageError
from ..models import initialization
from ..reports import report
from ..reports.subject import Subject
from ..runs import checkpoints, processes, run_data, run_folder

# Keys that say where data is and how it is written, and not how it is split.
FREE_ON_EVALUATE = (
    *("device", "out", "evaluation.", "data.root", "data.name", "data.test_file", "data.workers"),
    *("data.label", "data.group", *run_folder.FILE_KEYS),
)


def evaluate(words: list[str]) -> str:
    """Evaluate, write the files, and return a summary."""
    if words and not is_key(words[0]):
        changes = threats.as_evaluation(configs.overrides(words[1:]))
        return _of_run(Path(words[0]).expanduser(), changes)
    return _of_own_model(configs.overrides(words))


def is_key(word: str) -> bool:
    """Say whether a word of the command sets a key, and so names no run folder."""
    return word.startswith("--") or ("=" in word and not Path(word).is_dir())


def config_of(folder: Path, changes: Settings) -> Config:
    """Return a finished run's config, with the command's keys."""
    defaults: Settings = {"device": "auto", "out": None, "resume": "false"}
    if "data.name" in changes or "data.test_file" in changes:
        defaults["data.test_file"] = None
    settings = run_folder.with_changes(run_folder.saved_settings(folder) | defaults, changes)
    config = run_folder.absolute(configs.build(settings))
    for key in changes:
        if not key.startswith(FREE_ON_EVALUATE):
            raise UsageError(
                f"{key} cannot change after training. Set device, out, data.name or evaluation.*."
            )
    return config


def opened(folder: Path, changes: Settings) -> tuple[Config, splits.Splits, bool]:
    """Return a finished run's config and data, and whether that is its own data in its place."""
    config, before = config_of(folder, changes), config_of(folder, {})
    expected = run_data.expected_by(checkpoints.load(folder / checkpoints.BEST))
    if "data.label" in changes:
        expected = _without_label(expected)
    source = config.data.name, config.data.test_file
    elsewhere = source != (before.data.name, before.data.test_file)
    reader = run_data.reader_for(folder, config.data, expected)
    data, own = run_data.for_evaluating(folder, reader, elsewhere)
    if data.shape != expected.shape:
        raise UsageError(
            f"{config.data.name} has examples of shape {tuple(data.shape)}, but {folder} was "
            f"trained on {tuple(expected.shape or ())}."
        )
    return config, data, own and not elsewhere


def _of_run(folder: Path, changes: Settings) -> str:
    (config, data, is_own), before = opened(folder, changes), config_of(folder, {})
    print(splits.summary(data, config.data.name))
    # Figures for another threat model or other data must not replace the run's own.
    marks = [] if is_own else [Path(config.data.test_file or config.data.name).stem]
    marks += threats.marks(config, before)
    if config.data.group != before.data.group:
        marks.append(str(config.data.group))
    suffix = "".join(f"-{mark}".replace(":", "_").replace("/", "_") for mark in marks)
    subject = Subject.of_run(folder, config, data, processes.choose_device(config.device))
    print(subject.threat.describe())
    return report.write(subject, _destination(folder, config), thorough=True, suffix=suffix)


def _without_label(expected: Expected) -> Expected:
    """Let ``data.label`` choose the column of labels."""
    if expected.schema is None:
        return expected
    return dataclasses.replace(expected, schema=dataclasses.replace(expected.schema, label=None))


def _destination(folder: Path, config: Config) -> Path:
    out = Path(config.out).expanduser() if config.out else folder
    if (out / run_folder.CONFIG).exists() and not out.samefile(folder):
        raise UsageError(f"out={out} is another run's folder. Choose a new one.")
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UsageError(f"Cannot create out={out}: {error.strerror}.") from None
    if not os.access(out, os.W_OK):
        raise UsageError(f"{out} cannot be written to. Set out to another folder.")
    return out


def _of_own_model(settings: Settings) -> str:
    config = configs.build(settings)
    if "data.name" not in settings or not {"model.name", "model.weights"} & set(settings):
        raise UsageError("Give a run folder; or model.name, model.weights and data.name.")
    if config.constraints.drift is not None:
        raise UsageError("constraints.drift is measured from where a run began. Give a run folder.")
    device, reader = processes.choose_device(config.device), _reader_for_weights(config, settings)
    with run_folder.claimed(config, "evaluation") as folder:
        data = splits.for_testing(reader.raw, reader.config, reader.expected)
        print(splits.summary(data, config.data.name))
        model, origin = initialization.build(config, data)
        print(origin)
        _check_classes(model.eval(), config, data)
        subject = Subject(model.to(device), config, data)
        print(subject.threat.describe())
        return report.write(subject, folder, thorough=True)


def _reader_for_weights(config: Config, settings: Settings) -> Reader:
    """Read a table through the schema that the weights came with, if they are a run's."""
    expected = run_data.expected_by_weights(config)
    if expected.schema is None:
        return Reader(config.data, run_data.expected_by_new(config))
    if config.data.fixed is not None:
        expected = dataclasses.replace(expected, schema=expected.schema.fixing(config.data.fixed))
    if config.data.classes is not None:
        expected = dataclasses.replace(expected, classes=None)
    if config.data.label is not None:
        expected = _without_label(expected)
    folder = Path(str(config.model.weights)).expanduser().parent
    if (folder / run_folder.CONFIG).is_file():
        missing = {"data.missing": run_folder.saved_settings(folder).get("data.missing")}
        config = configs.build(run_folder.with_changes(missing, settings))
    return Reader(config.data, expected)


def _check_classes(model: nn.Module, config: Config, data: splits.Splits) -> None:
    """Point out where the data's classes may not be the model's outputs, in order."""
    with torch.no_grad():
        outputs = model(data.test[:2][0]).shape[1]
    fix = "list the model's classes, in the order of its outputs, in data.classes"
    if outputs > len(data.classes):
        remark(
            f"The model has {outputs} outputs, but the data has {len(data.classes)} classes, which "
            f"are taken for the first ones. If they are others, {fix}."
        )
    alphabetical = sorted(data.classes)
    if (
        config.data.classes is None
        and alphabetical != data.classes
        and Path(config.data.name).is_dir()
    ):
        remark(
            f"The classes are in numerical order, but torchvision's ImageFolder has the order "
            f"{some(alphabetical, 4)}. If the model was trained with that, {fix}."
        )
