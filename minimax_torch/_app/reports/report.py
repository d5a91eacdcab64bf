"""Measures a model on the test examples, and writes its metrics and report."""

from __future__ import annotations

import contextlib
import json
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._evaluation import autoattack
from ..._evaluation.curve import robustness_curve
from ..._evaluation.robustness import Evaluation, by_class, fraction, interval
from ..._monitoring.monitor import log_verdicts
from ..config.schema import Config
from ..data.examples import Examples
from ..data.raw import remark
from ..data.splits import Splits
from ..files import write_atomically
from ..models import text
from ..runs import objective
from ..runs.objective import evaluation_attack
from ..text import printable
from . import bound_metrics, fairness, figure, summary
from .own_threats import own_threats
from .subject import Subject

FORMAT = 2
EPS_FACTORS = (0.0, 0.5, 1.0, 1.5, 2.0)  # of the table of accuracy against eps
CURVE_POINTS = 41  # over the same span, each factor among them
SWEEP_STEPS = 20
FEW_EXAMPLES = 500  # for the curve over eps, and for the run's own threat model
PICTURED = 6


def write(
    subject: Subject,
    folder: Path,
    thorough: bool = False,
    suffix: str = "",
    step: int | None = None,
) -> str:
    """Write metrics.json and report.png, and return a summary.

    `thorough` adds AutoAttack. With a `step`, TensorBoard gets the bounds' verdicts at that step.
    """
    config, data, settings = subject.config, subject.data, subject.config.evaluation
    test = data.test.sample(settings.examples)
    result = text.evaluate(
        subject.model,
        test.with_progress("attacking"),
        evaluation_attack(config, data),
        keep=settings.save,
        progress=False,
        **settings.pgd(),
    )
    metrics = _metrics(subject, test, result)
    verdicts, metrics["bounds"] = bound_metrics.audit(subject, summary.threat_model(metrics))
    if verdicts and step is not None:
        log_verdicts(folder, verdicts, step)
    if thorough and settings.autoattack != "off":
        _add_autoattack(metrics, subject, test.part(slice(settings.autoattack_examples)), result)
    if _weaker_than_saved(metrics, folder / f"metrics{suffix}.json"):
        remark(f"metrics{suffix}.json comes from a more thorough evaluation, and is kept.")
        suffix += "-quick"
    content = json.dumps(metrics, indent=2) + "\n"
    then = "run the command again" if thorough else "run again with resume=true"
    write_atomically(folder / f"metrics{suffix}.json", content.encode(), then)
    pictured = None if data.text else _pictured(subject, test, result.clean)
    picture = figure.draw(metrics, subject.history, config, pictured)
    write_atomically(folder / f"report{suffix}.png", picture, then)
    lines = [*summary.lines(metrics, thorough), f"Report: {folder / f'report{suffix}.png'}"]
    if result.adversarial is not None:
        arrays: dict[str, Any] = {
            "x": result.adversarial,
            "y": np.array(data.classes)[test.labels.numpy()],
        }
        path = folder / f"adversarial{suffix}.npz"
        write_atomically(
            path, lambda file: np.savez(file, **arrays, robust=result.robust, format=1), then
        )
        lines.append(f"Adversarial examples: {path}")
    return printable("\n".join(lines))


def _metrics(subject: Subject, test: Examples, result: Evaluation) -> dict[str, Any]:
    config, data, few = subject.config, subject.data, test.part(slice(FEW_EXAMPLES))
    pgd, curve = config.evaluation.pgd(), _curve(subject, few, result.robust[:FEW_EXAMPLES])
    metrics: dict[str, Any] = {
        "format": FORMAT,
        "data": config.data.name,
        "model": config.model.name,
        "clean_accuracy": result.clean_accuracy,
        "robust_accuracy": result.robust_accuracy,
        "interval": list(result.interval),
        "calls": result.calls,
        "warnings": list(result.warnings),
        "norm": config.evaluation.norm or config.attack.norm,
        "eps": config.evaluated_eps(),
        "examples": len(test),
        "steps": pgd.get("steps"),
        "restarts": pgd.get("restarts"),
        "best_epoch": subject.best_epoch,
        "training_seconds": sum(row["seconds"] for row in subject.history),
        "constraints": subject.constraints,
        "own_threat": own_threats(subject.model, config, data, few),
        # "pgd" is the released key for the figures under `evaluate`'s attack, whichever that is.
        "by_class": {
            "clean": _by_class(result.clean, test, data),
            "pgd": _by_class(result.robust, test, data),
        },
        "by_eps": [_point(config, f, curve[f]) for f in EPS_FACTORS],
        "curve": [_point(config, f, flags) for f, flags in curve.items()],
    }
    if data.groups:
        positive = objective.positive_class(config, data)
        clean = fairness.predicted(subject.model, test)
        metrics["positive"] = data.classes[positive]
        metrics["by_group"] = fairness.by_group(test, clean, result.robust, positive, data)
        metrics["between_groups"] = fairness.between_groups(metrics["by_group"])
    kkt = {k[4:]: v for row in subject.history[-1:] for k, v in row.items() if k.startswith("kkt/")}
    return metrics | ({"kkt": kkt} if kkt else {})


def _by_class(flags: Tensor, test: Examples, data: Splits) -> dict[str, float]:
    return {data.classes[label]: share for label, share in by_class(flags, test.labels).items()}


def _point(config: Config, factor: float, robust: Tensor) -> dict[str, Any]:
    eps = factor * config.evaluated_eps()
    return {"eps": eps, "accuracy": fraction(robust), "interval": list(interval(robust))}


def _add_autoattack(
    metrics: dict[str, Any], subject: Subject, test: Examples, result: Evaluation
) -> None:
    if subject.data.schema is not None or not autoattack.is_installed():
        why = "it takes neither tables nor text" if subject.data.schema else "install pyautoattack"
        remark(f"AutoAttack was skipped: {why}.")
        return
    attack, robust = (
        evaluation_attack(subject.config, subject.data),
        result.robust[: len(test)].clone(),
    )
    if not attack.eps or not robust.any():
        remark(f"AutoAttack was skipped: {'no example is left' if attack.eps else 'eps is 0'}.")
        return
    complete = subject.config.evaluation.autoattack == "standard"
    outcomes = [
        autoattack.run(subject.model, *batch, attack.norm, attack.eps, complete)
        for batch in test.part(robust).with_progress("AutoAttack")
    ]
    robust[robust.clone()] = torch.cat([outcome.robust for outcome in outcomes])
    metrics["by_class"]["autoattack"] = _by_class(robust, test, subject.data)
    metrics["autoattack_accuracy"], metrics["autoattack_examples"] = fraction(robust), len(robust)
    metrics["autoattack_name"] = outcomes[0].name
    metrics["autoattack_attacks"] = list(outcomes[0].attacks)


def _weaker_than_saved(metrics: dict[str, Any], path: Path) -> bool:
    """Say whether the file has figures for the same model and threat model, from a harder test."""

    def strength(found: dict[str, Any]) -> list[float]:
        # No count of steps stands for the default attack, which is stronger than any plain PGD.
        pgd = [
            math.inf if n is None else n for n in (found.get("steps", 0), found.get("restarts", 0))
        ]
        independent = found.get("autoattack_examples", 0), len(found.get("autoattack_attacks", ()))
        return [found["examples"], *pgd, *independent]

    try:
        saved = json.loads(path.read_bytes())
        same = all(saved[key] == metrics[key] for key in ("best_epoch", "norm", "eps"))
        return same and any(a > b for a, b in zip(strength(saved), strength(metrics), strict=True))
    except (OSError, ValueError, TypeError, KeyError):
        return False


@contextlib.contextmanager
def _without_repeated_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # the main evaluation gave them
        yield


def _attacked_cheaply(subject: Subject, examples: Examples, factor: float) -> Evaluation:
    attack, pgd = (
        evaluation_attack(subject.config, subject.data, factor),
        subject.config.evaluation.pgd(),
    )
    cheap = {"steps": min(SWEEP_STEPS, pgd["steps"]), "restarts": 1} if pgd else {"quick": True}
    with _without_repeated_warnings():
        batches = examples.with_progress(f"{factor:g} eps")
        return text.evaluate(subject.model, batches, attack, progress=False, **cheap)


def _curve(subject: Subject, test: Examples, robust: Tensor) -> dict[float, Tensor]:
    """Say which examples are robust at each multiple of eps. `robust` says so at eps itself."""
    config, widest, curve = subject.config, EPS_FACTORS[-1], {}
    if config.evaluation.pgd() or subject.data.text or not config.evaluated_eps():
        alive = torch.ones_like(robust)
        for factor in EPS_FACTORS:  # an example broken at one eps is broken at every larger one
            if factor == 1:
                alive &= robust
            elif alive.any():
                alive[alive.clone()] = _attacked_cheaply(subject, test.part(alive), factor).robust
            curve[factor] = alive.clone()
        return curve
    attack = evaluation_attack(config, subject.data, widest)
    with _without_repeated_warnings():
        found = robustness_curve(subject.model, test.with_progress("curve"), attack, progress=False)
    radii = found.radii * widest / found.eps
    radii = torch.where(robust, radii, radii.clamp(max=1))
    factors = (widest * number / (CURVE_POINTS - 1) for number in range(CURVE_POINTS))
    return {factor: radii > factor for factor in factors}


def _pictured(subject: Subject, test: Examples, right: Tensor) -> figure.Pictured:
    """Attack a few examples, of different classes, and right when clean if any are."""
    test = test.part(right) if right.any() else test
    seen_before = (test.labels[:200, None] == test.labels[:200]).tril(-1).sum(1)
    few, data = test.part(seen_before.argsort(stable=True)[:PICTURED]), subject.data
    inputs, attacked = _attacked_cheaply(subject, few, 1.0).examples
    device = next(subject.model.parameters()).device
    with torch.no_grad():
        predicted = [subject.model(batch.to(device)).argmax(1) for batch in (inputs, attacked)]
    labels, before, after = [
        [data.classes[k] if k < len(data.classes) else str(k) for k in row.tolist()]
        for row in (few.labels, *predicted)
    ]
    if data.table is None or data.bounds is None:
        return figure.Pictured(inputs, attacked, labels, before, after)
    low, high = map(torch.as_tensor, data.bounds)
    inputs, attacked = (
        (batch - low) / (high - low).clamp(min=1e-30) for batch in (inputs, attacked)
    )
    return figure.Pictured(inputs, attacked, labels, before, after, data.table.features())
