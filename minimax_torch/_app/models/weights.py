"""Reads a state dict from a file, and loads it into a network."""

from __future__ import annotations

import collections
import contextlib
import logging
import re
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..data.raw import remark
from ..errors import UsageError, first_line, is_out_of_memory

State = dict[str, Any]
Conversion = Callable[[State, Any], State]  # of a state dict, to the network's present key names

# The keys under which training scripts keep a state dict, and those of its moving average.
CONTAINERS = ("state_dict", "model", "model_state_dict", "model_state", "net", "weights", "module")
AVERAGED = re.compile(r"(^|[._])(ema|swa|averaged?)([._]|$)", re.IGNORECASE)
# Entries that some copies of a network have and others lack, to no effect on its output.
OPTIONAL = re.compile(r"(.*\.)?(num_batches_tracked|n_averaged)$|(aux1|aux2|AuxLogits)\.")
# What torchvision, timm and transformers call the layers on top of a backbone.
HEAD = re.compile(
    r"(^|\.)(head\w*|fc|(pre_)?classifier|classification_head|pooler|score)(\.\w+)?\.\w+$"
)


class Weights(NamedTuple):
    """A state dict, with what is known of the inputs that it was trained on."""

    state: State
    normalization: tuple[Any, Any] | None = None  # the mean and the standard deviation
    size: tuple[int, ...] | None = None  # the height and the width


@contextlib.contextmanager
def downloading(what: str, fix: str) -> Iterator[None]:
    """Report a failed download in one line, without the client's log of its retries."""
    log = logging.getLogger("huggingface_hub")
    level = log.level
    log.setLevel(logging.CRITICAL)
    try:
        yield
    except Exception as error:  # each HTTP client has its own types
        if isinstance(error, UsageError) or is_out_of_memory(error):
            raise
        raise UsageError(
            f"Cannot fetch {what} ({first_line(error)}). Check the name and the connection; or "
            f"download it elsewhere, and {fix}."
        ) from None
    finally:
        log.setLevel(level)


def read(path: Path) -> Weights:
    """Return the weights in a file. A run's checkpoint has their normalization too."""
    state = _find_state(_read_file(path), path)
    if state is None:
        raise UsageError(
            f"model.weights={path} holds no state dict, neither at its top nor under "
            f"{', '.join(CONTAINERS[:3])}. A whole model is never unpickled: save "
            "model.state_dict()."
        )
    if {"mean", "std"} <= set(state) and any(key.startswith("network.") for key in state):
        return Weights(state, (state.pop("mean"), state.pop("std")))
    return Weights(state)


def load(
    network: nn.Module, state: State, source: str, new_head: bool, convert: Conversion | None = None
) -> list[str]:
    """Load the weights, and return the keys of the head if that is new, as `new_head` allows."""
    state, others = _without_prefix(state, network)
    errors = []
    for variant in _variants(state, network, convert):
        try:
            head = _load(network, variant, new_head)
            break
        except UsageError as error:
            errors.append(error)
    else:
        raise UsageError(f"{source} {errors[0]}")
    if others:
        remark(f"{_some(others)} in {source} is no part of the network, and is left out.")
    if head:
        own = network.state_dict()
        resized = [key for key in head if key in variant]
        cause = (
            f"The head of {source} has {len(variant[resized[0]])} outputs, not "
            f"{len(own[resized[0]])}"
            if resized
            else f"{source} has no head for this model"
        )
        remark(f"{cause}, so a new one is trained ({_some(head)}).")
    return head


def _variants(state: State, network: nn.Module, convert: Conversion | None) -> Iterator[State]:
    """Yield the state dict as it is, and then as the network's library would fix it."""
    yield state
    # Safetensors files lose the modules' version numbers, without which MNASNet does not load.
    yield _with_metadata(state, _metadata(network.state_dict()))
    # torchvision's DenseNet files date from when a layer's name could hold a dot.
    yield {re.sub(r"(denselayer\d+\.[a-z]+)\.(\d)", r"\1\2", k): v for k, v in state.items()}
    if convert is not None:
        try:
            converted = convert(dict(state), network)
        except Exception:  # another model's weights can fail it in any way; the mismatch is told
            return
        yield converted


def _load(network: nn.Module, state: State, new_head: bool) -> list[str]:
    own = network.state_dict(keep_vars=True)
    shapes = {k: tuple(v.shape) for k, v in own.items() if isinstance(v, Tensor)}
    resized = [key for key in shapes if key in state and state[key].shape != shapes[key]]
    head = [k for k in resized if _in_head(network, k) and state[k].shape[1:] == shapes[k][1:]]
    if head and head == resized and not new_head:
        raise UsageError(
            f"has {head[0]} of shape {tuple(state[head[0]].shape)}, not {shapes[head[0]]}. Its "
            "head is for another number of classes: fine-tune it with `train`."
        )
    try:
        # Only torch's loader runs the hooks by which modules rename the keys of older versions.
        kept = {key: value for key, value in state.items() if key not in head}
        result = network.load_state_dict(_with_metadata(kept, _metadata(state)), strict=False)
    except (RuntimeError, ValueError) as error:
        wrong = [key for key in resized if key not in head][:3]
        causes = [f"has {k} of shape {tuple(state[k].shape)}, not {shapes[k]}" for k in wrong]
        cause = "; ".join(causes) or f"does not load ({first_line(error)})"
        raise UsageError(f"{cause}. Check model.name and data.size.") from None

    # Safetensors files hold tied weights once.
    loaded = {id(value) for key, value in own.items() if key not in result.missing_keys}
    missing = [
        key
        for key in result.missing_keys
        if id(own.get(key)) not in loaded and key not in head and not OPTIONAL.match(key)
    ]
    surplus = [key for key in result.unexpected_keys if not OPTIONAL.match(key)]
    layers = {key.rpartition(".")[0] for key in state}
    headless = (
        missing
        and any(key in own for key in state)
        and all(_in_head(network, key) and key.rpartition(".")[0] not in layers for key in missing)
        and all(map(HEAD.search, surplus))  # a head of another form, which is dropped
    )
    if headless and not new_head:
        raise UsageError(f"has no head ({_some(missing)}): fine-tune it with `train`.")
    if (missing or surplus) and not headless:
        causes = [f"lacks {_some(missing)}"] if missing else []
        causes += [f"has no place for {_some(surplus)}"] if surplus else []
        raise UsageError(f"{'; '.join(causes)}. Check model.name.")
    return head + missing


def last_layer(network: nn.Module) -> str | None:
    """Return the name of the last linear or convolutional layer, which gives the logits."""
    names = [name for name, m in network.named_modules() if isinstance(m, (nn.Linear, nn.Conv2d))]
    return names[-1] if names else None


def _in_head(network: nn.Module, key: str) -> bool:
    return bool(HEAD.search(key)) or key.rpartition(".")[0] == last_layer(network)


def _without_prefix(state: State, network: nn.Module) -> tuple[State, list[str]]:
    """Strip the prefix, such as "module.", under which most keys fit. List those without it."""

    def uncompiled(key: str) -> str:
        return re.sub(r"(^|(?<=\.))_orig_mod(\.|$)", "", key)

    own, keys = network.state_dict(), [uncompiled(key) for key in state]
    matches: collections.Counter[str] = collections.Counter({"": 0})
    for key in keys:
        starts = [0, *(dot.end() for dot in re.finditer(r"\.", key))]
        matches.update(key[:start] for start in starts if key[start:] in own)
    # Of a model and its moving average in one state dict, the average is taken.
    prefix = max(matches, key=lambda name: (matches[name], bool(AVERAGED.search(name))))

    def within(entries: Mapping[str, Any], end: str = "") -> State:
        named = ((uncompiled(key + end), value) for key, value in entries.items())
        return {k[len(prefix) :].rstrip("."): v for k, v in named if k.startswith(prefix)}

    others = [key for key in keys if not key.startswith(prefix) and not OPTIONAL.match(key)]
    return _with_metadata(within(state), within(_metadata(state), ".")), others


def _metadata(state: Mapping[str, Any]) -> dict[str, Any]:
    """Return each module's version number, which `state_dict` attaches to its result."""
    return getattr(state, "_metadata", None) or {}


def _with_metadata(state: Mapping[str, Any], metadata: dict[str, Any]) -> State:
    copy = collections.OrderedDict(state)
    vars(copy)["_metadata"] = metadata
    return copy


class _Placeholder:
    """Replaces every class that a checkpoint names, so that none of their code runs."""

    def __init__(self, *arguments: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        pass


def _read_file(path: Path) -> Any:
    if _is_exported(path):
        raise UsageError(
            f"model.weights={path} is an exported program, not a state dict. Give the run's folder "
            "or its best.pt; or load it yourself, and return it from model.name=module:function."
        )
    try:
        with path.open("rb") as file:
            start = file.read(9)
        if start[8:] == b"{":  # safetensors: the header's length in 8 bytes, then its JSON
            from safetensors.torch import load_file

            return load_file(path)
        # Frameworks store their settings beside the weights, as objects of their own classes.
        is_zip = start[:2] == b"PK"
        names = torch.serialization.get_unsafe_globals_in_checkpoint(path) if is_zip else []
        placeholders = [
            collections.OrderedDict
            if name.endswith(("Dict", "dict"))
            else type("Placeholder", (_Placeholder,), {})
            for name in names
        ]
        with torch.serialization.safe_globals(list(zip(placeholders, names, strict=True))):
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


def _is_exported(path: Path) -> bool:
    """Recognize the files of torch.export, TorchScript and ONNX."""
    if path.suffix.lower() in (".pt2", ".onnx"):
        return True
    marks = ("/archive_format", "serialized_exported_program.json", "/constants.pkl")
    with contextlib.suppress(zipfile.BadZipFile, OSError), zipfile.ZipFile(path) as archive:
        return any(name.endswith(marks) for name in archive.namelist())
    return False


def _find_state(content: Any, path: Path) -> State | None:
    """Return the state dict in a checkpoint. Like timm, prefer the weights' moving average."""
    if not isinstance(content, Mapping) or not all(isinstance(key, str) for key in content):
        return None
    plain = next(filter(None, (_find_state(content.get(key), path) for key in CONTAINERS)), None)
    for key in filter(AVERAGED.search, content):
        average = _find_state(content[key], path)
        # Some averages leave the buffers out, and one that was never updated has learned nothing.
        if average and len(average) >= len(plain or ()) and average.get("n_averaged", 1) > 0:
            remark(f"The averaged weights in {path} are used, which are under {key!r}.")
            return average
    if plain:
        return plain
    state = {k: v for k, v in content.items() if torch.is_tensor(v) or k.endswith("_extra_state")}
    has_weights = any(torch.is_tensor(value) and value.ndim for value in state.values())
    return _with_metadata(state, _metadata(content)) if has_weights else None


def _some(keys: list[str]) -> str:
    return ", ".join(keys[:3]) + (f" and {len(keys) - 3} more" if len(keys) > 3 else "")
