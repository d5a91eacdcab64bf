"""Brings the ``"fal"`` entry of an earlier release's state dict up to today's format."""

from __future__ import annotations

from typing import Any

FORMAT = 2
State = dict[str, Any]


def migrated(state_dict: State) -> State:
    """Return the entry in today's format, leaving the state dict as it is."""
    state = state_dict.get("fal")
    if not isinstance(state, dict):
        raise ValueError(
            "This is not a FALOptimizer's state dict: it has no 'fal' entry. Pass what "
            "optimizer.state_dict() returned."
        )
    if state.get("format") == 1:
        state = _from_format_1(state)
    if state.get("format") != FORMAT:
        raise ValueError(
            f"The state dict has format {state.get('format')!r}, but this release reads formats up "
            f"to {FORMAT}. Upgrade minimax_torch."
        )
    return state


def _from_format_1(old: State) -> State:
    """Format 1 had one adversary at most, which attacked one input."""
    lone = old["layout"]["adversary"]
    new = old | {"format": 2, "layout": old["layout"] | {"adversary": [lone] if lone else []}}
    new["step_size"] = old.get("adversary", {}).get("step_size")
    effort = old["effort"]
    new["effort"] = {
        "count": effort["count"],
        "length": max(effort["length"], 0.5),
        "passes": 1.0 + effort["extra_steps"],
        "gap": effort["gap"],
    }
    if "adversary" in old:
        new["adversary"] = {"y": old["adversary"]["y"]}
    if "perturbation" in old:
        new["perturbation"] = old["perturbation"] | {"other_inputs": []}
    return new
