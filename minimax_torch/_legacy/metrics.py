"""The metrics.json of earlier releases, with the keys that a summary and a comparison read."""

from __future__ import annotations

from typing import Any

NORM_LABELS = {"linf": "L-infinity", "l2": "L2", "l1": "L1"}


def migrated(saved: dict[str, Any]) -> dict[str, Any]:
    """Return the content of metrics.json. Its "threat" is None where "norm" and "eps" say all."""
    if saved["format"] >= 3:
        return saved
    # Release 0.1 did not record PGD's settings, so any attack counts as more thorough.
    found = {"steps": 0, "restarts": 0, "interval": None, **saved}
    if "autoattack_accuracy" in saved:
        found.setdefault("autoattack_name", "AutoAttack")
    if "between_groups" not in saved:  # without which the groups' table is incomplete
        found.pop("by_group", None)
    return found | {
        "attacked": bool(saved["eps"]),
        "threat": None,
        "threat_model": f"{NORM_LABELS[saved['norm']]}, eps {saved['eps']:.4g}",
        "constant": None,
        # These did not name their attack, and the bounds had no verdicts.
        "own_threat": {},
        "bounds": {},
    }
