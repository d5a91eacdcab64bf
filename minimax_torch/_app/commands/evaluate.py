"""``minimax-torch evaluate``: of a run's model, or of the user's own."""

from __future__ import annotations

from pathlib import Path

from ..config import loading as configs
from ..config.yaml_file import Settings
from ..data import sources, splits
from ..errors import UsageError
from ..models import initialization
from ..reports.robustness_metrics import Subject, assess, assess_run
from ..runs import checkpoints, processes, run_data, run_folder

# Keys that say where data is and how it is written, and not how it is split.
FREE_ON_EVALUATE = (
    "device",
    "evaluation.",
    "data.root",
    "data.name",
    "data.test_file",
    "data.workers",
    "data.label",
    "data.header",
    "data.decimal",
    "data.encoding",
)


def evaluate(words: list[str]) -> str:
    """Evaluate, write the files, and return a summary."""
    if words and not words[0].startswith("--") and ("=" not in words[0] or Path(words[0]).is_dir()):
        return _of_run(Path(words[0]).expanduser(), configs.overrides(words[1:]))
    return _of_own_model(configs.overrides(words))


def _of_run(folder: Path, changes: Settings) -> str:
    saved = run_folder.saved_settings(folder)
    elsewhere = "data.name" in changes or "data.test_file" in changes
    config = run_folder.absolute(
        configs.build(
            saved | {"device": "auto"} | ({"data.test_file": None} if elsewhere else {}) | changes
        )
    )
    for key in changes:
        if not key.startswith(FREE_ON_EVALUATE):
            raise UsageError(
                f"{key} cannot change after training. Set device, data.name or evaluation.*."
            )
    before, trained = (
        configs.build(saved),
        run_data.expected_by(checkpoints.load(folder / checkpoints.BEST)),
    )
    elsewhere = (config.data.name, config.data.test_file) != (
        before.data.name,
        before.data.test_file,
    )
    data, own = run_data.for_evaluating(folder, config.data, trained, elsewhere)
    if data.shape != trained.shape:
        raise UsageError(
            f"{config.data.name} has examples of shape {tuple(data.shape)}, but {folder} was "
            f"trained on {tuple(trained.shape or ())}."
        )
    print(splits.summary(data, config.data.name))
    # Figures for another threat or other data must not replace the run's own.
    marks = [] if own and not elsewhere else [Path(config.data.test_file or config.data.name).stem]
    for key in ("norm", "eps"):
        asked = getattr(config.evaluation, key)
        marks += [asked] if asked != getattr(before.evaluation, key) else []
    suffix = "".join(f"-{mark}".replace(":", "_") for mark in marks)
    device = processes.choose_device(config.device)
    return assess_run(folder, config, data, device, thorough=True, suffix=suffix)


def _of_own_model(settings: Settings) -> str:
    config = configs.build(settings)
    if "data.name" not in settings or not {"model.name", "model.weights"} & set(settings):
        raise UsageError("Give a run folder; or model.name, model.weights and data.name.")
    device = processes.choose_device(config.device)
    with run_folder.claimed(config, "evaluation") as folder:
        raw = sources.read(config.data, legacy=False, shape=None)
        data = splits.for_testing(raw, config.data, splits.Trained())
        print(splits.summary(data, config.data.name))
        model, origin = initialization.build(config, data)
        print(origin)
        return assess(Subject(model.eval().to(device), config, data), folder, thorough=True)
