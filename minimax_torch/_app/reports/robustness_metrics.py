"""Measures a model on the test examples, and writes its metrics and report."""

from __future__ import annotations

import json
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..._evaluation import autoattack
from ..._evaluation.robustness import Evaluation, by_class, evaluate, fraction
from ..config.schema import Config
from ..data.examples import Examples
from ..data.raw import remark
from ..data.splits import Splits
from ..files import write_atomically
from ..runs import checkpoints
from ..runs.objective import threat
from . import bound_metrics, figure, summary

FORMAT = 1
EPS_FACTORS = (0.0, 0.5, 1.0, 1.5, 2.0)
FEW_EXAMPLES = 500  # for the curve over eps, and for the run's own threat
PICTURED = 6


@dataclass
class Subject:
    """A model in eval mode, with what is known of its training."""

    model: nn.Module
    config: Config
    data: Splits
    best_epoch: int | None = None
    history: list[dict[str, float]] = field(default_factory=list)
    constraints: list[str] = field(default_factory=list)


def assess_run(
    folder: Path,
    config: Config,
    data: Splits,
    device: torch.device,
    thorough: bool,
    suffix: str = "",
) -> str:
    """Assess a run's chosen model."""
    best, last = checkpoints.load(folder / checkpoints.BEST), folder / checkpoints.LAST
    history = checkpoints.load(last)["history"] if last.exists() else []
    model, constraints = checkpoints.model_of(best).to(device), best["report"].splitlines()
    subject = Subject(model, config, data, best["epoch"], history, constraints)
    return assess(subject, folder, thorough, suffix)


def assess(subject: Subject, folder: Path, thorough: bool, suffix: str = "") -> str:
    """Write metrics.json and report.png, and return a summary. `thorough` adds AutoAttack."""
    config, data, settings = subject.config, subject.data, subject.config.evaluation
    test = data.test.sample(settings.examples)
    result = evaluate(
        subject.model,
        bound_metrics.shown(test, "PGD"),
        threat(config, data),
        steps=settings.steps,
        restarts=settings.restarts,
        keep=settings.save,
    )
    columns = {"clean": result.clean, "pgd": result.robust}
    if thorough and settings.autoattack != "off":
        columns |= _autoattack(
            subject, test.part(slice(settings.autoattack_examples)), result.robust
        )
    metrics = _metrics(subject, test, result, columns)
    if _weaker_than_saved(metrics, folder / f"metrics{suffix}.json"):
        remark(f"metrics{suffix}.json comes from a more thorough evaluation, and is kept.")
        suffix += "-quick"
    text = json.dumps(metrics, indent=2) + "\n"
    write_atomically(folder / f"metrics{suffix}.json", text.encode())
    picture = figure.draw(metrics, subject.history, config, _pictured(subject, test, result.clean))
    write_atomically(folder / f"report{suffix}.png", picture)
    lines = [*summary.lines(metrics, thorough), f"Report: {folder / f'report{suffix}.png'}"]
    if result.adversarial is not None:
        arrays: dict[str, Any] = {
            "x": result.adversarial,
            "y": np.array(data.classes)[test.labels.numpy()],
        }
        path = folder / f"adversarial{suffix}.npz"
        write_atomically(
            path, lambda file: np.savez(file, **arrays, robust=result.robust, format=1)
        )
        lines.append(f"Adversarial examples: {path}")
    return "\n".join(lines)


def _autoattack(subject: Subject, test: Examples, survived_pgd: Tensor) -> dict[str, Tensor]:
    attack = threat(subject.config, subject.data)
    if subject.data.table is not None or not autoattack.is_installed():
        why = "it takes no radius per column" if subject.data.table else "install pyautoattack"
        remark(f"AutoAttack was skipped: {why}.")
        return {}
    robust, complete = (
        survived_pgd[: len(test)].clone(),
        subject.config.evaluation.autoattack == "standard",
    )
    if robust.any() and attack.eps:  # an example must survive every attack
        robust[robust.clone()] = torch.cat(
            [
                autoattack.survivors(subject.model, *batch, attack.norm, attack.eps, complete)
                for batch in bound_metrics.shown(test.part(robust), "AutoAttack")
            ]
        )
    return {"autoattack": robust}


def _metrics(
    subject: Subject, test: Examples, result: Evaluation, columns: dict[str, Tensor]
) -> dict[str, Any]:
    config, data, few = subject.config, subject.data, test.part(slice(FEW_EXAMPLES))
    metrics: dict[str, Any] = {
        "format": FORMAT,
        "data": config.data.name,
        "model": config.model.name,
        "clean_accuracy": result.clean_accuracy,
        "robust_accuracy": result.robust_accuracy,
        "norm": config.evaluation.norm or config.attack.norm,
        "eps": config.evaluated_eps(),
        "examples": len(test),
        "steps": config.evaluation.steps,
        "restarts": config.evaluation.restarts,
        "best_epoch": subject.best_epoch,
        "training_seconds": sum(row["seconds"] for row in subject.history),
        "constraints": subject.constraints,
        "bounds": bound_metrics.bounds(subject.model, config, data),
        "own_threat": bound_metrics.own_threats(subject.model, config, data, few),
        "by_class": {
            name: {
                data.classes[k]: v for k, v in by_class(flags, test.labels[: len(flags)]).items()
            }
            for name, flags in columns.items()
        },
        "by_eps": _curve(subject, few, result.robust[:FEW_EXAMPLES]),
    }
    if "autoattack" in columns:
        metrics["autoattack_accuracy"] = fraction(columns["autoattack"])
        metrics["autoattack_examples"] = len(columns["autoattack"])
    kkt = {k[4:]: v for row in subject.history[-1:] for k, v in row.items() if k.startswith("kkt/")}
    return metrics | ({"kkt": kkt} if kkt else {})


def _weaker_than_saved(metrics: dict[str, Any], path: Path) -> bool:
    """Say whether the file has figures for the same model and threat, from a harder test."""
    try:
        saved = {"steps": 0, "restarts": 0} | json.loads(path.read_bytes())
    except (OSError, ValueError, TypeError):
        return False
    same = all(saved.get(key) == metrics[key] for key in ("best_epoch", "norm", "eps"))
    efforts = ("examples", "steps", "restarts", "autoattack_examples")
    lost = "autoattack_accuracy" in saved and "autoattack_accuracy" not in metrics
    return same and (lost or any(saved.get(key, 0) > metrics.get(key, 0) for key in efforts))


def _quietly(subject: Subject, examples: Examples, factor: float, **settings: Any) -> Evaluation:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # the main evaluation gave them
        attack, steps = (
            threat(subject.config, subject.data, factor),
            min(20, subject.config.evaluation.steps),
        )
        batches = bound_metrics.shown(examples, f"{factor:g} eps")
        return evaluate(subject.model, batches, attack, steps=steps, restarts=1, **settings)


def _curve(subject: Subject, test: Examples, robust: Tensor) -> list[dict[str, float]]:
    """Return accuracy against eps. An example broken at one eps is broken at every larger one."""
    alive, curve = torch.ones_like(robust), []
    for factor in EPS_FACTORS:
        if factor == 1:
            alive &= robust
        elif alive.any():
            alive[alive.clone()] = _quietly(subject, test.part(alive), factor).robust
        curve.append({"eps": factor * subject.config.evaluated_eps(), "accuracy": fraction(alive)})
    return curve


def _pictured(subject: Subject, test: Examples, right: Tensor) -> figure.Pictured:
    """Attack a few examples, of different classes, and right when clean if any are."""
    test = test.part(right) if right.any() else test
    seen_before = (test.labels[:200, None] == test.labels[:200]).tril(-1).sum(1)
    few, data = test.part(seen_before.argsort(stable=True)[:PICTURED]), subject.data
    inputs, attacked = _quietly(subject, few, 1.0).examples
    device = next(subject.model.parameters()).device
    with torch.no_grad():
        said = [subject.model(batch.to(device)).argmax(1) for batch in (inputs, attacked)]
    labels, before, after = [
        [data.classes[k] if k < len(data.classes) else str(k) for k in row.tolist()]
        for row in (few.labels, *said)
    ]
    if data.table is None:
        return figure.Pictured(inputs, attacked, labels, before, after)
    low, high = data.bounds
    inputs, attacked = (
        (batch - low) / (high - low).clamp(min=1e-30) for batch in (inputs, attacked)
    )
    return figure.Pictured(inputs, attacked, labels, before, after, data.table.features())
