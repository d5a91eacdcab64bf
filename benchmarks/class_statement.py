"""A bound on each class's robust error, on Fashion-MNIST's test set under `evaluate`'s attack.

All methods train the reference network on the same images. "ours" audits held-out images eight
times with the quick attack, and its time includes that.
"""

from __future__ import annotations

import time
from typing import Any

import common
import torch
from task import BATCH_SIZE, REFERENCE, Examples

from minimax_torch import FALOptimizer, Perturbation, audit, evaluate, formulations

KEYS = ["steps", "bound", "method", "seed"]
METHODS = ["training batches", "held_out", "ours"]
HELD_OUT = 4000


def train(method: str, level: float, steps: int, examples: Examples) -> torch.nn.Module:
    (images, labels), model = examples, REFERENCE.model()
    attack = Perturbation("linf", REFERENCE.eps, bounds=(0, 1))
    bounds = {"class_error": formulations.class_error_bound(level)}
    optimizer = FALOptimizer(model.parameters(), attack, total_steps=steps)
    optimizer.add_constraint(bounds["class_error"], name="class_error")
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, REFERENCE.lr, total_steps=steps)
    apart, rows = torch.arange(len(labels)).tensor_split([HELD_OUT])

    def closure(among: torch.Tensor) -> Any:
        batch = among[torch.randperm(len(among))[:BATCH_SIZE]]
        return lambda: formulations.robust_loss(model, attack, images[batch], labels[batch], batch)

    for step in range(steps):
        if method == "ours" and step in range(steps // 5, steps, steps // 10):
            validation = images[apart], labels[apart]
            optimizer.tighten(audit(model, validation, attack, bounds, quick=True))
        optimizer.step(closure(rows), held_out=closure(apart) if method == "held_out" else None)
        schedule.step()
    return model


def measure(steps: int, level: float, method: str, seed: int, exploring: bool) -> dict[str, Any]:
    torch.manual_seed(seed)
    training, test = REFERENCE.data(held_out=exploring)
    start = time.process_time()
    model = train(method, level, steps, training)
    seconds = time.process_time() - start
    result = evaluate(model, test, Perturbation("linf", REFERENCE.eps, bounds=(0, 1)))
    return dict(zip(KEYS, (steps, level, method, seed), strict=True)) | {
        "over": 100 * (1 - min(result.robust_by_class.values()) - level),
        "clean": 100 * result.clean_accuracy,
        "robust": 100 * result.robust_accuracy,
        "seconds": seconds,
    }


def main() -> None:
    options = common.arguments(
        __doc__,
        steps={"type": int, "default": 1000},
        bound={"type": float, "default": 0.7},
        methods={"nargs": "*", "default": METHODS},
        seeds={"nargs": "*", "type": int, "default": [0, 1]},
        explore={"action": "store_true", "help": "judge on held-out images, and record nothing"},
    )
    for seed in options.seeds:
        for method in options.methods:
            row = measure(options.steps, options.bound, method, seed, options.explore)
            if options.explore:
                print(row)
            else:
                common.record("class_statement", row)
    if not options.explore:
        rows = common.recorded("class_statement", KEYS)
        for key, runs in common.grouped(rows, *KEYS[:3]).items():
            names = "over", "clean", "robust", "seconds"
            common.print_row(*key, *(common.by_seed(runs, name) for name in names))


if __name__ == "__main__":
    main()
