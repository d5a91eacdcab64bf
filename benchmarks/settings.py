"""What channels last, a fused base and torch.compile each save of a step, in float32."""

from __future__ import annotations

import functools
import statistics

import common
import torch
import torch.nn.functional as F
from task import BATCH_SIZE, TASKS

from minimax_torch import FALOptimizer, Perturbation

SETTINGS = ["plain", "channels last", "fused", "compiled"]  # each adds to those before it
SHAPES = {"relu": (1, 28, 28), "cifar": (3, 32, 32)}


def stepper(name: str, chosen: list[str]) -> functools.partial:
    model = TASKS[name].model() if "channels last" in chosen else TASKS[name].network()
    attack = Perturbation("linf", TASKS[name].eps, bounds=(0, 1))
    base = functools.partial(torch.optim.Adam, fused="fused" in chosen)
    optimizer = FALOptimizer(model.parameters(), attack, base=base, inner_steps=1)
    network = torch.compile(model) if "compiled" in chosen else model
    inputs, index = torch.rand(BATCH_SIZE, *SHAPES[name]), torch.arange(BATCH_SIZE)
    return functools.partial(
        optimizer.step, lambda: F.cross_entropy(network(attack(inputs, index)), index % 10)
    )


def measure(name: str) -> None:
    steps = {last: stepper(name, SETTINGS[: n + 1]) for n, last in enumerate(SETTINGS)}
    seconds = common.timed_in_turns(steps, turns=15, calls=4)
    medians = {setting: statistics.median(own) for setting, own in seconds.items()}
    common.record("settings", {"task": name} | {s: medians[s] / medians["plain"] for s in steps})


if __name__ == "__main__":
    common.arguments(__doc__)
    for name in SHAPES:
        measure(name)
