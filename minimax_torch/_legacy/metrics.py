"""The metrics.json of earlier releases, with the keys that the present one always has."""

from __future__ import annotations

from typing import Any

NORM_LABELS = {"linf": "L-infinity", "l2": "L2", "l1": "L1"}


def migrated(saved: dict[str, Any]) -> dict[str, Any]:
    """Return the content of metrics.json. Its "threat" is None where "norm" and "eps" say all."""
    if saved.get("format", 1) >= 3:
        return saved
    if "between_groups" not in saved:  # without which the groups' table is incomplete
        saved = {key: value for key, value in saved.items() if key != "by_group"}
    return {
        # Release 0.1 did not record PGD's settings, and format 1 had no interval.
        "steps": 0,
        "restarts": 0,
        "interval": None,
        "constraints": [],
        **saved,
        "attacked": bool(saved["eps"]),
        "threat": None,
        "threat_model": f"{NORM_LABELS[saved['norm']]}, eps {saved['eps']:.4g}",
        "constant": None,
        # These did not name their attack, and the bounds had no verdicts.
        "own_threat": {},
        "bounds": {},
    }
