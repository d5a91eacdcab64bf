"""Puts a user's weights, or a library's named ones, into a network."""

from __future__ import annotations

import collections
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..data.raw import remark
from ..errors import UsageError, first_line

State = dict[str, Tensor]
Normalization = tuple[Any, Any]  # a mean and a standard deviation
CONTAINERS = ("state_dict", "model", "model_state_dict", "model_state", "net", "weights", "module")
# Parts of a state dict that some copies of a network have and others lack, to no effect on it.
OPTIONAL = r"(.*\.)?num_batches_tracked|(aux1|aux2|AuxLogits)\..*"


def read(name: str, model: str) -> tuple[State, Normalization | None]:
    """Return a file's or a library's weights, and their normalization if that is known."""
    path = Path(name).expanduser()
    if path.is_file():
        state = _state_within(_read_file(path), path)
        if {"mean", "std"} <= set(state) and any(key.startswith("network.") for key in state):
            return state, (state.pop("mean"), state.pop("std"))  # one of our own checkpoints
        return state, None
    if not re.fullmatch(r"\w+(_Weights\.\w+)?", name):
        raise UsageError(f"model.weights={name} is not a file.")
    try:
        return _named(name.rpartition(".")[2].upper(), model)
    except (OSError, RuntimeError) as error:
        raise UsageError(
            f"The weights {name} of {model} could not be fetched ({first_line(error)}). Download "
            "them elsewhere, and set model.weights to the file."
        ) from None


def load(network: nn.Module, state: State, source: str, new_head: bool) -> None:
    """Load the weights under whatever prefix they have. With `new_head`, the head may differ."""
    own = network.state_dict()
    given, others = _without_prefix(state, own)
    missing = [key for key in own if key not in given and not re.fullmatch(OPTIONAL, key)]
    surplus = [key for key in given if key not in own and not re.fullmatch(OPTIONAL, key)]
    resized = [key for key in own if key in given and own[key].shape != given[key].shape]
    head = [k for k in resized if _is_head(network, k) and own[k].shape[1:] == given[k].shape[1:]]
    problems = [f"lacks {_some(missing)}"] * bool(missing) + [
        f"has no place for {_some(surplus)}"
    ] * bool(surplus)
    for key in [key for key in resized if not (new_head and key in head)][:3]:
        problems.append(
            f"has {key} of shape {tuple(given[key].shape)}, not {tuple(own[key].shape)}"
        )
    if problems:
        mend = (
            "Its head is for another number of classes: fine-tune it with `train`"
            if head == resized != []
            else "Check model.name"
        )
        raise UsageError(f"model.weights={source} {'; '.join(problems)}. {mend}.")
    if head:
        remark(
            f"The head of {source} has {len(given[head[0]])} outputs, not {len(own[head[0]])}, so "
            f"it is replaced by a new one ({', '.join(head)})."
        )
    if others:
        remark(f"{_some(others)} in {source} is no part of the network, and is left out.")
    network.load_state_dict(
        {key: own[key] if key in head else given.get(key, own[key]) for key in own}
    )


class _Inert:
    """Stands in for every class that a checkpoint names, so that none of their code runs."""

    def __init__(self, *arguments: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        pass


def _read_file(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            start = file.read(9)
        if start[8:] == b"{":
            from safetensors.torch import load_file

            return load_file(path)
        # Frameworks store their settings beside the weights, as objects of their own classes.
        names = (
            torch.serialization.get_unsafe_globals_in_checkpoint(path) if start[:2] == b"PK" else []
        )
        stand_ins = [
            collections.OrderedDict
            if name.endswith(("Dict", "dict"))
            else type("Inert", (_Inert,), {})
            for name in names
        ]
        with torch.serialization.safe_globals(list(zip(stand_ins, names, strict=True))):
            return torch.load(path, map_location="cpu", weights_only=True)
    except MemoryError:
        raise
    except Exception as error:  # damage can surface as nearly any type
        cause = (
            "it holds objects that are never unpickled"
            if "eights only" in str(error)
            else first_line(error)
        )
        raise UsageError(
            f"model.weights={path} cannot be read ({cause}). Save it as "
            "torch.save(model.state_dict(), path), or as safetensors."
        ) from None


def _state_within(content: Any, path: Path) -> State:
    if isinstance(content, Mapping):
        if content and all(isinstance(value, Tensor) for value in content.values()):
            return dict(content)
        inner = [key for key in CONTAINERS if isinstance(content.get(key), Mapping)]
        if inner:
            return _state_within(content[inner[0]], path)
    raise UsageError(
        f"model.weights={path} holds no state dict, neither at its top nor under "
        f"{', '.join(CONTAINERS[:3])}. A whole model is never unpickled: save model.state_dict()."
    )


def _named(name: str, model: str) -> tuple[State, Normalization]:
    from torchvision import models

    if model not in models.list_models(models):
        raise UsageError(f"model.weights={name} is not a file, and {model} has no named weights.")
    known = models.get_model_weights(model).__members__
    if name not in known:
        raise UsageError(f"model.weights must be a file or one of {', '.join(known)}; got {name}.")
    state = known[name].get_state_dict(check_hash=True, weights_only=True)
    # DenseNet's files date from when a layer's name could hold a dot.
    state = {re.sub(r"(denselayer\d+\.[a-z]+)\.(\d)", r"\1\2", key): v for key, v in state.items()}
    if model in ("googlenet", "inception_v3"):  # ported weights, which expect inputs in [-1, 1]
        return state, (0.5, 0.5)
    preset = known[name].transforms()
    return state, (preset.mean, preset.std)


def _without_prefix(state: State, own: State) -> tuple[State, list[str]]:
    """Strip the prefix, such as "module.", under which most keys fit. List those without it."""
    state = {key.replace("_orig_mod.", ""): value for key, value in state.items()}
    fits: collections.Counter[str] = collections.Counter({"": 0})
    for key in state:
        starts = [0, *(match.end() for match in re.finditer(r"\.", key))]
        fits.update(key[:start] for start in starts if key[start:] in own)
    prefix = fits.most_common(1)[0][0]
    given = {key[len(prefix) :]: value for key, value in state.items() if key.startswith(prefix)}
    return given, [key for key in state if not key.startswith(prefix)]


def _is_head(network: nn.Module, key: str) -> bool:
    layers = [name for name, m in network.named_modules() if isinstance(m, (nn.Linear, nn.Conv2d))]
    owner = key.rpartition(".")[0]
    return owner in layers[-1:] or bool(re.search(r"(^|\.)(head\w*|classifier|fc)(\.\w+)?$", owner))


def _some(keys: list[str]) -> str:
    return ", ".join(keys[:3]) + (f" and {len(keys) - 3} more" if len(keys) > 3 else "")
