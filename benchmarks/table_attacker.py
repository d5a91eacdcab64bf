"""A person who restates occupation and work class, and moves the weekly hours by 5, on Adult.

$ADULT is the folder of adult.data and adult.test. The network has two hidden layers of 64 units.
"Dropped" never sees the two categories, and trains against the hours alone. Every model is judged
on the same test rows, by `evaluate` and by a plain loop over all 1,485 moves.
"""

from __future__ import annotations

import itertools
import os
import time
from pathlib import Path

import common
import pandas as pd
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from minimax_torch import FALOptimizer, Perturbation, evaluate

WORK_CLASS, OCCUPATION, HOURS, INCOME = 1, 6, 12, 14  # columns of the files
MOST_HOURS, HOURS_RANGE = 5, (1, 99)
STEPS, BATCH_SIZE, PEAK_LR, ATTACKED = 2000, 128, 3e-3, 2000
METHODS = ("plain", "dropped", "ours")


class Adult:
    """Standardized numbers and one-hot texts. `held_out` judges on training rows that it spares."""

    def __init__(self, held_out: bool = False) -> None:
        paths = (Path(os.environ["ADULT"], f"adult.{part}") for part in ("data", "test"))
        train, test = (
            pd.read_csv(path, header=None, skipinitialspace=True, comment="|") for path in paths
        )
        if held_out:
            train, test = train[ATTACKED:], train[:ATTACKED]
        both = pd.concat((train, test), ignore_index=True)
        labels = torch.tensor(both.pop(INCOME).str.startswith(">").to_numpy()).long()
        table, numbers = pd.get_dummies(both).astype("float32"), train.select_dtypes("number")
        self.mean = torch.tensor(numbers.mean().reindex(table.columns).fillna(0).tolist())
        self.std = torch.tensor(numbers.std().reindex(table.columns).fillna(1).tolist())
        inputs = (torch.tensor(table.to_numpy()) - self.mean) / self.std
        self.hours = torch.tensor(table.columns == HOURS)
        self.groups = [
            [place for place, name in enumerate(table) if str(name).startswith(f"{column}_")]
            for column in (WORK_CLASS, OCCUPATION)
        ]
        self.train = inputs[: len(train)], labels[: len(train)]
        self.test = inputs[len(train) :], labels[len(train) :]

    def attack(self, categories: bool = True) -> Perturbation:
        low, high = HOURS_RANGE
        return Perturbation(
            "linf",
            MOST_HOURS * self.hours,
            bounds=(torch.where(self.hours, low, -1e9), torch.where(self.hours, high, 1e9)),
            mean=self.mean,
            std=self.std,
            integer=self.hours,
            one_hot=self.groups if categories else None,
        )


class Network(nn.Sequential):
    def __init__(self, features: int, dropped: list[int]) -> None:
        super().__init__(
            nn.Linear(features, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 2)
        )
        self.seen = torch.ones(features)
        self.seen[dropped] = 0

    def forward(self, inputs: Tensor) -> Tensor:
        return super().forward(inputs * self.seen)


def train(adult: Adult, method: str, seed: int, steps: int) -> tuple[nn.Module, float]:
    """Return the model, and its mean number of passes in a step."""
    torch.manual_seed(seed)
    inputs, labels = adult.train
    dropped = [*itertools.chain(*adult.groups)] if method == "dropped" else []
    model = Network(inputs.shape[1], dropped)
    attack = None if method == "plain" else adult.attack(categories=method == "ours")
    optimizer = FALOptimizer(model.parameters(), attack, lr=PEAK_LR, total_steps=steps)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, PEAK_LR, total_steps=steps)
    epochs = (torch.randperm(len(inputs)).split(BATCH_SIZE) for _ in itertools.count())
    passes = 0

    def loss(index: Tensor) -> Tensor:
        nonlocal passes
        passes += 1
        batch = inputs[index] if attack is None else attack(inputs[index], index)
        return F.cross_entropy(model(batch), labels[index])

    for index in itertools.islice(itertools.chain.from_iterable(epochs), steps):
        optimizer.step(lambda: loss(index))
        schedule.step()
    return model, passes / steps


@torch.no_grad()
def exhaustive(
    adult: Adult, model: nn.Module, inputs: Tensor, labels: Tensor
) -> tuple[Tensor, int]:
    """Say which rows survive every move, and count the calls. A broken row is not tried again."""
    mean, std = adult.mean[adult.hours], adult.std[adult.hours]
    robust, calls = torch.ones_like(labels, dtype=torch.bool), 0
    for change, *categories in itertools.product(range(-MOST_HOURS, MOST_HOURS + 1), *adult.groups):
        rows = inputs[robust]
        hours = (rows[:, adult.hours] * std + mean).round() + change
        rows[:, adult.hours] = (hours.clamp(*HOURS_RANGE) - mean) / std
        for group, category in zip(adult.groups, categories, strict=True):
            rows[:, group] = 0
            rows[:, category] = 1
        robust[robust.clone()] = model(rows).argmax(1) == labels[robust]
        calls += len(rows)
    return robust, calls


def measure(adult: Adult, method: str, seed: int, steps: int, attacked: int) -> dict[str, object]:
    inputs, labels = (tensor[:attacked] for tensor in adult.test)
    started = time.process_time()
    model, passes = train(adult, method, seed, steps)
    trained = time.process_time()
    result = evaluate(model, (inputs, labels), adult.attack(), progress=False)
    evaluated = time.process_time()
    quick = evaluate(model, (inputs, labels), adult.attack(), quick=True, progress=False)
    before_loop = time.process_time()
    robust, calls = exhaustive(adult, model, inputs, labels)
    return {
        "method": method,
        "seed": seed,
        "passes": passes,
        "training seconds": trained - started,
        "clean": 100 * result.clean_accuracy,
        "robust": 100 * result.robust_accuracy,
        "calls": result.calls,
        "seconds": evaluated - trained,
        "quick": 100 * quick.robust_accuracy,
        "quick calls": quick.calls,
        "quick seconds": before_loop - evaluated,
        "exact": common.percent(robust),
        "exact calls": calls / len(labels),
        "exact seconds": time.process_time() - before_loop,
    }


if __name__ == "__main__":
    options = common.arguments(
        __doc__,
        seeds={"type": int, "nargs": "*", "default": [0, 1]},
        methods={"nargs": "*", "default": METHODS, "choices": METHODS},
        steps={"type": int, "default": STEPS},
        explore={"action": "store_true", "help": "judge on training rows, and record nothing"},
    )
    adult = Adult(held_out=options.explore)
    for seed, method in itertools.product(options.seeds, options.methods):
        row = measure(adult, method, seed, options.steps, ATTACKED)
        if options.explore:
            print(row)
        else:
            common.record("table_attacker", row)
    if not options.explore:
        rows = common.recorded("table_attacker", ["method", "seed"])
        keys = list(rows[0])[2:]
        common.print_row("method", *keys)
        for (method,), own in common.grouped(rows, "method").items():
            common.print_row(method, *(common.spread(row[key] for row in own) for key in keys))
