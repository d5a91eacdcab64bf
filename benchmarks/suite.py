"""The training suite: FALOptimizer beside PGD-10 and the single-step methods, on six tasks.

A baseline's accuracy is stored once. While FALOptimizer trains, the baselines take a few timed
steps on networks of their own now and then, so that the ratios of time come from one run.
"""

from __future__ import annotations

import dataclasses
import statistics
from typing import Any, NamedTuple

import accuracy
import baselines
import common
import torch
import trainers
from quick_conv import quicken
from task import TASKS, Task
from torch import Tensor, nn

from minimax_torch._app.config import loading, schema
from minimax_torch._app.runs.objective import BASES


class Method(NamedTuple):
    label: str
    attack: str  # "fal" or a baseline
    epochs: float = 1.0  # as a share of the task's
    additions: dict[str, str] | None = None  # as the command line's settings


RECIPE = schema.RECIPE_OPTIMIZER | schema.RECIPE_LOSS | schema.RECIPE_DELAY
SINGLE_STEP_EPOCHS = 1.5  # which gives them at least the recipe's time
METHODS = {
    "recipe": Method("Ours", "fal", 1.0, RECIPE),
    "quick": Method("Ours, quick", "fal", 3 / 8, RECIPE | {"optimizer.lr": "2e-2"}),
    "plain": Method("Ours without the additions", "fal"),
    "pgd10": Method("PGD-10", "pgd10"),
    "pgd10_recipe": Method("PGD-10 with the additions", "pgd10", 1.0, RECIPE),
    "n_fgsm": Method("N-FGSM", "n_fgsm", SINGLE_STEP_EPOCHS),
    "fast_fgsm": Method("Fast FGSM", "fast_fgsm", SINGLE_STEP_EPOCHS),
    "warm_half": Method("Warm, half step", "warm_half", SINGLE_STEP_EPOCHS),
    "warm_full": Method("Warm, full step", "warm_full", SINGLE_STEP_EPOCHS),
    "warm_recipe": Method("Warm, half step, with the additions", "warm_half", 1.2, RECIPE),
}
KEYS = ["task", "method", "seed"]
PAUSES = 15


def trainer(method: Method, model: nn.Module, task: Task, images: Tensor) -> trainers.Trainer:
    config = loading.build({"optimizer.lr": str(task.lr)} | (method.additions or {}))
    task, attack = dataclasses.replace(task, lr=config.optimizer.lr), method.attack
    recipe = BASES[config.optimizer.base], trainers.loss_at(config.loss, len(images))
    if attack == "fal":
        return trainers.ours(model, task, *recipe)
    if attack.startswith("warm"):
        warm = baselines.warm(images, 0.5 if attack == "warm_half" else 1.0)
        return trainers.by_hand(model, task, warm, True, *recipe)
    return trainers.by_hand(model, task, getattr(baselines, attack), False, *recipe)


class TimedBaselines:
    """Plain PGD-10 and fast FGSM, which take turns at a few steps only to be timed."""

    def __init__(self, task: Task) -> None:
        examples = task.data()[0]
        self.runs = {
            name: trainers.Run(
                trainer(METHODS[name], task.model(), task, examples[0]), examples, 4, 0
            )
            for name in ("pgd10", "fast_fgsm")
        }
        self.seconds: dict[str, list[float]] = {name: [] for name in self.runs}

    def take_turns(self) -> None:
        with torch.random.fork_rng():
            for name, run in self.runs.items():
                run.take(1)  # brings its network back into the processor's cache
                before, steps = run.seconds, 1 if name == "pgd10" else 4
                self.seconds[name].append((run.take(steps).seconds - before) / steps)


def measure(name: str, key: str, seed: int, held_out: bool, confirm: bool) -> None:
    method, task = METHODS[key], TASKS[name]
    timed = TimedBaselines(task) if method.attack == "fal" else None
    (train, judged), epochs = task.data(held_out), method.epochs * task.epochs
    torch.manual_seed(seed)
    model = task.model() if timed else quicken(task.model())
    run = trainers.Run(trainer(method, model, task, train[0]), train, epochs, seed)
    for pause in range(1, PAUSES + 1):
        run.advance(pause / PAUSES)
        if timed:
            timed.take_turns()
    row: dict[str, Any] = {"task": name, "method": key, "seed": seed, "epochs": epochs}
    row["precision"] = trainers.PRECISION
    if timed:
        step = run.seconds / run.done
        row["passes"] = statistics.mean(run.passes)
        row["step_over_fgsm"] = step / statistics.mean(timed.seconds["fast_fgsm"])
        row["times_quicker"] = statistics.mean(timed.seconds["pgd10"]) / step / method.epochs
    row |= accuracy.scores(model, judged, task.eps, confirm)
    common.record("held_out" if held_out else "suite", row)
    if confirm and not held_out:
        common.record("autoattack", row)


def means() -> dict[tuple[str, str], dict[str, float]]:
    """Return each method's and task's means over its seeds, and their number."""
    groups = common.grouped(common.recorded("suite", KEYS), "method", "task")
    measures = ("clean", "robust", "passes", "step_over_fgsm", "times_quicker")
    return {
        group: {"seeds": len(rows)}
        | {key: statistics.mean(row[key] for row in rows) for key in measures if key in rows[0]}
        for group, rows in groups.items()
    }


def summarize() -> None:
    """Print the tables, with a column per task."""
    found = means()
    tables = {
        "Clean, robust": "{clean:.1f}, {robust:.1f}",
        "Times quicker than PGD-10": "{times_quicker:.1f}",
        "A step, in fast FGSM's": "{step_over_fgsm:.2f}",
        "Seeds": "{seeds}",
    }
    for title, cell in tables.items():
        common.print_row(title, *TASKS)
        common.print_row(*["---"] * (1 + len(TASKS)))
        for key, method in METHODS.items():
            if method.attack == "fal" or not title.startswith(("Times", "A step")):
                rows = (found.get((key, name)) for name in TASKS)
                common.print_row(method.label, *(cell.format(**row) if row else "" for row in rows))
        print()
    for row in common.recorded("autoattack", KEYS):
        common.print_row(*(row[key] for key in (*KEYS, "robust_on_those", "autoattack")))


if __name__ == "__main__":
    options = common.arguments(
        __doc__,
        tasks={"nargs": "*", "default": list(TASKS), "choices": TASKS},
        methods={"nargs": "*", "default": ["recipe"], "choices": METHODS},
        seeds={"type": int, "nargs": "*", "default": [0, 1, 2]},
        held_out={"action": "store_true", "help": "judge by training images that are held out"},
        confirm={"action": "store_true", "help": "run AutoAttack too, for a table of its own"},
    )
    for seed in options.seeds:
        for key in options.methods:
            for name in options.tasks:
                measure(name, key, seed, options.held_out, options.confirm)
    summarize()
