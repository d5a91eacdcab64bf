"""Measures a model on the test examples, and writes its metrics and report."""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from ..._evaluation.results import Evaluation
from ..._legacy import metrics as legacy
from ..._monitoring.summaries import log_verdicts
from ..data.examples import Examples
from ..data.raw import remark
from ..files import write_atomically
from ..text import printable
from . import attacked, bound_metrics, curve, figure, pictured, summary
from . import metrics as measures
from .certified import Certificates
from .metrics import Metrics
from .subject import Subject


def write(
    subject: Subject,
    folder: Path,
    thorough: bool = False,
    suffix: str = "",
    step: int | None = None,
) -> str:
    """Write metrics.json and report.png, and return a summary.

    `thorough` adds AutoAttack and proofs. With a `step`, TensorBoard gets the bounds' verdicts at
    that step.
    """
    threat, settings = subject.threat, subject.config.evaluation
    test, keep = subject.data.test.sample(settings.examples), settings.save or threat.readable
    with curve.counted(subject.model) as cost:
        result = threat.evaluate(subject.model, test, "attacking", keep=keep, **threat.pgd)
    section = attacked.section(subject, test, result)
    metrics = measures.main(subject, test, result) | section.metrics
    verdicts, metrics["bounds"] = bound_metrics.audit(subject)
    if verdicts and step is not None:
        log_verdicts(folder, verdicts, step)
    if thorough and settings.autoattack != "off":
        few = test.part(slice(settings.autoattack_examples))
        measures.add_autoattack(metrics, subject, few, result)
    certificates, examples = None, None
    if (thorough or subject.config.needs_proofs()) and settings.certify_seconds and not threat.idle:
        certificates = Certificates(subject, test, result.robust)
        metrics |= certificates.metrics
    if settings.curve and threat.idle:
        metrics |= measures.radii(subject, test, result.clean)
    elif settings.curve:
        if subject.data.schema is None:
            examples = pictured.chosen(subject, result)
            cost.examples -= 2 * len(examples.labels)
        metrics |= _curves(subject, test, result, cost, certificates)

    if _weaker_than_saved(metrics, folder / f"metrics{suffix}.json"):
        remark(f"metrics{suffix}.json comes from a more thorough evaluation, and is kept.")
        suffix += "-quick"
    content = json.dumps(metrics, indent=2) + "\n"
    then = "run the command again" if thorough else "run again with resume=true"
    write_atomically(folder / f"metrics{suffix}.json", content.encode(), then)
    write_atomically(folder / f"report{suffix}.png", figure.draw(metrics, subject, examples), then)
    lines = [*summary.lines(metrics, thorough), f"Report: {folder / f'report{suffix}.png'}"]
    lines += attacked.save(section, folder, suffix)
    if settings.save:
        path = folder / f"adversarial{suffix}.npz"
        labels = np.array(subject.data.classes)[test.labels.numpy()]
        arrays: dict[str, Any] = {"x": result.adversarial, "y": labels, "robust": result.robust}
        write_atomically(path, lambda file: np.savez(file, **arrays, format=1), then)
        lines.append(f"Adversarial examples: {path}")
    return printable("\n".join(lines))


def _curves(
    subject: Subject,
    test: Examples,
    result: Evaluation,
    budget: curve.Cost,
    certificates: Certificates | None,
) -> Metrics:
    sweep = curve.Sweep.around(subject.model, subject.threat, test, result)
    curve.measure_within(sweep, budget, result.calls)
    if not sweep.factors:
        remark("The curve is left out: on so few examples it would cost more than the evaluation.")
        return {}
    metrics = measures.of_sweep(sweep)
    if certificates is not None:
        metrics["certified_curve"] = certificates.curve(sweep)
    return metrics


def _weaker_than_saved(metrics: Metrics, path: Path) -> bool:
    """Say whether the file has figures for the same model and threat model, from a harder test."""

    def strength(found: Metrics) -> list[float]:
        # No count of steps stands for the default attack, which is stronger than any plain PGD.
        pgd = [math.inf if found[key] is None else found[key] for key in ("steps", "restarts")]
        independent = found.get("autoattack_examples", 0), len(found.get("autoattack_attacks", ()))
        return [found["examples"], *pgd, *independent, "certified_accuracy" in found]

    try:
        saved = legacy.migrated(json.loads(path.read_bytes()))
        same = all(saved[key] == metrics[key] for key in ("best_epoch", "norm", "eps"))
        same = same and saved["threat"] in (None, metrics["threat"])
        return same and any(a > b for a, b in zip(strength(saved), strength(metrics), strict=True))
    except (OSError, ValueError, TypeError, KeyError):
        return False
