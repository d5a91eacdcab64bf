"""How time and peak memory grow with the problem's size, and with the length of a run."""

from __future__ import annotations

import multiprocessing
import re
import statistics
import time
import warnings
from pathlib import Path

import common
import torch
from torch import nn

from minimax_torch import FALOptimizer, Perturbation, formulations

BASE = {"examples": 20_000, "parameters": 50_000, "entries": 5_000}


def peak_megabytes() -> float:
    """Return this process's own peak, on Linux; getrusage would count its parent's too."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def sized(
    kind: str, seed: int, examples: int, parameters: int, entries: int
) -> tuple[float, float]:
    """In a fresh process: seconds per step or evaluation, and megabytes of peak growth."""
    torch.manual_seed(seed)
    before = peak_megabytes()
    model, attack = nn.Linear(500, parameters // 500), Perturbation("linf", 0.1)
    optimizer = FALOptimizer(model.parameters(), attack if kind == "step" else None)
    picks = torch.randint(model.weight.numel(), (entries,))
    optimizer.add_constraint(lambda: model.weight.flatten()[picks] - 0.02)
    inputs = torch.rand(64, 500)
    if kind == "step":
        times = []
        for index in (torch.arange(64) * (examples // 64) + k for k in range(60)):
            start = time.process_time()
            optimizer.step(lambda: model(attack(inputs, index)).square().mean())
            times.append(time.process_time() - start)
        seconds = statistics.median(times)
    else:
        start = time.process_time()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # it is meant to spend its budget
            result = optimizer.solve(
                lambda: (model(inputs) - 1).square().mean(), tol=1e-12, max_evaluations=80
            )
        seconds = (time.process_time() - start) / result.evaluations
    return seconds, peak_megabytes() - before


def tenfold() -> None:
    """Record, for each size in turn, the factors by which ten times that size raises the costs."""
    FALOptimizer([torch.zeros(1, requires_grad=True)])  # loads the part of torch that loads lazily

    def measure(kind: str, seed: int, sizes: dict[str, int]) -> tuple[float, float]:
        with multiprocessing.get_context("fork").Pool(1) as pool:
            return pool.apply(sized, (kind, seed), sizes)

    for kind, axes in (("step", list(BASE)), ("solve", ["parameters", "entries"])):
        for seed in range(3):
            seconds, megabytes = measure(kind, seed, BASE)
            for axis in axes:
                larger = measure(kind, seed, BASE | {axis: 10 * BASE[axis]})
                row = {"kind": kind, "tenfold": axis, "seed": seed, "base_megabytes": megabytes}
                factors = {"time": larger[0] / seconds, "memory": larger[1] / megabytes}
                common.record("scaling", row | factors)
    rows = common.recorded("scaling", ["kind", "tenfold", "seed"])
    for names, own in common.grouped(rows, "kind", "tenfold").items():
        common.print_row(*names, *(common.spread(r[k] for r in own) for k in ("time", "memory")))


def memory() -> None:
    """Follow peak memory over 10,000 steps with a constraint on each player."""
    model, attack = nn.Linear(64, 10), Perturbation("linf", 0.1, bounds=(0, 1))
    optimizer = FALOptimizer(model.parameters(), attack, inner_steps=1)
    optimizer.add_constraint(formulations.class_loss_bound(2.5))
    optimizer.add_adversary_constraint(formulations.transport_budget(0.05))
    inputs, labels, peaks = torch.rand(4096, 64), torch.randint(10, (4096,)), {}
    for step in range(1, 10_001):
        index = torch.randint(4096, (32,))
        batch = inputs[index], labels[index], index
        optimizer.step(lambda: formulations.robust_loss(model, attack, *batch))
        if step in (100, 1000, 10_000):
            peaks[f"megabytes_at_{step}"] = peak_megabytes()
    common.record("memory", peaks)


if __name__ == "__main__":
    options = common.arguments(__doc__, memory={"action": "store_true", "help": "the long run"})
    (memory if options.memory else tenfold)()
