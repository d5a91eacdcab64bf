"""Bounds on the Adult census data: our defaults beside Cooper's dual ascent at a grid of rates.

An MLP with 64 hidden units trains for 8 epochs, with Adam on a one-cycle schedule that peaks at
3e-3. Both sides use the same constraints. $ADULT is the folder of adult.data and adult.test.
"""

from __future__ import annotations

import functools
import os
import statistics
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import common
import cooper
import pandas as pd
import torch
from torch import Tensor, nn

from minimax_torch import FALOptimizer, formulations

EPOCHS, PEAK_LR, HELD_OUT = 8, 3e-3, 0.2
RATES = (0.003, 0.01, 0.05, 0.2)
SEX, RACE, RARE = -3, -2, -1  # columns of groups, which the network does not see again
Step = Callable[[Tensor], object]


def group(column: int) -> Callable[[formulations.Outputs], Tensor]:
    return lambda outputs: outputs.inputs[:, column]


# Each bound, with its batch size.
BOUNDS: dict[str, tuple[Any, int]] = {
    "sex within 2": (formulations.parity_bound(0.02, group(SEX), 2), 128),
    "race within 3": (formulations.parity_bound(0.03, group(RACE), 5), 128),
    "false positives 1": (formulations.false_positive_bound(0.01), 128),
    "false negatives 10": (formulations.recall_bound(0.9), 128),
    "rare group within 10": (formulations.parity_bound(0.1, group(RARE), 2), 16),
    "false negatives 45": (formulations.recall_bound(0.55), 128),  # which a free run meets
}


@functools.cache
def load() -> dict[str, tuple[Tensor, Tensor]]:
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
    parts = {"train": slice(len(train)), "test": slice(len(train), None)}
    return {name: (inputs[part], classes[part]) for name, part in parts.items()}


class Network(nn.Sequential):
    def __init__(self) -> None:
        super().__init__(
            nn.Linear(load()["train"][0].shape[1] - 3, 64), nn.ReLU(), nn.Linear(64, 1)
        )

    def forward(self, inputs: Tensor) -> Tensor:
        return super().forward(inputs[:, :-3])


def closure(model: nn.Module, rows: Tensor | slice, split: str = "train") -> tuple[Tensor, Any]:
    inputs, labels = load()[split]
    return formulations.robust_loss(model, None, inputs[rows], labels[rows])


def batches(rows: Tensor, size: int) -> Iterator[Tensor]:
    while True:
        yield from rows[torch.randperm(len(rows))].split(size)


def ours(
    model: nn.Module, bound: Any, held_out: Iterator[Tensor] | None = None
) -> tuple[Any, Step]:
    optimizer = FALOptimizer(model.parameters())
    if bound is not None:
        optimizer.add_constraint(bound)
    return optimizer, lambda rows: optimizer.step(
        functools.partial(closure, model, rows),
        held_out=held_out and functools.partial(closure, model, next(held_out)),
    )


def with_cooper(model: nn.Module, bound: Any, rate: float) -> tuple[Any, Step]:
    entries = bound(closure(model, slice(9))[1])[0].numel()

    class Problem(cooper.ConstrainedMinimizationProblem):
        def __init__(self) -> None:
            super().__init__()
            self.bound = cooper.Constraint(
                cooper.ConstraintType.INEQUALITY,
                cooper.formulations.Lagrangian,
                cooper.multipliers.DenseMultiplier(num_constraints=entries),
            )

        def compute_cmp_state(self, rows: Tensor) -> cooper.CMPState:
            loss, outputs = closure(model, rows)
            value, count = bound(outputs)
            state = cooper.ConstraintState(violation=(value * (count > 0)).flatten())
            return cooper.CMPState(loss=loss, observed_constraints={self.bound: state})

    problem, adam = Problem(), torch.optim.Adam(model.parameters())
    ascent = torch.optim.SGD(problem.dual_parameters(), lr=rate, maximize=True)
    both = cooper.optim.SimultaneousOptimizer(problem, adam, ascent)
    return adam, lambda rows: both.roll(compute_cmp_state_kwargs={"rows": rows})


def by_hand(model: nn.Module, bound: Any) -> tuple[Any, Step]:
    adam, multiplier = torch.optim.Adam(model.parameters()), [torch.zeros(())]

    def step(rows: Tensor) -> None:
        loss, outputs = closure(model, rows)
        value = bound(outputs)[0]
        adam.zero_grad()
        (loss + (multiplier[0] * value).sum()).backward()
        adam.step()
        multiplier[0] = (multiplier[0] + 0.05 * value.detach()).clamp(min=0)

    return adam, step


def measure(name: str, method: str, seed: int) -> None:
    torch.manual_seed(seed)
    (bound, size), model, rows = BOUNDS[name], Network(), torch.randperm(len(load()["train"][1]))
    if method == "held out":
        apart, rows = rows.tensor_split([round(HELD_OUT * len(rows))])
        optimizer, step = ours(model, bound, batches(apart, size))
    elif method.startswith("cooper"):
        optimizer, step = with_cooper(model, bound, float(method.split()[1]))
    else:
        optimizer, step = ours(model, None if method == "free" else bound)
    steps = (EPOCHS if size == 128 else 1) * -(-len(rows) // size)  # about as many in small batches
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, PEAK_LR, total_steps=steps)
    for _, batch in zip(range(steps), batches(rows, size), strict=False):
        step(batch)
        schedule.step()
    row: dict[str, Any] = {"bound": name, "method": method, "seed": seed}
    for split in ("train", "test"):
        with torch.no_grad():
            outputs = closure(model, slice(None), split)[1]
        row[f"over_{split}"] = 100 * bound(outputs)[0].max().item()
        row[f"accuracy_{split}"] = common.percent(outputs.logits.argmax(1) == outputs.labels)
    common.record("adult", row)


def step_cost(name: str) -> None:
    """Time our step and a hand-written one, in turns of 50."""
    bound, size = BOUNDS[name]
    own, theirs = ours(Network(), bound)[1], by_hand(Network(), bound)[1]
    rows = batches(torch.arange(len(load()["train"][1])), size)
    steps = {"ours": lambda: own(next(rows)), "by_hand": lambda: theirs(next(rows))}
    seconds = common.timed_in_turns(steps, turns=20, calls=50)
    ratio = statistics.median(a / b for a, b in zip(*seconds.values(), strict=True))
    common.record("costs", {"part": f"adult, {name}", "seed": 0, "over_by_hand": ratio})


def summarize() -> None:
    rows = common.recorded("adult", ["bound", "method", "seed"])
    for key, own in common.grouped(rows, "bound", "method").items():
        over = (common.by_seed(own, f"over_{split}") for split in ("train", "test"))
        common.print_row(*key, *over, f"{statistics.mean(r['accuracy_train'] for r in own):.2f}")


if __name__ == "__main__":
    methods = ["ours", "held out", "free", *(f"cooper {rate}" for rate in RATES)]
    options = common.arguments(
        __doc__,
        bounds={"nargs": "*", "default": list(BOUNDS), "choices": BOUNDS},
        methods={"nargs": "*", "default": methods, "choices": methods},
        seeds={"type": int, "nargs": "*", "default": [0, 1, 2]},
        cost={"action": "store_true", "help": "time a step instead"},
    )
    for name in options.bounds:
        if options.cost:
            step_cost(name)
            continue
        only = {"held out": "false negatives 10", "free": "false negatives 45"}
        for method in (m for m in options.methods if only.get(m, name) == name):
            for seed in options.seeds:
                measure(name, method, seed)
    summarize()
