"""The ready-made bound behind each key of ``constraints``."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor, nn

from ...formulations import _distances, _drift, _errors, _gaps, _rates


class Parts(NamedTuple):
    """What a run's bounds are made of."""

    model: nn.Module
    reference: Any  # the model that drift is measured from
    positive: int
    groups: Callable[[Any], Tensor]
    group_count: int


class BoundKey(NamedTuple):
    """A bound's class, which knows its player and its needs, and how a run builds it."""

    kind: Any
    build: Callable[[float, Parts], Any]


def _plain(kind: Any) -> BoundKey:
    return BoundKey(kind, lambda level, _: kind(level))


def _rate(kind: Any) -> BoundKey:
    return BoundKey(kind, lambda level, run: kind(level, positive=run.positive))


def _gap(kind: Any) -> BoundKey:
    # Fairness is about the decisions that people get, so it is bounded on their clean rows.
    return BoundKey(
        kind, lambda gap, run: kind(gap, run.groups, run.group_count, run.positive, run.model)
    )


BOUNDS = {
    "clean_error": BoundKey(
        _errors.CleanError, lambda level, run: _errors.CleanError(level, run.model)
    ),
    "class_loss": _plain(_errors.ClassLoss),
    "class_error": _plain(_errors.ClassError),
    "false_positives": _rate(_rates.FalsePositives),
    "false_negatives": _rate(_rates.FalseNegatives),
    "parity": _gap(_gaps.Parity),
    "equal_opportunity": _gap(_gaps.EqualOpportunity),
    "drift": BoundKey(
        _drift.Drift, lambda level, run: _drift.drift_bound(run.model, run.reference, level)
    ),
    "transport": _plain(_distances.Transport),
    "feature_distance": BoundKey(
        _distances.FeatureDistance,
        lambda level, run: _distances.feature_distance_bound(run.model, level),
    ),
}
