"""The default attack beside APGD and AutoAttack: robust accuracy, model calls and time.

The networks are those of zoo.py.

    python benchmarks/attacks.py                                         # ours and APGD
    python benchmarks/attacks.py --methods autoattack --entries rounded  # slow
    python benchmarks/attacks.py --summarize
"""

from __future__ import annotations

import statistics
import time
import warnings
from typing import Any

import zoo
from common import arguments, grouped, percent, print_row, record, recorded
from torch import Tensor, nn

from minimax_torch import Perturbation, evaluate
from minimax_torch._evaluation import autoattack

METHODS = {
    "ours": "Default",
    "quick": "Quick",
    "pgd": "PGD",
    "apgd": "APGD-CE + APGD-T",
    "autoattack": "AutoAttack",
}
SETTINGS: dict[str, dict[str, Any]] = {"ours": {}, "quick": {"quick": True}, "pgd": {"steps": 40}}
RANDOM = ("noisy",)  # on which the standard AutoAttack counts luck as success


def measure(
    method: str, model: nn.Module, inputs: Tensor, labels: Tensor, norm: str, eps: float
) -> dict[str, Any]:
    """Run one method. The same hook counts the calls of each."""
    sizes: list[int] = []
    counting = model.register_forward_pre_hook(lambda _, given: sizes.append(len(given[0])))
    start, warned = time.process_time(), False
    with counting, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if method in SETTINGS:
            attack = Perturbation(norm, eps, bounds=(0, 1))
            result = evaluate(model, (inputs, labels), attack, progress=False, **SETTINGS[method])
            robust, warned = result.robust, bool(result.warnings)
        else:
            robust = autoattack.run(model, inputs, labels, norm, eps, method == "autoattack").robust
    return {
        "examples": len(labels),
        "robust": percent(robust),
        "calls": sum(sizes) / len(labels),
        "sequential_calls": len(sizes),
        "seconds": time.process_time() - start,
        "warned": warned,
    }


def summarize() -> None:
    """Print the recorded rows, and our share of APGD's cost."""
    rows = recorded("attacks", ("entry", "method"))
    methods = [method for method in METHODS if any(row["method"] == method for row in rows)]
    print("Robust accuracy in percent (calls per example, seconds); * marks a warning.\n")
    print_row("Network", "Threat model", *(METHODS[method] for method in methods))
    print_row(*["---"] * (2 + len(methods)))
    pairs = []
    for (entry,), own in grouped(rows, "entry").items():
        found = {row["method"]: row for row in own}
        cells = {
            method: f"{r['robust']:.1f}{'*' * r['warned']} ({r['calls']:.0f}, {r['seconds']:.1f})"
            for method, r in found.items()
        }
        threat = f"{own[0]['norm']} {own[0]['eps']:.3g}"
        print_row(entry, threat, *(cells.get(method, "") for method in methods))
        if {"ours", "apgd"} <= found.keys() and not found["ours"]["warned"]:
            pairs.append((found["ours"], found["apgd"]))
    counts = [ours["sequential_calls"] for ours, _ in pairs if "sequential_calls" in ours]
    if counts:
        print(f"\nWithout a warning, we make {min(counts)} to {max(counts)} sequential calls.")
    for key in ("calls", "seconds") if pairs else ():
        shares = [ours[key] / apgd[key] for ours, apgd in pairs]
        print(
            f"\nWithout a warning, our {key} are {statistics.mean(shares):.3f} of APGD's on "
            f"average, and at most {max(shares):.3f}."
        )


def main() -> None:
    options = arguments(
        __doc__,
        entries={"nargs": "+"},
        methods={"nargs": "+", "choices": METHODS, "default": ["ours", "apgd"]},
        examples={"type": int, "default": 200},
        summarize={"action": "store_true"},
    )
    if not options.summarize:
        for entry in options.entries or [name for name in zoo.entries() if name not in RANDOM]:
            *problem, norm, eps = zoo.load(entry, slice(options.examples))
            for method in options.methods:
                row = {"entry": entry, "method": method, "norm": norm, "eps": eps}
                record("attacks", row | measure(method, *problem, norm, eps))
    summarize()


if __name__ == "__main__":
    main()
