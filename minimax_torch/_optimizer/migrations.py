"""Brings the ``"fal"`` entry of an earlier release's state dict up to today's format."""

from __future__ import annotations

from typing import Any

import torch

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
    new["step_size"], new["normals"] = old.get("adversary", {}).get("step_size"), None
    effort, new["loss_trend"], new["base_shard"] = old["effort"], {}, None
    new["effort"] = {
        "count": effort["count"],
        "length": effort["length"],
        "passes": 1.0 + effort["extra_steps"],
        "gap": effort["gap"],
    }
    new["constraints"] = {
        name: saved | {"dual": saved["dual"] and _dual(saved["dual"])}
        for name, saved in old["constraints"].items()
    }
    if "adversary" in old:
        new["adversary"] = {"y": old["adversary"]["y"]}
    if "perturbation" in old:
        new["perturbation"] = old["perturbation"] | {"other_inputs": []}
    return new


def _dual(old: State) -> State:
    """Keep the multipliers and the weights that they gave; estimate what format 1 did not track."""
    if "table" in old:
        return old | {"violating": old["violation"].sign()}
    average, variance = old["average"], old["noise_power"].clamp(min=0)
    pull = (old["penalty"] * average).clamp(-old["reach"], old["reach"])
    scale = torch.maximum((variance + average.square()).sqrt(), 0.1 * old["peak"])
    zero = torch.zeros_like(average)
    kept = ("floor", "updates", "multiplier", "penalty", "average", "gain", "rate", "reviewed")
    return {key: old[key] for key in (*kept, "history", "top_speed")} | {
        "window": [],
        "latest": (old["multiplier"] + pull).clamp(min=old["floor"]),
        "scale": scale,
        "margin": zero,
        "noisiness": (1 / old["gain"] - 1) / 29,
        "variance": variance,
        "usual_count": zero + 1,
        "seen": zero + old["updates"],
        "recent": average,
        "peak": scale,
    }
