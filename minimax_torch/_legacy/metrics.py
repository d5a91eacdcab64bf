"""What the metrics.json of earlier releases leaves unsaid about its evaluation."""

from __future__ import annotations

from typing import Any


def migrated(saved: dict[str, Any]) -> dict[str, Any]:
    """Return the content of metrics.json, with every key that says how the model was attacked."""
    if saved["format"] >= 3:
        return saved
    # Release 0.1 did not record PGD's settings, so any attack counts as more thorough. A "threat"
    # of None stands for the ball that "norm" and "eps" name.
    return {"steps": 0, "restarts": 0, **saved, "threat": None}
