"""``constraints.confidence``: the rows that a run holds out, its audits and its threshold."""

from __future__ import annotations

import math
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ..._audit import plan
from ..._audit.audit import Auditor
from ..._audit.calibrate import calibrate
from ..._audit.passes import Options
from ..._problem.verdicts import Audit
from .. import threats
from ..config.schema import Config
from ..data.examples import Examples
from ..data.splits import Splits
from ..errors import UsageError
from . import checkpoints, objective

CONFIDENCE = 0.95  # of the verdicts in a run that states none
# By default as many examples are held out as the final test has, so that both have one margin. But
# they are at most this share of the training examples, and this many, to keep the audits cheap.
LARGEST_SHARE, MOST_HELD_OUT = 1 / 3, 4000


def held_out(config: Config, data: Splits, least: int = 1) -> tuple[Examples | None, Examples]:
    """Return the examples that only measure the bounds, if there are any, and those to train on."""
    settings, examples = config.constraints, len(data.train)
    if settings.held_out:
        count = round(settings.held_out * examples)
    elif settings.confidence:
        count = min(len(data.test), round(LARGEST_SHARE * examples), MOST_HELD_OUT)
    else:
        return None, data.train
    return data.train.hold_out(max(least, count), config.data.name)


def model_bounds(config: Config, data: Splits, model: nn.Module, reference: Any) -> dict[str, Any]:
    """Return the stated bounds on the model. An audit gives them their groups."""
    bounds = objective.constraints_for(config, data, model, reference, lambda _: torch.empty(0))
    return {name: bound for name, bound in bounds.items() if not bound.on_adversary}


def thresholded(config: Config, bounds: dict[str, Any]) -> str | None:
    """Return the name of the bound that the run serves by a threshold, and not by tightening."""
    # A threshold is set by the attack's scores, which say nothing of what can be proved.
    if not config.constraints.confidence or config.constraints.certified:
        return None
    return plan.thresholded(bounds)


def audited(
    model: nn.Module,
    bounds: dict[str, Any],
    examples: Examples,
    config: Config,
    data: Splits,
    quick: bool = False,
    by_attack: bool = False,
) -> Audit:
    """Audit a split under the threat model that the run is judged by.

    With ``constraints.certified`` it rests on proofs, unless it is asked for `by_attack`.
    """
    threat = threats.judged(config, data)
    auditor = Auditor(
        model,
        None if threat.idle else threat.attack(),
        bounds,
        examples.groups,
        config.constraints.certified and not by_attack,
        Options(quick=quick, progress=False, probabilities=False),
    )
    batches = threat.batches(model, examples, "auditing")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # the run's evaluations give them
        return auditor.run(
            batches, config.constraints.confidence or CONFIDENCE, data.classes, data.groups
        )


def require_provable(config: Config, bounds: dict[str, Any]) -> None:
    """Refuse ``constraints.certified`` if no bound is about the attack."""
    if config.constraints.certified and not any(bound.goal for bound in bounds.values()):
        raise UsageError(
            "constraints.certified needs a bound under attack, such as constraints.class_error or "
            "constraints.false_positives. The stated ones are about clean inputs."
        )


def require_enough(config: Config, data: Splits, bounds: dict[str, Any], apart: Examples) -> None:
    """Refuse a bound that the examples behind its verdict could not show, whatever the model."""
    confidence, rows = config.constraints.confidence, sum(map(len, data.parts.values()))
    assert confidence is not None
    examples, split, key = data.test, "test", "data.test"
    if thresholded(config, bounds):
        examples, split, key = apart, "held-out", "constraints.held_out"
    for name, bound in bounds.items():
        found = plan.shortfall(
            bound, examples.labels, examples.groups, confidence, data.classes, data.groups
        )
        if found is None:
            continue
        reason, factor = found
        needed = ""
        if math.isfinite(factor):
            needed = (
                f" That takes about {math.ceil(factor * len(examples))} {split} rows: "
                f"{math.ceil(factor * rows)} rows in all at this share, where there are {rows}."
            )
        raise UsageError(
            f"constraints.{name}={bound.bound:g} cannot be shown at {100 * confidence:g}% on the "
            f"{len(examples)} {split} rows: {reason}.{needed} Add data, raise {key}, or relax the "
            "bound or constraints.confidence."
        )


def judged_by(config: Config) -> list[Any]:
    """Return what may change of the threat model after training, as a checkpoint records it."""
    return threats.keys.identity(threats.keys.judged(config))


def set_threshold(
    folder: Path, config: Config, data: Splits, apart: Examples, device: torch.device
) -> None:
    """Calibrate the chosen model on the held-out examples, and save it with its threshold."""
    best = checkpoints.load(folder / checkpoints.BEST)
    if best.get("calibrated") == judged_by(config):
        return
    model: Any = checkpoints.model_of(best).to(device)
    threat = threats.judged(config, data)
    (bound,) = model_bounds(config, data, model, None).values()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        shifted = calibrate(
            model,
            threat.batches(model, apart, "calibrating"),
            threat.attack(),
            bound,
            confidence=config.constraints.confidence or CONFIDENCE,
            probabilities=False,
        )
    model.add_shift(bound.positive, shifted.shift, apart[:2][0].to(device))
    changes = {"model": model.cpu().state_dict(), "calibrated": judged_by(config)}
    checkpoints.save(folder / checkpoints.BEST, best | changes)
