"""The state dict's parts for optimizers whose state is spread over ranks."""

from __future__ import annotations

import io
from typing import Any

import torch
import torch.distributed as dist

State = dict[str, Any]
PREFIX = "fal_of_rank_"


def packed(state_dict: State) -> State:
    """Move the ``"fal"`` entry to where ``torch.distributed.checkpoint`` keeps it for each rank.

    That library keeps only ``"state"`` and ``"param_groups"``, takes tensors under one key for
    copies of each other, and loads into tensors of a known shape. Bytes under a key of the rank's
    own escape all three.
    """
    buffer = io.BytesIO()
    torch.save(state_dict.pop("fal"), buffer)
    state_dict["param_groups"][0][f"{PREFIX}{dist.get_rank()}"] = buffer.getvalue()
    return state_dict


def unpacked(state_dict: State) -> State:
    """Undo `packed`. Another rank's entry will do: only the stored perturbations differ."""
    first, *others = state_dict.get("param_groups") or [{}]
    entries = {key: value for key, value in first.items() if key.startswith(PREFIX)}
    if not entries:
        return state_dict
    rank = dist.get_rank() if dist.is_initialized() else 0
    own = entries.get(f"{PREFIX}{rank}") or next(iter(entries.values()))
    fal = torch.load(io.BytesIO(own), map_location="cpu", weights_only=True)
    groups = [{key: value for key, value in first.items() if key not in entries}, *others]
    return state_dict | {"param_groups": groups, "fal": fal}


def local_optimizer(base: torch.optim.Optimizer) -> torch.optim.Optimizer | None:
    """Return the optimizer of this rank's share, if the base is a ``ZeroRedundancyOptimizer``."""
    return getattr(base, "optim", None) if hasattr(base, "consolidate_state_dict") else None


def local_state(base: torch.optim.Optimizer) -> State | None:
    """Return this rank's share of such a base's state."""
    local = local_optimizer(base)
    return local and {"ranks": _place(base), "state": local.state_dict()}  # type: ignore[return-value]


def check_local_state(base: Any, saved: State | None) -> None:
    """Raise unless the saved share is this rank's."""
    if saved is not None and saved["ranks"] != _place(base):
        raise ValueError(
            "With ZeroRedundancyOptimizer, each rank saves and loads its own state dict. This is "
            "that of rank {} of {}, but here is rank {} of {}.".format(
                *saved["ranks"], *_place(base)
            )
        )


def _place(base: Any) -> list[int]:
    return [dist.get_rank(base.process_group), dist.get_world_size(base.process_group)]
