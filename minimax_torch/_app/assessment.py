"""Measures a run's chosen model on the test examples, and writes its metrics and report."""

from __future__ import annotations

import json
import warnings
from pathlib import Path
from typing import Any

import torch

from .._evaluation import autoattack
from .._evaluation.robustness import by_class, evaluate, fraction
from . import checkpoints, report
from .data.splits import Splits
from .errors import UsageError
from .files import write_atomically
from .objective import threat
from .schema import Config

FORMAT = 1
EPS_FACTORS = (0.0, 0.5, 1.0, 1.5, 2.0)
CURVE_EXAMPLES = 500


def assess(
    folder: Path,
    config: Config,
    data: Splits,
    device: torch.device,
    thorough: bool,
    suffix: str = "",
) -> str:
    """Write metrics.json and report.png, and return a summary. `thorough` adds AutoAttack."""
    best = checkpoints.load(folder / checkpoints.BEST)
    settings, attack = config.evaluation, threat(config)
    if (best["classes"], best["architecture"]["shape"]) != (data.classes, data.shape):
        raise UsageError(
            f"{config.data.name} has other classes or another shape than {folder} was trained on."
        )
    model = checkpoints.model_of(best).to(device)
    inputs, labels = data.test.sample(settings.examples)
    result = evaluate(
        model, (inputs, labels), attack, steps=settings.steps, restarts=settings.restarts
    )
    columns = {"clean": (result.clean, labels), "pgd": (result.robust, labels)}
    notes = []
    if thorough and settings.autoattack != "off" and not autoattack.is_installed():
        notes.append("AutoAttack was skipped: install it with `pip install pyautoattack`.")
    elif thorough and settings.autoattack != "off":
        count = settings.autoattack_examples
        robust = result.robust[:count].clone()  # an example must survive every attack
        if robust.any() and attack.eps:
            robust[robust.clone()] = autoattack.survivors(
                model, inputs[:count][robust], labels[:count][robust], attack.norm, attack.eps,
                complete=settings.autoattack == "standard",
            )  # fmt: skip
        columns["autoattack"] = robust, labels[:count]

    last = folder / checkpoints.LAST
    history = checkpoints.load(last)["history"] if last.exists() else []
    metrics: dict[str, Any] = {
        "format": FORMAT,
        "clean_accuracy": result.clean_accuracy,
        "robust_accuracy": result.robust_accuracy,
        "norm": attack.norm,
        "eps": attack.eps,
        "examples": len(labels),
        "best_epoch": best["epoch"],
        "training_seconds": sum(row["seconds"] for row in history),
        "constraints": best["report"].splitlines(),
        "by_class": {
            name: {data.classes[label]: value for label, value in by_class(*column).items()}
            for name, column in columns.items()
        },
        "by_eps": _curve(model, inputs, labels, config, result.robust),
    }
    if "autoattack" in columns:
        metrics["autoattack_accuracy"] = fraction(columns["autoattack"][0])
        metrics["autoattack_examples"] = len(columns["autoattack"][0])
    kkt = {k[4:]: v for row in history[-1:] for k, v in row.items() if k.startswith("kkt/")}
    if kkt:
        metrics["kkt"] = kkt
    write_atomically(
        folder / f"metrics{suffix}.json", json.dumps(metrics, indent=2).encode() + b"\n"
    )
    write_atomically(
        folder / f"report{suffix}.png", report.draw(metrics, history, config, result.examples)
    )
    return "\n".join(
        [*_summary(metrics, thorough), *notes, f"Report: {folder / f'report{suffix}.png'}"]
    )


def _curve(
    model: torch.nn.Module,
    inputs: torch.Tensor,
    labels: torch.Tensor,
    config: Config,
    robust: torch.Tensor,
) -> list[dict[str, float]]:
    """Return accuracy against eps. An example broken at one eps is broken at every larger one."""
    inputs, labels = inputs[:CURVE_EXAMPLES], labels[:CURVE_EXAMPLES]
    alive, curve = torch.ones_like(labels, dtype=torch.bool), []
    for factor in EPS_FACTORS:
        attack = threat(config, factor)
        if factor == 1:
            alive &= robust[:CURVE_EXAMPLES]
        elif alive.any():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)  # the main evaluation gave them
                found = evaluate(
                    model, (inputs[alive], labels[alive]), attack, steps=20, restarts=1
                )
            alive[alive.clone()] = found.robust
        curve.append({"eps": attack.eps, "accuracy": fraction(alive)})
    return curve


def _summary(metrics: dict[str, Any], thorough: bool) -> list[str]:
    setting = f"PGD, {metrics['norm']}, eps {metrics['eps']:.4g}"
    lines = [
        f"Model of epoch {metrics['best_epoch']}, on {metrics['examples']} test examples:",
        f"  clean accuracy   {metrics['clean_accuracy']:.1%}",
        f"  robust accuracy  {metrics['robust_accuracy']:.1%}  ({setting})",
    ]
    if "autoattack_accuracy" in metrics:
        accuracy, count = metrics["autoattack_accuracy"], metrics["autoattack_examples"]
        lines.append(f"  with AutoAttack  {accuracy:.1%}  ({count} examples)")
    lines += [f"  constraint {line}" for line in metrics["constraints"]]
    if "kkt" in metrics:
        lines.append(f"  largest KKT residual  {max(metrics['kkt'].values()):.1e}")
    if thorough:
        table = metrics["by_class"]
        width = max(5, *map(len, table["clean"]))
        lines.append(f"\n{'class':<{width}}" + "".join(f"{name:>12}" for name in table))
        for name in table["clean"]:
            cells = (f"{column[name]:.1%}" if name in column else "-" for column in table.values())
            lines.append(f"{name:<{width}}" + "".join(f"{cell:>12}" for cell in cells))
        lines.append(f"\n{'eps':<8}{'pgd':>9}")
        lines += [f"{point['eps']:<8.4g}{point['accuracy']:>9.1%}" for point in metrics["by_eps"]]
    return lines
