"""The format of the state dict's ``"fal"`` entry: plain containers, numbers and tensors only.

Each format is fixed by tests/fixtures. A field added to one of the saved classes needs a new format
number and a step in `_legacy/state_dict.py`.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import torch
from torch import Tensor

from .._adversary.base import Adversary
from .._legacy.state_dict import FORMAT, migrated
from .._problem.constraints import Constraint
from .._problem.multipliers import ExampleMultipliers, SharedMultipliers
from .._training.inner.attack_schedule import AttackSchedule
from .._training.primal.update_clipping import UpdateClipping
from .._training.step import Stepper
from . import shards

KINDS = {
    (False, False): "inequality",
    (False, True): "equality",
    (True, False): "adversary",
    (True, True): "adversary's equality",
}


def save(stepper: Stepper) -> dict[str, Any]:
    """Return a copy of all that the base optimizer's state leaves out."""
    state: dict[str, Any] = {
        "format": FORMAT,
        "layout": _layout(stepper),
        "steps": stepper.steps,
        "anchor": {"age": stepper.proximal_point.age, "offsets": stepper.proximal_point.offsets},
        "clipping": _fields(stepper.clipping),
        "effort": _fields(stepper.inner.schedule),
        "step_size": stepper.inner.step_size,
        "total_steps": stepper.total_steps,
        "base_shard": shards.local_state(stepper.base),
        "normals": stepper.inner.normals,
        "constraints": {
            c.name: {
                "per_example": c.per_example,
                "dual": c.dual and _fields(c.dual),
                "earlier": c.earlier,
                "shift": c.shift,
                "audited": c.audited,
            }
            for c in stepper.game.constraints
        },
    }
    state |= {key: adversary.state() for key, adversary in _by_key(stepper).items()}
    return copied(state)


def check(stepper: Stepper, state_dict: dict[str, Any]) -> dict[str, Any]:
    """Return the entry in today's format, or raise if it does not fit this optimizer."""
    state = migrated(state_dict)
    saved, own = state["layout"], _layout(stepper)
    differences = [
        f"{part}: saved {saved[part]}, here {own[part]}" for part in own if saved[part] != own[part]
    ]
    differences = differences or _shape_differences(stepper, state)
    if differences:
        raise ValueError(
            f"The state dict does not fit this optimizer, so nothing was loaded. It differs in "
            f"{'; '.join(differences)}. Build the optimizer and register its constraints as in the "
            "saved run, then load."
        )
    shards.check_local_state(stepper.base, state["base_shard"])
    return state


def load(stepper: Stepper, state: dict[str, Any]) -> None:
    """Take over a checked entry, on the parameters' devices."""
    x = stepper.game.x
    state = copied(state, x[0].device)
    stepper.steps, stepper.skips, stepper.latest = state["steps"], 0, {}
    stepper.proximal_point.age = state["anchor"]["age"]
    offsets = state["anchor"]["offsets"]
    stepper.proximal_point.offsets = {i: offset.to(x[i]) for i, offset in offsets.items()}
    stepper.clipping = UpdateClipping(**state["clipping"])
    local = shards.local_optimizer(stepper.base)
    if local is not None and state["base_shard"] is not None:
        local.load_state_dict(state["base_shard"]["state"])
    stepper.total_steps = stepper.total_steps or state["total_steps"]  # a new plan wins
    stepper.inner.schedule = AttackSchedule(**state["effort"])
    for constraint in stepper.game.constraints:
        _load_constraint(constraint, state["constraints"][constraint.name])
    for key, adversary in _by_key(stepper).items():
        adversary.load(state[key])
    stepper.inner.step_size, stepper.inner.normals = state["step_size"], state["normals"]


def copied(value: Any, device: torch.device | None = None) -> Any:
    """Copy nested containers of tensors, so that nothing is shared with the source."""
    if isinstance(value, Tensor):
        return value.detach().to(device, copy=True)
    if isinstance(value, dict):
        return {key: copied(item, device) for key, item in value.items()}
    if isinstance(value, list):
        return [copied(item, device) for item in value]
    return value


def _by_key(stepper: Stepper) -> dict[str, Adversary]:
    """Name the adversaries by kind: "perturbation", then "perturbation_2" and so on."""
    keys: dict[str, Adversary] = {}
    for adversary in stepper.game.adversaries:
        number = 1 + sum(other.kind == adversary.kind for other in keys.values())
        keys[adversary.kind if number == 1 else f"{adversary.kind}_{number}"] = adversary
    return keys


def _layout(stepper: Stepper) -> dict[str, Any]:
    return {
        "base optimizer": type(stepper.base).__name__,
        "parameter shapes": [
            [list(tensor.shape) for tensor in group["params"]]
            for group in stepper.base.param_groups
        ],
        "adversary": [adversary.layout() for adversary in stepper.game.adversaries],
        "constraints": {
            c.name: KINDS[c.on_adversary, c.equality] for c in stepper.game.constraints
        },
    }


def _fields(instance: Any) -> dict[str, Any]:
    names = (field.name for field in dataclasses.fields(instance))
    return {name: getattr(instance, name) for name in names}


def _shape_differences(stepper: Stepper, state: dict[str, Any]) -> list[str]:
    differences = []
    for constraint in stepper.game.constraints:
        dual = state["constraints"][constraint.name]["dual"]
        if dual and constraint.dual:
            saved, own = _entry_shape(dual), _entry_shape(_fields(constraint.dual))
            if saved != own:
                name = constraint.name
                differences.append(f"shape of constraint {name!r}: saved {saved}, here {own}")
    return differences


def _entry_shape(dual: dict[str, Any]) -> tuple[Any, ...]:
    if "table" in dual:
        return ("examples", *dual["table"].shape[1:])
    return tuple(dual["multiplier"].shape)


def _load_constraint(constraint: Constraint, saved: dict[str, Any]) -> None:
    constraint.per_example, constraint.warned = saved["per_example"], False
    constraint.earlier = saved["earlier"]
    constraint.shift, constraint.audited = saved["shift"], saved["audited"]
    kind = ExampleMultipliers if constraint.per_example else SharedMultipliers
    constraint.dual = saved["dual"] and kind(**saved["dual"])
