"""Certified accuracy: on a zoo of small networks, and after training for it on Fashion-MNIST.

The networks are those of zoo.py. Times are those of the processor, on one thread.

    python benchmarks/certificates.py --tables zoo
    python benchmarks/certificates.py --tables training
    python benchmarks/certificates.py --summarize
"""

from __future__ import annotations

import time
from typing import Any

import suite
import torch
import trainers
import zoo
from accuracy import correct
from common import RESULTS, arguments, percent, print_row, record, recorded
from task import REFERENCE, Examples
from torch import Tensor, nn

from minimax_torch import FALOptimizer, Muon, Perturbation, certify, evaluate
from minimax_torch.formulations import certified_loss

ENTRIES = ("cifar_adv", "cifar_mix", "mnist_a", "fashion_01")
EPOCHS, LR = REFERENCE.epochs, 2e-2  # of the training for proofs
JUDGED = 2000  # the first test images, for `evaluate` and `certify`
TURNS = 15  # that the two runs take, so that both meet the same load on the machine


def proofs(model: nn.Module, data: Examples, attack: Perturbation, optimize: bool) -> list[float]:
    """Return the certified accuracy in percent, and the seconds per example."""
    start = time.process_time()
    result = certify(model, data, attack, optimize=optimize, progress=False)
    return [percent(result.certified), (time.process_time() - start) / len(result.certified)]


def measure_zoo(entries: list[str], examples: int) -> None:
    # The first capture loads torch's exporter, which is no part of any entry's time.
    certify(nn.Linear(2, 2), (torch.rand(2, 2), torch.arange(2)), Perturbation("linf", 0.1))
    for entry in entries:
        model, inputs, labels, norm, eps = zoo.load(entry, slice(examples))
        data, attack = (inputs, labels), Perturbation(norm, eps, bounds=(0, 1))
        row: dict[str, Any] = {"entry": entry, "norm": norm, "eps": eps, "examples": len(labels)}
        row["robust"] = percent(evaluate(model, data, attack, progress=False).robust)
        row["crown"], row["crown_seconds"] = proofs(model, data, attack, optimize=False)
        row["alpha"], row["alpha_seconds"] = proofs(model, data, attack, optimize=True)
        record("certificates", row)


def for_proofs(model: nn.Module) -> trainers.Trainer:
    """Train by `certified_loss` with its defaults, and the default recipe's optimizer."""
    attack = Perturbation("linf", REFERENCE.eps, bounds=(0, 1))
    optimizer = FALOptimizer(model.parameters(), attack, lr=LR, base=Muon)

    def step(inputs: Tensor, labels: Tensor, index: Tensor) -> None:
        with trainers.autocast():
            optimizer.step(lambda: certified_loss(model, attack, inputs, labels, index))

    return optimizer, step


def measure_training(seed: int, held_out: bool) -> None:
    train, judged = REFERENCE.data(held_out)
    torch.manual_seed(seed)
    models = {"recipe": REFERENCE.model(), "certified": REFERENCE.model()}
    recipe = suite.trainer(suite.METHODS["recipe"], models["recipe"], REFERENCE, train[0])
    runs = {
        "recipe": trainers.Run(recipe, train, REFERENCE.epochs, seed),
        "certified": trainers.Run(for_proofs(models["certified"]), train, EPOCHS, seed),
    }
    for turn in range(1, TURNS + 1):
        for run in runs.values():
            run.advance(turn / TURNS)
    data = judged[0][:JUDGED], judged[1][:JUDGED]
    attack = Perturbation("linf", REFERENCE.eps, bounds=(0, 1))
    for method, model in models.items():
        row: dict[str, Any] = {"method": method, "seed": seed, "precision": trainers.PRECISION}
        row |= {"steps": runs[method].done, "seconds": runs[method].seconds}
        row["clean"] = percent(correct(model.eval(), *data))
        row["robust"] = percent(evaluate(model, data, attack, progress=False).robust)
        if method == "certified":
            row["certified"], row["certify_seconds"] = proofs(model, data, attack, optimize=True)
        record("certified_held_out" if held_out else "certified_training", row)


def summarize() -> None:
    """Print the recorded rows."""
    if (RESULTS / "certificates.jsonl").exists():
        print("Percent of the examples (seconds per example).\n")
        print_row("Network", "Threat model", "CROWN", "alpha-CROWN", "`evaluate`")
        print_row(*["---"] * 5)
        for row in recorded("certificates", ["entry"]):
            cells = [f"{row[key]:.1f} ({row[f'{key}_seconds']:.2f})" for key in ("crown", "alpha")]
            print_row(row["entry"], f"{row['norm']} {row['eps']:.3g}", *cells, row["robust"])
    if (RESULTS / "certified_training.jsonl").exists():
        print()
        print_row("Training", "Seed", "Clean", "`evaluate`", "Certified", "Steps", "Seconds")
        print_row(*["---"] * 7)
        for row in recorded("certified_training", ["method", "seed"]):
            cells = [f"{row[k]:.1f}" if k in row else "" for k in ("clean", "robust", "certified")]
            print_row(row["method"], row["seed"], *cells, row["steps"], f"{row['seconds']:.0f}")


def main() -> None:
    options = arguments(
        __doc__,
        tables={"nargs": "+", "choices": ["zoo", "training"], "default": ["zoo", "training"]},
        entries={"nargs": "+"},
        examples={"type": int, "default": 200},
        seed={"type": int, "default": 0},
        held_out={"action": "store_true"},
        summarize={"action": "store_true"},
    )
    if not options.summarize:
        if "zoo" in options.tables:
            present = [entry for entry in ENTRIES if entry in zoo.entries()]
            measure_zoo(options.entries or present, options.examples)
        if "training" in options.tables:
            measure_training(options.seed, options.held_out)
    summarize()


if __name__ == "__main__":
    main()
