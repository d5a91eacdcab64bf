"""Default settings where one-step training tends to collapse: a smooth network, and large eps.

Only accuracy is compared here, so PGD-10's weights are kept in benchmarks/weights and trained once.
"""

from __future__ import annotations

from functools import partial
from pathlib import Path

import common
import task
import torch
import trainers
from quick_conv import quicken

CASES = {"silu": ("silu", 0.1), "eps0.2": ("relu", 0.2), "eps0.3": ("relu", 0.3)}
METHODS = {
    "pgd10": trainers.pgd10,
    "pgd10_ramped": partial(trainers.pgd10, ramp=469),  # over the first epoch
    "fal": trainers.fal,
}


def measure(case: str, method: str, seed: int) -> None:
    network, eps = CASES[case]
    torch.manual_seed(seed)
    model = quicken(task.network(network))
    trainer = METHODS[method](model, eps)
    passes = trainers.inner_passes(trainer[0]) if method == "fal" else [10]
    kept = Path(__file__).parent / "weights" / f"{method}-{network}-{eps}-{seed}.pt"
    if kept.exists():
        model.load_state_dict(torch.load(kept))
    else:
        trainers.fit(trainer, *task.load("train"), 5, seed)
        if method != "fal":
            kept.parent.mkdir(exist_ok=True)
            torch.save(model.state_dict(), kept)
    row = {"case": case, "method": method, "seed": seed, "passes": sum(passes) / len(passes)}
    common.record("stability", row | task.scores(model, eps, apgd=True))


if __name__ == "__main__":
    options = common.arguments(
        __doc__,
        cases={"nargs": "*", "default": list(CASES), "choices": CASES},
        methods={"nargs": "*", "default": list(METHODS), "choices": METHODS},
        seeds={"type": int, "nargs": "*", "default": [0, 1, 2]},
    )
    for seed in options.seeds:
        for case in options.cases:
            for method in options.methods:
                measure(case, method, seed)
    rows = common.recorded("stability", ["case", "method", "seed"])
    for names, own in sorted(common.grouped(rows, "case", "method").items()):
        own.sort(key=lambda row: row["seed"])
        columns = ([row.get(key) for row in own] for key in ("passes", "clean", "pgd", "apgd"))
        cells = (", ".join("-" if v is None else f"{v:.1f}" for v in column) for column in columns)
        common.print_row(*names, *cells)
