"""The figures of metrics.json."""

from __future__ import annotations

import dataclasses
from typing import Any

import torch
from torch import Tensor

from ..._adversary.norms import NORMS
from ..._evaluation import autoattack
from ..._evaluation.results import Evaluation, by_class, fraction
from .. import threats
from ..data.examples import Examples
from ..data.raw import remark
from ..data.splits import Splits
from ..runs import objective
from . import curve, fairness
from .own_threats import own_threats
from .subject import Subject

FORMAT = 3
LARGEST_RADIUS = 1024.0  # that is tried where eps is no share of the inputs' range
# A model counts as constant if it makes this share of the best constant prediction's errors.
CONSTANT_ERRORS = 0.95
SHARES_LOST = {"tenth": 0.1, "half": 0.5}
Metrics = dict[str, Any]


def main(subject: Subject, test: Examples, result: Evaluation) -> Metrics:
    """Return the figures of the main evaluation, with an empty curve."""
    config, data, threat = subject.config, subject.data, subject.threat
    few = test.part(slice(curve.MOST_EXAMPLES))
    metrics: Metrics = {
        "format": FORMAT,
        "data": config.data.name,
        "model": config.model.name,
        "attacked": not threat.idle,
        "clean_accuracy": result.clean_accuracy,
        "robust_accuracy": result.robust_accuracy,
        "interval": list(result.interval),
        "calls": result.calls,
        "warnings": list(result.warnings),
        **threat.metrics(),
        "examples": len(test),
        "steps": threat.pgd.get("steps"),
        "restarts": threat.pgd.get("restarts"),
        "best_epoch": subject.best_epoch,
        "training_seconds": sum(row["seconds"] for row in subject.history),
        "constraints": subject.constraints,
        "own_threat": own_threats(subject.model, config, data, few),
        "constant": _constant(result, data),
        # "pgd" is the released key for the figures under `evaluate`'s attack, whichever that is.
        "by_class": {
            "clean": _by_class(result.clean, test, data),
            "pgd": _by_class(result.robust, test, data),
        },
        "by_eps": [],
        "curve": [],
    }
    if metrics["own_threat"]:
        metrics["own_threat_attack"] = f"PGD, {subject.trained.label}, {len(few)} examples"
    if metrics["constant"] and not metrics["constant"]["beaten"]:
        metrics["advice"] = _advice(subject)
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


def _constant(result: Evaluation, data: Splits) -> Metrics | None:
    """Return the best constant prediction, and whether the model beats it."""
    commonest = int(result.labels.bincount().argmax())
    right = result.labels == commonest
    if right.all():
        return None
    beaten = fraction(~result.clean) < CONSTANT_ERRORS * fraction(~right)
    return {"class": data.classes[commonest], "accuracy": fraction(right), "beaten": beaten}


def _advice(subject: Subject) -> str:
    """Say what to try for a model that is no better than a constant prediction."""
    config = subject.config
    if subject.best_epoch is None:
        return "Check model.weights, model.mean and model.std, and the order of data.classes."
    remedies = []
    keys = subject.trained.keys
    if keys.edits and not subject.trained.idle:
        remedies.append("fewer edits")
    elif not subject.trained.idle:
        remedies.append("a smaller attack.eps" if keys.eps else "smaller changes in attack.columns")
        if not subject.was_ramped():
            remedies.append("a slow rise of the attack, with attack.ramp=0.25,1")
    if config.loss.name == "certified":
        remedies.append("a lower loss.weight")
    if config.constraints.stated():
        remedies.append("looser constraints")
    remedies += ["a lower optimizer.lr", "more epochs"]
    return f"Try {'; '.join(remedies[:-1])}; or {remedies[-1]}. Check the labels too."


def of_sweep(sweep: curve.Sweep, unit: float = 1.0) -> Metrics:
    """Return the curve. Its table has the threat model's own factors, times `unit`."""
    marked = [unit * factor for factor in sorted(sweep.threat.factors)]
    return {
        "by_eps": sweep.points(marked),
        "curve": sweep.points([factor for factor in sweep.factors if factor <= marked[-1]]),
        "curve_attack": sweep.attack_name,
        "curve_examples": sweep.count,
        "curve_axis": sweep.threat.axis,
        "curve_size": unit * sweep.threat.size,
    }


def radii(subject: Subject, test: Examples, clean: Tensor) -> Metrics:
    """Return the radii at which the model loses a tenth and half of its accuracy, and its curve."""
    config, data = subject.config, subject.data
    at_one = dataclasses.replace(
        config.evaluation, eps=1.0, columns=None, typos=None, synonyms=None
    )
    threat = threats.judged(dataclasses.replace(config, evaluation=at_one), data)
    sweep = curve.Sweep(subject.model, threat, test, clean)
    if threat.idle or not sweep.clean.any():
        return {}
    largest = 1.0 if NORMS[str(threat.keys.norm)].is_box and not data.text else LARGEST_RADIUS
    found = {key: curve.radius_of_loss(sweep, lost, largest) for key, lost in SHARES_LOST.items()}
    unit = float(f"{min(found['half'] or largest, largest / max(threat.factors)):.2g}")
    sweep.measure([unit * factor for factor in threat.factors])
    return {"radii": found | {"largest": largest, "norm": threat.keys.norm}} | of_sweep(sweep, unit)


def add_autoattack(metrics: Metrics, subject: Subject, test: Examples, result: Evaluation) -> None:
    """Run AutoAttack on the examples that are left, or say why not."""
    robust, attack, why = result.robust[: len(test)].clone(), subject.threat.attack(), None
    if not subject.threat.is_ball:
        why = "it takes neither tables nor text"
    elif not autoattack.is_installed():
        why = "install pyautoattack"
    elif subject.threat.idle:
        why = "eps is 0"
    elif not robust.any():
        why = "no example is left"
    if why:
        remark(f"AutoAttack was skipped: {why}.")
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
