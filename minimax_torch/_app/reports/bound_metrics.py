"""Audits a run's stated bounds on whole splits."""

from __future__ import annotations

import dataclasses
import math
import warnings
from typing import Any

from ..._problem.verdicts import Audit, Finding
from ..runs import statement
from ..threats import Threat
from .subject import Subject


def audit(subject: Subject) -> tuple[Audit, dict[str, dict[str, Any]]]:
    """Return each bound's verdict, and its entry in metrics.json.

    A verdict comes from the test split; or, for a threshold under the threat model that it was set
    for, from the exact rule on the held-out examples, unless the test split refutes that.
    """
    config, data = subject.config, subject.data
    bounds = statement.model_bounds(config, data, subject.model, subject.reference)
    if data.test.groups is None:
        bounds = {name: bound for name, bound in bounds.items() if not bound.grouped}
    if not bounds:
        return Audit({}), {}
    splits = {"test": statement.audited(subject.model, bounds, data.test, config, data)}
    deciding = "test"
    if len(data.train):
        splits["train"] = statement.audited(
            subject.model, bounds, data.train, config, data, quick=True, by_attack=True
        )
    if subject.calibration is not None:
        splits["held_out"] = statement.audited(
            subject.model, bounds, subject.calibration, config, data
        )
        if all(finding.verdict != "fails" for finding in splits["test"].values()):
            deciding = "held_out"
    findings, entries = {}, {}
    for name, finding in splits[deciding].items():
        if finding.attack is not None:
            which = "any attack, by proof" if config.constraints.certified else "the default attack"
            finding = dataclasses.replace(finding, attack=f"under {which} ({subject.threat.label})")
        levels = {split: result[name].largest for split, result in splits.items()}
        entries[name] = _entry(finding, deciding, subject.threat)
        entries[name] |= {split: level for split, level in levels.items() if math.isfinite(level)}
        findings[name] = finding
        _warn(name, entries[name], bool(config.constraints.confidence))
    return Audit(findings), entries


def _entry(finding: Finding, split: str, threat: Threat) -> dict[str, Any]:
    norm, eps = (threat.metrics()["norm"], threat.size) if finding.attack else (None, 0.0)
    return {
        "bound": finding.bound,
        "verdict": finding.verdict,
        "confidence": finding.confidence,
        "level": _finite(finding.level),
        "interval": [_finite(limit) for limit in finding.interval],
        "exact": finding.exact,
        "examples": finding.examples,
        "more_examples": finding.more_examples,
        "split": split,
        "attack": finding.attack,
        "norm": norm,
        "eps": eps,
        "statement": str(finding),
    }


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _warn(name: str, entry: dict[str, Any], has_confidence: bool) -> None:
    key, messages = f"constraints.{name}={entry['bound']:g}", []
    if has_confidence and entry["verdict"] != "holds":
        messages.append(f"{key} fails on new data, or is not shown to hold: {entry['statement']}.")
    for split, title in (("train", "training"), ("test", "test")):
        if not has_confidence and entry.get(split, 0) > entry["bound"] * (1 + 1e-6):
            advice = " Train with constraints.confidence=0.95." if split == "test" else ""
            messages.append(f"{key} fails on the {title} split: it is {entry[split]:.4g}.{advice}")
    for message in messages:
        warnings.warn(message, RuntimeWarning, stacklevel=2)
