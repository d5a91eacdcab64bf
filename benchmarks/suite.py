"""The training suite: FALOptimizer beside PGD-10 and the single-step methods, on six tasks.

A baseline trains for the task's epochs, and its accuracy is stored once. FALOptimizer gets a tenth
fewer, so that it takes about a single-step baseline's time. While it trains, the baselines take a
few timed steps on networks of their own now and then, so that the ratios of time come from one run.
"""

from __future__ import annotations

import dataclasses
import statistics
from typing import Any

import accuracy
import baselines
import common
import torch
import trainers
from quick_conv import quicken
from task import TASKS, Task
from torch import Tensor, nn

from minimax_torch import Muon, formulations

BASELINES = {
    "pgd10": "PGD-10",
    "n_fgsm": "N-FGSM",
    "fast_fgsm": "fast FGSM",
    "warm_half": "warm, half step",
    "warm_full": "warm, full step",
}
OURS = {"fal": "FALOptimizer", "fal_cold": "FALOptimizer, no index"}
ALLOWANCE = 1.1  # for our dearer steps; the table shows how the times really compare
# Further runs, each a method on a changed task, with the arguments that it is built with.
EXTRAS: dict[str, tuple[str, str, dict[str, Any], dict[str, Any]]] = {
    "fal_eps_0.2": ("fal", "relu", {"eps": 0.2}, {}),
    "pgd10_eps_0.2": ("pgd10", "relu", {"eps": 0.2}, {}),
    "fal_awp": ("fal", "small", {"epochs": 60 / ALLOWANCE}, {"weight_radius": 0.01}),
    "fal_muon_small": ("fal", "small", {"epochs": 60 / ALLOWANCE, "lr": 2e-2}, {"base": Muon}),
    "fal_muon_2_epochs": ("fal", "relu", {"epochs": 2, "lr": 2e-2}, {"base": Muon}),
    "fal_trades": ("fal", "relu", {}, {"loss": formulations.trades_loss}),
    "fal_mart": ("fal", "relu", {}, {"loss": formulations.mart_loss}),
    "pgd10_trades": ("pgd10", "relu", {}, {"objective": baselines.trades}),
    "pgd10_mart": ("pgd10", "relu", {}, {"objective": baselines.mart}),
    "pgd10_best_lr": ("pgd10", "relu", {"lr": 1.5e-2}, {}),
    "pgd10_muon": ("pgd10", "relu", {"lr": 2e-2}, {"base": Muon}),
}
KEYS = ["task", "method", "seed"]
PAUSES = 20


def trainer(
    method: str, model: nn.Module, task: Task, images: Tensor, **settings: Any
) -> trainers.Trainer:
    if method in OURS:
        return trainers.ours(model, task, stores=method == "fal", **settings)
    if method.startswith("warm"):
        attack = baselines.warm(images, 0.5 if method == "warm_half" else 1.0)
        return trainers.by_hand(model, task, attack, stores=True, **settings)
    return trainers.by_hand(model, task, getattr(baselines, method), **settings)


class TimedBaselines:
    """Methods that take turns at a few steps, only to be timed."""

    def __init__(self, task: Task, methods: list[str], **settings: Any) -> None:
        examples = task.data()[0]
        self.runs = {
            method: trainers.Run(
                trainer(method, task.model(), task, examples[0], **settings), examples, 3, 0
            )
            for method in methods
        }
        self.seconds: dict[str, list[float]] = {method: [] for method in methods}

    def take_turns(self) -> None:
        with torch.random.fork_rng():
            for method, run in self.runs.items():
                run.take(1)  # brings its network back into the processor's cache
                before, steps = run.seconds, 1 if method == "pgd10" else 4
                self.seconds[method].append((run.take(steps).seconds - before) / steps)

    def step_seconds(self, *methods: str) -> float:
        """Return the quickest of these methods' mean seconds per step."""
        return min(statistics.mean(self.seconds[method]) for method in methods)


def measure(name: str, method: str, seed: int, held_out: bool) -> None:
    label, settings, task = method, {}, TASKS[name]
    if method in EXTRAS:
        method, _, changes, settings = EXTRAS[label]
        task = dataclasses.replace(task, **changes)
    epochs = task.epochs / ALLOWANCE if label in OURS else task.epochs
    alike = EXTRAS[label.replace("fal", "pgd10")][3] if "loss" in settings else {}
    timed = (
        TimedBaselines(task, ["pgd10", "n_fgsm", "fast_fgsm"], **alike) if method in OURS else None
    )
    train, judged = task.data(held_out)
    torch.manual_seed(seed)
    model = task.model() if timed else quicken(task.model())
    run = trainers.Run(trainer(method, model, task, train[0], **settings), train, epochs, seed)
    for pause in range(1, PAUSES + 1):
        run.advance(pause / PAUSES)
        if timed:
            timed.take_turns()
    row: dict[str, Any] = {"task": name, "method": label, "seed": seed, "epochs": epochs}
    if timed:
        step, share = run.seconds / run.done, epochs / TASKS[name].epochs
        row["passes"] = statistics.mean(run.passes)
        row["step_over_one_pass"] = step / timed.step_seconds("n_fgsm", "fast_fgsm")
        row["pgd10_over_step"] = timed.step_seconds("pgd10") / step
        row["time_over_one_pass"] = share * row["step_over_one_pass"]
        row["pgd10_over_time"] = row["pgd10_over_step"] / share
    row |= accuracy.scores(model, judged, task.eps, seed)
    common.record("held_out" if held_out else "suite", row)


def summarize() -> None:
    """Print a table for each measure, with a column per task."""
    rows = common.grouped(common.recorded("suite", KEYS), "method", "task")
    ratios = ("passes", "step_over_one_pass", "pgd10_over_step", "time_over_one_pass")
    for key in ("apgd", "clean", *ratios):
        common.print_row(key, *TASKS)
        for method, label in (OURS | BASELINES if key == "apgd" else OURS).items():
            cells = (rows.get((method, name), []) for name in TASKS)
            digits = 2 if key in ratios else 1
            common.print_row(label, *(common.by_seed(own, key, digits) for own in cells))
    for label, (_, name, *_) in EXTRAS.items():
        own = rows.get((label, name), [])
        common.print_row(label, *(common.by_seed(own, key) for key in ("apgd", "pgd10_over_time")))


if __name__ == "__main__":
    methods = [*OURS, *BASELINES, *EXTRAS]
    options = common.arguments(
        __doc__,
        tasks={"nargs": "*", "default": list(TASKS), "choices": TASKS},
        methods={"nargs": "*", "default": list(OURS), "choices": methods},
        seeds={"type": int, "nargs": "*", "default": [0, 1, 2]},
        held_out={"action": "store_true", "help": "judge by training images that are held out"},
    )
    for seed in options.seeds:
        for method in options.methods:
            for name in [EXTRAS[method][1]] if method in EXTRAS else options.tasks:
                measure(name, method, seed, options.held_out)
    summarize()
