"""Robust accuracy against training time: FALOptimizer, PGD-10 and fast FGSM in one run.

The runs of a seed take turns in hundredths, so that a drift in the machine's speed hits all alike.
Their lengths are set from a short timing beforehand; the table shows the time they really took.
With --ramped the peers run alone, and their radius grows over as many steps as our warm-up takes.
"""

from __future__ import annotations

from functools import partial

import common
import task
import torch
import trainers

from minimax_torch._loops.minibatch.effort import PROBE_PASSES, PROBE_PERIOD, WARM_UP

EPS, EPOCHS = 0.1, 5
PEER = "its own 5 epochs"
METHODS = {
    "fal": ("FALOptimizer", trainers.fal),
    "pgd10": ("PGD-10", trainers.pgd10),
    "fgsm": ("fast FGSM", trainers.fgsm),
    "pgd10_ramped": ("PGD-10, ramped", partial(trainers.pgd10, ramp=WARM_UP)),
    "fgsm_ramped": ("fast FGSM, ramped", partial(trainers.fgsm, ramp=WARM_UP)),
}
KEYS = ["network", "seed", "method", "budget"]
EXAMPLES = {"relu": 60000, "resnet": 5120}
# APGD on the residual network would take several times longer than its training.
ATTACKS = {"relu": {"apgd": True}, "resnet": {"attacked": 1000}}


def start(
    method: str, network: str, examples: int, epochs: float, seed: int
) -> tuple[torch.nn.Module, trainers.Run]:
    images, labels = (tensor[:examples] for tensor in task.load("train"))
    torch.manual_seed(seed)
    model = task.network(network)
    return model, trainers.Run(METHODS[method][1](model, EPS), images, labels, epochs, seed)


def step_seconds(network: str) -> dict[str, float]:
    """Return each method's seconds per step once all examples have been met, and one pass's."""
    batches = {"fal": 12, "fgsm": 12, "pgd10": 4}
    runs = {m: start(m, network, n * task.BATCH_SIZE, 3, 0)[1] for m, n in batches.items()}
    for run in runs.values():
        run.advance(1 / 3)
        run.seconds = 0.0
    for part in range(5, 13):
        for run in runs.values():
            run.advance(part / 12)
    seconds = {method: run.seconds / (2 * batches[method]) for method, run in runs.items()}
    seconds["pass"] = (seconds["pgd10"] - seconds["fgsm"]) / 9
    seconds["fal"] += seconds["pass"] * PROBE_PASSES / PROBE_PERIOD  # none fell in these steps
    return seconds


def plans_for(network: str, ramped: bool) -> dict[str, tuple[str, float]]:
    """Return each budget's method and its number of epochs."""
    cost = step_seconds(network)
    # After the warm-up, our first epoch takes one more pass per step.
    extra = cost["pass"] * max(0.0, 1 - WARM_UP * task.BATCH_SIZE / EXAMPLES[network])

    def ours_within(share: float) -> tuple[str, float]:
        return "fal", (0.98 * share * EPOCHS * cost["pgd10"] - extra) / cost["fal"]

    fgsm_epochs = EPOCHS * cost["pgd10"] / 6 / cost["fgsm"]
    if ramped:
        return {"the same sixth": ("fgsm_ramped", fgsm_epochs), PEER: ("pgd10_ramped", EPOCHS)}
    return {
        "a sixth of PGD-10's time": ours_within(1 / 6),
        "half of PGD-10's time": ours_within(1 / 2),
        "the same sixth": ("fgsm", fgsm_epochs),
        PEER: ("pgd10", EPOCHS),
    }


def measure(network: str, seed: int, ramped: bool) -> None:
    plans, examples = plans_for(network, ramped), EXAMPLES[network]
    runs = {name: start(m, network, examples, epochs, seed) for name, (m, epochs) in plans.items()}
    for part in range(1, 101):
        for _, run in runs.values():
            run.advance(part / 100)
    for name, (model, run) in runs.items():
        method, epochs = plans[name]
        row = {"network": network, "seed": seed, "budget": name, "method": method, "epochs": epochs}
        row |= {"seconds": run.seconds, "speedup": runs[PEER][1].seconds / run.seconds}
        common.record("training", row | task.scores(model, EPS, **ATTACKS[network]))


def summarize(network: str) -> None:
    rows = common.recorded("training", KEYS)
    for (kind, method, budget), own in common.grouped(rows, "network", "method", "budget").items():
        keys = [key for key in ("epochs", "speedup", "clean", "pgd", "apgd") if key in own[0]]
        if kind == network:
            cells = (common.spread(row[key] for row in own) for key in keys)
            common.print_row(f"{METHODS[method][0]}, {budget}", *cells)


if __name__ == "__main__":
    options = common.arguments(
        __doc__,
        network={"default": "relu", "choices": EXAMPLES},
        seeds={"type": int, "nargs": "*", "default": [0, 1, 2]},
        ramped={"action": "store_true"},
    )
    for seed in options.seeds:
        measure(options.network, seed, options.ramped)
    summarize(options.network)
