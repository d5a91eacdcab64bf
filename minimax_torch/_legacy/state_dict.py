"""Brings the ``"fal"`` entry of an earlier release's state dict up to today's format."""

from __future__ import annotations

from typing import Any

import torch

FORMAT = 5
State = dict[str, Any]


def migrated(state_dict: State) -> State:
    """Return the entry in today's format, leaving the state dict as it is."""
    state = state_dict.get("fal")
    if not isinstance(state, dict):
        raise ValueError(
            "This is not a FALOptimizer's state dict: it has no 'fal' entry. Pass what "
            "optimizer.state_dict() returned."
        )
    migrations = _from_format_1, _from_format_2, _from_format_3, _from_format_4
    for number, migrate in enumerate(migrations, 1):
        if state.get("format") == number:
            state = migrate(state)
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
    new["step_size"], new["normals"] = old.get("adversary", {}).get("step_size"), None
    effort, new["base_shard"] = old["effort"], None
    new["effort"] = {
        "count": effort["count"],
        "length": effort["length"],
        "passes": 1.0 + effort["extra_steps"],
        "gap": effort["gap"],
    }
    new["constraints"] = {
        name: saved | {"dual": saved["dual"] and _dual_from_format_1(saved["dual"])}
        for name, saved in old["constraints"].items()
    }
    if "adversary" in old:
        new["adversary"] = {"y": old["adversary"]["y"]}
    if "perturbation" in old:
        new["perturbation"] = old["perturbation"] | {"other_inputs": []}
    return new


def _dual_from_format_1(old: State) -> State:
    """Keep the multipliers and their estimates. Add what the next migration reads."""
    if "table" in old:
        return old | {"violating": old["violation"].sign()}
    average, variance = old["average"], old["noise_power"].clamp(min=0)
    excess = (old["penalty"] * average).clamp(-old["reach"], old["reach"])
    scale = torch.maximum((variance + average.square()).sqrt(), 0.1 * old["peak"])
    return old | {
        "latest": (old["multiplier"] + excess).clamp(min=old["floor"]),
        "scale": scale,
        "peak": scale,
        "recent": average,
        "seen": torch.full_like(average, old["updates"]),
        "usual_count": torch.ones_like(average),
    }


def _from_format_2(old: State) -> State:
    """Format 2 did not know the run's length, and tracked more of each constraint's noise."""
    new = {key: value for key, value in old.items() if key != "loss_trend"}
    new["constraints"] = {
        name: saved
        | {"dual": saved["dual"] and _dual_from_format_2(saved["dual"]), "earlier": None}
        for name, saved in old["constraints"].items()
    }
    return new | {"format": 3, "total_steps": None}


def _dual_from_format_2(old: State) -> State:
    if "table" in old:
        return old
    kept = (
        "floor",
        "updates",
        "multiplier",
        "penalty",
        "latest",
        "average",
        "scale",
        "peak",
        "recent",
    )
    seen = old["seen"].clamp(min=1)
    return {key: old[key] for key in kept} | {
        "mean_square": old["scale"].square(),
        "fall": torch.zeros_like(seen),
        "seen": seen,
        "examples": seen * old["usual_count"].clamp(min=1),
    }


def _from_format_3(old: State) -> State:
    """Format 3 had no update clipping, and counted a multiplier's reversals."""
    dropped = ("side", "reversals", "gain")
    constraints = {
        name: saved
        | {"dual": saved["dual"] and {k: v for k, v in saved["dual"].items() if k not in dropped}}
        for name, saved in old["constraints"].items()
    }
    return old | {"format": 4, "constraints": constraints, "clipping": {}}


def _from_format_4(old: State) -> State:
    """Format 4 had no tightening."""
    untightened = {"shift": None, "audited": None}
    constraints = {name: saved | untightened for name, saved in old["constraints"].items()}
    return old | {"format": 5, "constraints": constraints}
