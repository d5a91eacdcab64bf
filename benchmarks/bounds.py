"""Stated bounds in runs of three lengths: our defaults beside Cooper's at a grid of dual rates.

Every run has our adversary and the same constraint, so only the multipliers differ. A bound is
measured at the end on the whole training set; one under attack, at training's own perturbations.
"""

from __future__ import annotations

import statistics
from collections.abc import Callable, Iterator
from typing import Any

import common
import cooper
import torch
from bound_tasks import TASKS, BoundTask
from task import Examples
from torch import Tensor, nn

from minimax_torch import FALOptimizer, Perturbation, evaluate, formulations

KEYS = ["task", "steps", "method", "seed"]
SEEDS = [0, 1, 2]  # that methods are compared on
HELD_OUT = 0.2  # the share of the training set, for the method "held_out"
ATTACKED = 2000  # the training examples behind robust figures
# A run holds its bound if it ends at most this many points over, on average over its seeds.
TOLERANCE_SHORT, TOLERANCE_LONG = 1.0, 0.3


def entries(found: Any) -> Tensor:
    """Return a bound's values, which are zero for an absent group."""
    return (found[0] * (found[1] > 0) if isinstance(found, tuple) else found).flatten()


def with_cooper(optimizer: FALOptimizer, bound: Any, count: int, rate: float) -> Any:
    """Return what adds Cooper's term to a closure's loss. Its dual step follows our step."""
    multiplier = cooper.multipliers.DenseMultiplier(num_constraints=count)
    constraint = cooper.Constraint(
        cooper.ConstraintType.INEQUALITY, cooper.formulations.Lagrangian, multiplier
    )
    ascent = torch.optim.SGD(multiplier.parameters(), lr=rate, maximize=True)

    def ascend(*_: object) -> None:
        ascent.step()
        ascent.zero_grad()
        multiplier.post_step_()

    def lagrangian(loss: Tensor, outputs: formulations.Outputs) -> Tensor:
        if optimizer.in_inner_pass:
            return loss
        state = cooper.ConstraintState(violation=entries(bound(outputs)))
        primal, dual = (
            constraint.compute_contribution_to_lagrangian(state, side).lagrangian_contribution
            for side in ("primal", "dual")
        )
        dual.backward()
        return loss + primal

    optimizer.register_step_post_hook(ascend)
    return lagrangian


def batches(rows: Tensor, size: int) -> Iterator[Tensor]:
    while True:
        yield from rows[torch.randperm(len(rows))].split(size)


def train(
    task: BoundTask, model: nn.Module, attack: Any, bound: Any, steps: int, method: str
) -> None:
    (inputs, labels), _ = task.data()

    def closure(rows: Tensor) -> Any:
        return formulations.robust_loss(model, attack, inputs[rows], labels[rows], rows)

    told = None if method == "no_length" else steps
    optimizer = FALOptimizer(model.parameters(), attack, total_steps=told)
    rows, held_out = torch.randperm(len(labels)), None
    finish: Callable[..., Any] = lambda *found: found  # noqa: E731
    if method.startswith("cooper"):
        count = len(entries(bound(closure(rows[:9])[1])))
        finish = with_cooper(optimizer, bound, count, float(method.split()[1]))
    elif method != "free":
        optimizer.add_constraint(bound)
    if method == "held_out":
        apart, rows = rows.tensor_split([round(HELD_OUT * len(rows))])
        held_out = batches(apart, task.batch_size)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, task.lr, total_steps=steps)
    for _, batch in zip(range(steps), batches(rows, task.batch_size), strict=False):
        other = held_out and next(held_out)
        optimizer.step(
            lambda: finish(*closure(batch)), held_out=held_out and (lambda: closure(other))
        )
        schedule.step()


@torch.no_grad()
def over(model: nn.Module, attack: Any, bound: Any, examples: Examples) -> float:
    """Return the worst entry on all examples as one batch, in points or hundredths."""
    inputs, labels = examples
    in_parts = lambda batch: torch.cat([model(part) for part in batch.split(500)])  # noqa: E731
    outputs = formulations.robust_loss(in_parts, attack, inputs, labels, torch.arange(len(labels)))[
        1
    ]
    return 100 * entries(bound(outputs)).max().item()


def measure(name: str, steps: int, method: str, seed: int) -> dict[str, Any]:
    torch.manual_seed(seed)
    task = TASKS[name]
    (training, test), model = task.data(), task.model()
    attack = Perturbation("linf", task.eps, bounds=(0, 1)) if task.eps else None
    bound = task.bound(model, steps)
    train(task, model, attack, bound, steps, method)
    row = dict(zip(KEYS, (name, steps, method, seed), strict=True))
    row["over"] = over(model, attack, bound, training)
    if attack is None:
        row["over_test"] = over(model, None, bound, test)
        row["accuracy"] = common.percent((model(training[0])[:, 0] > 0) == training[1])
        return row
    sample = training[0][:ATTACKED], training[1][:ATTACKED]
    result = evaluate(model, sample, attack, steps=10, restarts=1)
    row["accuracy"] = 100 * result.robust_accuracy
    if name.startswith("class") and method == "ours":  # the same examples under both attacks
        # The default attack stops at the first error, which is not the worst point for a loss.
        loss = nn.CrossEntropyLoss(reduction="none") if name == "class_loss" else None
        worst = evaluate(model, sample, attack, loss=loss, keep=True).adversarial
        row["over_sample"] = over(model, attack, bound, sample)
        row["over_attacked"] = over(model, None, bound, (worst, sample[1]))
    return row


def step_cost(name: str) -> None:
    """Time our step and hand-written gradient descent-ascent, in turns of 50."""
    task = TASKS[name]
    (inputs, labels), models = task.data()[0], (task.model(), task.model())
    bound, rows = task.bound(models[0], 0), batches(torch.arange(len(labels)), task.batch_size)
    optimizer, adam = FALOptimizer(models[0].parameters()), torch.optim.Adam(models[1].parameters())
    optimizer.add_constraint(bound)
    multiplier = [torch.zeros(())]

    def closure(model: nn.Module, batch: Tensor) -> Any:
        return formulations.robust_loss(model, None, inputs[batch], labels[batch])

    def ours() -> None:
        batch = next(rows)
        optimizer.step(lambda: closure(models[0], batch))

    def by_hand() -> None:
        loss, outputs = closure(models[1], next(rows))
        value = bound(outputs)[0]
        adam.zero_grad()
        (loss + (multiplier[0] * value).sum()).backward()
        adam.step()
        multiplier[0] = (multiplier[0] + 0.05 * value.detach()).clamp(min=0)

    seconds = common.timed_in_turns({"ours": ours, "by_hand": by_hand}, turns=20, calls=50)
    ratio = statistics.median(a / b for a, b in zip(*seconds.values(), strict=True))
    common.record("costs", {"task": name, "over_by_hand": ratio})


def summarize() -> None:
    """Print our runs beside Cooper's most accurate rate that holds the bound, or its closest."""

    def mean(rows: list[dict], key: str) -> float:
        return statistics.mean(row[key] for row in rows)

    recorded = common.recorded("bounds", KEYS)
    found = common.grouped((r for r in recorded if r["seed"] in SEEDS), "task", "steps", "method")
    for name, task in TASKS.items():
        for steps in task.lengths:
            ours = found.get((name, steps, "ours"))
            grid = {
                r: found[key] for r in task.rates if (key := (name, steps, f"cooper {r}")) in found
            }
            if not (ours and grid):
                continue
            limit = TOLERANCE_LONG if steps == task.lengths[-1] else TOLERANCE_SHORT
            rate = min(
                grid, key=lambda r: (max(limit, mean(grid[r], "over")), -mean(grid[r], "accuracy"))
            )
            cells = [
                f"{mean(rows, key):.1f}"
                for rows in (ours, grid[rate])
                for key in ("over", "accuracy")
            ]
            common.print_row(name, steps, common.by_seed(ours, "over"), *cells, rate)
    for key, rows in found.items():
        extra = [k for k in ("over_test", "over_sample", "over_attacked") if k in rows[0]]
        if not key[2].startswith("cooper"):
            common.print_row(
                *key, *(f"{k} {mean(rows, k):.1f}" for k in ("over", "accuracy", *extra))
            )
    for key, rows in common.grouped(recorded, "task", "steps", "method").items():
        if len(rows) > len(SEEDS):  # three seeds say little about a small group
            overs = [row["over"] for row in rows]
            spread = f"over {statistics.mean(overs):.1f}, deviation {statistics.stdev(overs):.1f}"
            common.print_row(*key, f"{len(rows)} seeds", spread)


if __name__ == "__main__":
    methods = ["ours", "cooper", "no_length", "held_out", "free"]
    options = common.arguments(
        __doc__,
        tasks={"nargs": "*", "default": list(TASKS), "choices": TASKS},
        methods={"nargs": "*", "default": methods[:2], "choices": methods},
        lengths={"type": int, "nargs": "*", "default": [0, 1, 2], "help": "0 is the shortest"},
        seeds={"type": int, "nargs": "*", "default": SEEDS},
        rates={"type": float, "nargs": "*", "help": "of Cooper's grid; by default all"},
        cost={"action": "store_true", "help": "time a step on a task without an attack instead"},
    )
    for name in options.tasks:
        if options.cost:
            step_cost(name)
            continue
        grid = [f"cooper {rate}" for rate in options.rates or TASKS[name].rates]
        for method in (
            m for kind in options.methods for m in (grid if kind == "cooper" else [kind])
        ):
            for length in options.lengths:
                for seed in options.seeds:
                    common.record(
                        "bounds", measure(name, TASKS[name].lengths[length], method, seed)
                    )
    summarize()
