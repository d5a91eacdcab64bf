"""The constrained tasks of bounds.py. $ADULT is the folder of adult.data and adult.test."""

from __future__ import annotations

import copy
import functools
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd
import torch
import torch.nn.functional as F
from quick_conv import quicken
from sklearn.datasets import load_digits
from task import REFERENCE, Examples
from torch import Tensor, nn

from minimax_torch import formulations

SEX, RACE, RARE = -3, -2, -1  # Adult's columns of groups, which the network does not see again


@dataclass(frozen=True)
class BoundTask:
    """Training uses Adam on a one-cycle schedule that peaks at `lr`."""

    data: Callable[[], tuple[Examples, Examples]]  # to train on, and to test on
    model: Callable[[], nn.Module]
    bound: Callable[[nn.Module, int], Any]  # given the model and the number of steps
    lr: float = 3e-3
    batch_size: int = 128
    eps: float = 0.0
    lengths: tuple[int, ...] = (200, 1000, 2000)
    rates: tuple[float, ...] = (0.01, 0.05, 0.2, 1.0)  # Cooper's grid


@functools.cache
def adult() -> tuple[Examples, Examples]:
    """Return standardized numbers, one-hot texts and the groups. The rare one is 4% of people."""
    read = functools.partial(pd.read_csv, header=None, skipinitialspace=True, comment="|")
    train, test = (read(Path(os.environ["ADULT"], f"adult.{part}")) for part in ("data", "test"))
    both = pd.concat((train, test), ignore_index=True)
    labels, numbers = both.pop(14).str.startswith(">"), train.select_dtypes("number")
    table = pd.get_dummies(both).astype("float32")
    table[numbers.columns] = (table[numbers.columns] - numbers.mean()) / numbers.std()
    table["sex"], table["race"] = both[9].factorize()[0], both[8].factorize()[0]
    table["rare"] = both[1] == "Self-emp-inc"
    inputs, classes = (
        torch.tensor(table.to_numpy("float32")),
        torch.tensor(labels.to_numpy()).long(),
    )
    rows = len(train)
    return (inputs[:rows], classes[:rows]), (inputs[rows:], classes[rows:])


class AdultNetwork(nn.Sequential):
    def __init__(self) -> None:
        super().__init__(nn.Linear(adult()[0][0].shape[1] - 3, 64), nn.ReLU(), nn.Linear(64, 1))

    def forward(self, inputs: Tensor) -> Tensor:
        return super().forward(inputs[:, :-3])


def on_adult(bound: Any, batch_size: int = 128) -> BoundTask:
    return BoundTask(adult, AdultNetwork, lambda *_: bound, batch_size=batch_size)


def parity(gap: float, column: int, count: int) -> Any:
    return formulations.parity_bound(gap, lambda outputs: outputs.inputs[:, column], count)


@functools.cache
def digits() -> tuple[Examples, Examples]:
    pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
    images = pixels.float() / 16
    return (images[:1400], labels[:1400]), (images[1400:], labels[1400:])


def pretrained_on_digits() -> nn.Module:
    model = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
    (images, labels), optimizer = digits()[0], torch.optim.Adam(model.parameters(), 1e-2)
    for _ in range(100):
        optimizer.zero_grad()
        F.cross_entropy(model(images), labels).backward()
        optimizer.step()
    return model


def on_fashion(bound: Callable[[nn.Module, float], Any], levels: dict[int, float]) -> BoundTask:
    """A shorter run cannot reach a longer one's bound, so each length has its own."""
    return BoundTask(
        REFERENCE.data,
        lambda: quicken(REFERENCE.network()),
        lambda model, steps: bound(model, levels[steps]),
        REFERENCE.lr,
        eps=REFERENCE.eps,
        lengths=tuple(levels),
        rates=(0.005, 0.02, 0.1),
    )


TASKS = {
    "sex": on_adult(parity(0.02, SEX, 2)),
    "race": on_adult(parity(0.03, RACE, 5)),
    "false_positives": on_adult(formulations.false_positive_bound(0.01)),
    "false_negatives": on_adult(formulations.recall_bound(0.9)),
    "rare_group": on_adult(parity(0.1, RARE, 2), batch_size=16),
    "drift": BoundTask(
        digits,
        pretrained_on_digits,
        lambda model, _: formulations.drift_bound(model, copy.deepcopy(model), 0.1),
        lr=1e-2,
        batch_size=64,
        eps=0.2,
    ),
    "clean_error": replace(
        on_fashion(formulations.clean_error_bound, {200: 0.2, 1000: 0.14, 2345: 0.12}),
        rates=(0.025, 0.1),
    ),
    "class_loss": on_fashion(
        lambda _, level: formulations.class_loss_bound(level), {200: 1.4, 1000: 1.1, 2345: 1.0}
    ),
    "class_error": on_fashion(
        lambda _, level: formulations.class_error_bound(level), {200: 0.65, 1000: 0.55, 2345: 0.5}
    ),
}
