"""``minimax-torch compare``: several runs on the same examples, under one threat model."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import torch

from .. import threats
from ..config import loading as configs
from ..config.schema import Config
from ..config.yaml_file import Settings
from ..data.splits import Splits
from ..data.tables.table import some
from ..errors import UsageError
from ..reports.comparison import Comparison
from ..reports.subject import Subject
from ..runs import processes, run_folder
from . import evaluate

# Each run may have been tested in its own way, so these start from their defaults.
SHARED = ("steps", "restarts", "examples", "curve")


class Run(NamedTuple):
    """A run folder, with the command's keys applied."""

    folder: Path
    config: Config
    data: Splits


def compare(words: list[str]) -> str:
    """Evaluate the runs, write the comparison, and return its table."""
    count = next((n for n, word in enumerate(words) if evaluate.is_key(word)), len(words))
    folders = [Path(word).expanduser() for word in words[:count]]
    if len({folder.resolve() for folder in folders}) < max(2, count):
        raise UsageError(
            "Give two or more different runs: minimax-torch compare RUN_DIR RUN_DIR [key=value ...]"
        )
    defaults = configs.flat(Config().evaluation)
    changes: Settings = {
        f"evaluation.{key}": None if defaults[key] is None else str(defaults[key]) for key in SHARED
    }
    changes |= threats.as_evaluation(configs.overrides(words[count:]))
    runs = [Run(folder, *evaluate.opened(folder, changes)[:2]) for folder in folders]
    for run in runs[1:]:
        _check_comparable(runs[0], run)
    leader, rows = _leader(runs), _shared_test_rows(runs)
    changes |= threats.judged(leader.config, leader.data).settings()
    device, comparison = processes.choose_device(leader.config.device), Comparison()
    with run_folder.claimed(leader.config, "comparison") as out:
        for run in runs:
            config = evaluate.config_of(run.folder, changes)
            data = _restricted(run.data, rows, leader.data)
            comparison.add(str(run.folder), Subject.of_run(run.folder, config, data, device))
        return comparison.write(out)


def _check_comparable(first: Run, other: Run) -> None:
    """Refuse two runs that cannot get the same examples and the same attacker."""
    both = f"{first.folder} and {other.folder} cannot be compared"
    one, two = _description(first.data), _description(other.data)
    for name in one:
        if one[name] != two[name]:
            raise UsageError(f"{both}: their {name} differ ({one[name]}; {two[name]}).")
    sources = [(run.config.data.name, run.config.data.test_file) for run in (first, other)]
    is_copy = first.data.fingerprint and first.data.fingerprint == other.data.fingerprint
    if sources[0] != sources[1] and not is_copy:
        names = [" with ".join(filter(None, source)) for source in sources]
        raise UsageError(
            f"{both}: their data differs ({names[0]}; {names[1]}). Set data.name to examples that "
            "none was trained on."
        )


def _description(data: Splits) -> dict[str, Any]:
    if data.text:
        inputs = "text"
    elif data.table is not None:
        inputs = f"the features {some(data.table.features(), 1000)}"
    else:
        inputs = f"the shape {'x'.join(map(str, data.shape))}"
    return {"classes": ", ".join(sorted(data.classes)), "inputs": inputs}


def _leader(runs: list[Run]) -> Run:
    """Return the first run that is judged under an attack: its threat model is that of all."""
    for run in runs:
        if not threats.judged(run.config, run.data).idle:
            return run
    raise UsageError(
        "No run has an attack that can change its inputs. Set evaluation.eps to the radius to "
        "compare at; each run's report shows radii to choose from."
    )


def _shared_test_rows(runs: list[Run]) -> torch.Tensor:
    """Return the positions in the source that every run has in its test split."""
    rows = runs[0].data.test.rows
    for run in runs[1:]:
        rows = rows[torch.isin(rows, run.data.test.rows)]
    if not len(rows):
        raise UsageError(
            "The runs have no test example in common. Set data.name to examples that none was "
            "trained on."
        )
    labels = [
        [run.data.classes[k] for k in _restricted(run.data, rows, run.data).test.labels.tolist()]
        for run in runs
    ]
    for run, own in zip(runs, labels, strict=True):
        if own != labels[0]:
            raise UsageError(
                f"{runs[0].folder} and {run.folder} cannot be compared: they read other labels "
                "from the same data. Set data.label and data.name for both."
            )
    return rows


def _restricted(data: Splits, rows: torch.Tensor, leader: Splits) -> Splits:
    """Keep these test rows, in this order. A table's eps is a share of the leader's ranges."""
    own, order = data.test.rows.sort()
    data = dataclasses.replace(data, test=data.test.part(order[torch.searchsorted(own, rows)]))
    if data.table is None:
        return data
    return dataclasses.replace(data, schema=leader.schema, bounds=leader.bounds)
