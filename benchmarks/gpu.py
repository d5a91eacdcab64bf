"""Measures a GPU in under nine minutes: the device tests, training on CIFAR-10, and `evaluate`.

    CIFAR10_JPEG=FOLDER python benchmarks/gpu.py
    CIFAR10_JPEG=FOLDER python benchmarks/gpu.py --small --device cpu --out FOLDER

The PreAct ResNet-18 is trained by the default recipe, PGD-10 and N-FGSM, as in suite.py. Steps are
timed first, and the runs get as many epochs as fit, so accuracies compare within one card only. A
run that still overruns is stopped, and its row says so. Times are by the clock.
"""

from __future__ import annotations

import functools
import math
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import accuracy
import attacks
import common
import suite
import torch
import trainers
from task import BATCH_SIZE, Examples, Task, cifar10
from torch import nn

from minimax_torch._app.errors import UsageError
from minimax_torch._app.models import architectures
from minimax_torch._app.runs.processes import choose_device

METHODS = ("recipe", "n_fgsm", "pgd10")
EPS, LEAST_STEPS = 8 / 255, 4
TEST_SECONDS = 120
# Passes over the attacked examples, at most: APGD makes 10 runs of 100, and `evaluate` runs thrice.
ATTACK_PASSES = 1000 + 3 * 600
ATTACK_SHARE = 0.3  # of the time that is left after the tests and the timing
MARGIN = 0.8  # of the time for training, since the recipe may come to take more inner passes


class Size(NamedTuple):
    network: str
    epochs: float  # at most
    attacked: int  # test images, at most
    timed_steps: int


FULL, SMALL = Size("preact_resnet18", 30, 512, 12), Size("linear", 4, 4, 1)


class Plan(NamedTuple):
    epochs: float
    attacked: int
    attack_seconds: float


def plan(
    seconds: float, epoch_seconds: float, pass_seconds: Callable[[int], float], size: Size
) -> Plan:
    """Divide the time. An epoch is one of every method, and a pass is over this many examples."""
    attacked = size.attacked
    while (
        cost := ATTACK_PASSES * pass_seconds(attacked)
    ) > ATTACK_SHARE * seconds and attacked > 1:
        attacked //= 2
    if cost >= seconds:
        raise SystemExit("This device is too slow for the time left. Raise --seconds.")
    return Plan(min(size.epochs, MARGIN * (seconds - cost) / epoch_seconds), attacked, cost)


class Bench:
    """The device, with the data on it."""

    def __init__(self, device: torch.device, size: Size) -> None:
        self.device, self.size = device, size
        self.train, self.test = (self._moved(cifar10(split)) for split in ("train", "test"))
        self.batches = math.ceil(len(self.train[0]) / BATCH_SIZE)
        self.in_bfloat16 = device.type == "cuda" and torch.cuda.is_bf16_supported(False)
        self.precision = "bfloat16" if self.in_bfloat16 else "float32"
        if device.type == "cpu":
            self.precision = trainers.PRECISION

    def _moved(self, examples: Examples) -> Examples:
        images, labels = examples
        return images.contiguous(memory_format=torch.channels_last).to(self.device), labels.to(
            self.device
        )

    def clock(self) -> float:
        """Return the time once the device has finished its work."""
        torch.zeros((), device=self.device).item()
        return time.perf_counter()

    def model(self) -> nn.Module:
        torch.manual_seed(0)
        model = architectures.build(self.size.network, "relu", self.train[0].shape[1:], 10)
        return model.to(self.device, memory_format=torch.channels_last)

    def steps(self, method: suite.Method, model: nn.Module, count: int) -> Iterator[None]:
        """Return an iterator that takes one of a run's steps at a time."""
        task, (images, labels) = Task(eps=EPS, augmented=True), self.train
        trainer = suite.trainer(method, model, task, images)
        run = trainers.Run(trainer, self.train, count / self.batches, seed=0)
        # One transfer, since each would wait for the device.
        order = torch.cat(run.batches).to(self.device).split([*map(len, run.batches)])
        for index in order:
            with torch.autocast("cuda", torch.bfloat16, enabled=self.in_bfloat16):
                run.step(images[index], labels[index], index)
            run.schedule.step()
            yield

    def seconds_per_call(self, call: Callable[[], object], calls: int) -> float:
        for _ in range(2):  # the first round warms up
            start = self.clock()
            for _ in range(calls):
                call()
        return (self.clock() - start) / calls

    def step_seconds(self, name: str) -> float:
        """Time a step, with the recipe's logit pairing on from the start."""
        method, calls = suite.METHODS[name], self.size.timed_steps
        if method.additions:
            method = method._replace(additions=method.additions | {"loss.pairing_after": "0"})
        steps = self.steps(method, self.model(), max(2 * calls, LEAST_STEPS))
        return self.seconds_per_call(functools.partial(next, steps), calls)

    def pass_seconds(self, count: int) -> float:
        """Time the input gradient of this many examples."""
        model = self.model().eval().requires_grad_(False)
        images = self.test[0][:count].clone().requires_grad_()
        return self.seconds_per_call(lambda: model(images).sum().backward(), 3)

    def trained(
        self, name: str, epochs: float, deadline: float
    ) -> tuple[nn.Module, dict[str, Any]]:
        method, model, done = suite.METHODS[name], self.model(), 0
        planned = max(LEAST_STEPS, round(method.epochs * epochs * self.batches))
        start = self.clock()
        for _ in self.steps(method, model, planned):
            done += 1
            if time.perf_counter() > deadline:
                break
        row = {"seconds": self.clock() - start, "epochs": done / self.batches}
        row |= {"finished": done == planned, "precision": self.precision}
        return model.eval().requires_grad_(False), row

    def attack(self, method: str, model: nn.Module, count: int) -> dict[str, Any]:
        start = self.clock()
        row = attacks.measure(method, model, *(part[:count] for part in self.test), "linf", EPS)
        return row | {"seconds": self.clock() - start}


@contextmanager
def autotuned() -> Iterator[None]:
    """Let cuDNN time its kernels, which pays in training alone: an attack's batches shrink."""
    torch.backends.cudnn.benchmark = True
    yield
    torch.backends.cudnn.benchmark = False


def device_tests(device: torch.device) -> dict[str, Any]:
    """Run the tests that name this kind of device, and show their output."""
    files = "tests/devices", "tests/training/test_precision_and_devices.py"
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-k", device.type, *files]
    try:
        done = subprocess.run(command, cwd=Path(__file__).parents[1], timeout=TEST_SECONDS)
    except subprocess.TimeoutExpired:
        return {"outcome": f"stopped after {TEST_SECONDS} seconds"}
    return {"outcome": "failed" if done.returncode else "passed"}


def measure(device: torch.device, size: Size, seconds: float) -> None:
    end = time.perf_counter() + seconds
    card = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type

    def record(part: str, method: str, row: dict[str, Any]) -> None:
        known = {"card": card, "torch": torch.__version__, "network": size.network}
        common.record("gpu", known | {"part": part, "method": method} | row)

    bench = Bench(device, size)
    if size is FULL:
        record("tests", "pytest", device_tests(device))
    with autotuned():
        step = {name: bench.step_seconds(name) for name in METHODS}
    epoch = bench.batches * sum(step[name] * suite.METHODS[name].epochs for name in METHODS)
    epochs, attacked, reserved = plan(end - bench.clock(), epoch, bench.pass_seconds, size)
    print(f"{epochs:.1f} epochs fit, and attacks on {attacked} test images.", flush=True)
    for name in METHODS:
        with autotuned():
            model, row = bench.trained(name, epochs, end - reserved)
        row["clean"] = common.percent(accuracy.correct(model, *bench.test))
        start, ours = bench.clock(), bench.attack("ours", model, attacked)
        row |= {key: ours[key] for key in ("robust", "examples", "warned")}
        record("training", name, row | {"step_ms": 1e3 * step[name]})
        if name == "recipe":
            record("attack", "ours", ours)
            record("attack", "apgd", bench.attack("apgd", model, attacked))
        reserved = max(0.0, reserved - (bench.clock() - start))


def summarize() -> None:
    rows = common.recorded("gpu", ("card", "network", "part", "method"))
    parts = common.grouped(rows, "part")
    for row in parts.get(("tests",), []):
        print(f"The device tests on {row['card']}: {row['outcome']}.")
    print()
    common.print_row("Card", "Training", "Epochs", "Seconds", "Step (ms)", "Clean", "Robust")
    common.print_row(*["---"] * 7)
    for row in parts.get(("training",), []):
        label = suite.METHODS[row["method"]].label + ("" if row["finished"] else ", stopped early")
        figures = (f"{row[key]:.1f}" for key in ("epochs", "seconds", "step_ms", "clean", "robust"))
        common.print_row(row["card"], label, *figures)
    print()
    common.print_row("Card", "Attack", "Examples", "Robust", "Calls per example", "Seconds")
    common.print_row(*["---"] * 6)
    for row in parts.get(("attack",), []):
        figures = (f"{row[key]:.1f}" for key in ("robust", "calls", "seconds"))
        common.print_row(row["card"], attacks.METHODS[row["method"]], row["examples"], *figures)


def main() -> None:
    options = common.arguments(
        __doc__,
        device={"default": "cuda"},
        seconds={"type": float, "default": 480, "help": "the budget, after Python has started"},
        small={"action": "store_true", "help": "a linear model, and no device tests"},
        out={"type": Path, "default": common.RESULTS, "help": "the folder of gpu.jsonl"},
        summarize={"action": "store_true"},
    )
    common.RESULTS = options.out
    if not options.summarize:
        if "CIFAR10_JPEG" not in os.environ:
            raise SystemExit("Set CIFAR10_JPEG to a folder with train/CLASS/* and test/CLASS/*.")
        try:
            device = choose_device(options.device)
        except UsageError as error:
            raise SystemExit(str(error)) from None
        measure(device, SMALL if options.small else FULL, options.seconds)
    summarize()


if __name__ == "__main__":
    main()
