"""torchvision's and timm's classifiers, and their published weights."""

from __future__ import annotations

import difflib
import importlib.util
import re
import sys
from collections.abc import Iterable, Sequence
from typing import Any

from torch import nn

from ..errors import UsageError
from . import builtin
from .weights import State, Weights, downloading

# Ported from TensorFlow: they have auxiliary heads, and their weights expect inputs in [-1, 1].
INCEPTIONS = ("googlenet", "inception_v3")


def is_timm(name: str) -> bool:
    """Say whether the name is one of timm's: marked as such, or unknown to torchvision."""
    if name.startswith(("timm/", "timm:")):
        return True
    if ":" in name or name in _torchvision_names() or not importlib.util.find_spec("timm"):
        return False
    import timm

    return timm.is_model(name)


def has_tag(name: str) -> bool:
    """Say whether a timm name selects weights, as resnet18.a1_in1k does."""
    return "." in name


def from_timm(name: str, **settings: Any) -> Any:
    """Return one of timm's networks."""
    if not importlib.util.find_spec("timm"):
        raise UsageError(f"model.name={name} needs timm: install the `timm` extra.")
    import timm

    name = re.sub("^timm[/:]", "", name)
    family, _, tag = name.partition(".")
    if not timm.is_model(family):
        raise UsageError(
            f"timm has no model {family}.{_suggestion(family, timm.list_models())} "
            "timm.list_models() names those that it has."
        )
    try:
        timm.models.get_pretrained_cfg(name)
    except RuntimeError:
        tags = [known.partition(".")[2] for known in timm.list_pretrained(f"{family}.*")]
        raise UsageError(
            f"timm's {family} has no tag {tag}.{_suggestion(tag, tags)} "
            f"Its tags: {', '.join(tags) or 'none'}."
        ) from None
    return timm.create_model(name, **settings)


def timm_weights(name: str, asked: str) -> Weights:
    """Download the weights of a timm name's tag, or of its default tag."""
    if asked.upper() != "DEFAULT":
        raise UsageError(
            f"model.weights={asked} is not a file. For timm's own weights, set it to DEFAULT and "
            "put their tag into model.name, as in timm/resnet18.a1_in1k."
        )
    with downloading(f"the weights of {name}", "set model.weights to the file"):
        network = from_timm(name, pretrained=True)
    return with_timm_preprocessing(network.state_dict(), network)


def with_timm_preprocessing(state: State, network: Any) -> Weights:
    """Add the normalization and the input size of the network's tag."""
    tag = network.pretrained_cfg
    return Weights(state, (tag["mean"], tag["std"]), tuple(tag["input_size"][1:]))


def timm_conversion(state: State, network: nn.Module) -> State:
    """Convert a checkpoint of an older timm or of the model's authors, as timm does on download."""
    convert = getattr(sys.modules[type(network).__module__], "checkpoint_filter_fn", None)
    return convert(state, network) if convert else state


def from_torchvision(name: str, shape: Sequence[int], classes: int) -> nn.Module:
    """Return one of torchvision's classifiers."""
    from torchvision import models

    if name not in _torchvision_names():
        hint = _suggestion(name, [*builtin.NETWORKS, *_torchvision_names()])
        raise UsageError(
            f"model.name must be one of {', '.join(builtin.NETWORKS)}, a torchvision classifier "
            "such as resnet18, a timm model (with the `timm` extra), hf:NAME for a Hugging Face "
            f"model, or module:function; got {name!r}.{hint}"
        )
    settings: dict[str, Any] = {}
    if name in INCEPTIONS:
        settings = {"aux_logits": False, "init_weights": True}
    elif name.startswith("vit_"):  # each set of weights has position embeddings for one size
        published: Any = models.get_model_weights(name)
        if any(tuple(known.meta["min_size"]) == tuple(shape[1:]) for known in published):
            settings = {"image_size": shape[1]}
    return models.get_model(name, weights=None, num_classes=classes, **settings)


def torchvision_weights(name: str, asked: str) -> Weights:
    """Download weights by a name such as DEFAULT or ResNet18_Weights.IMAGENET1K_V1."""
    from torchvision import models

    known, member = models.get_model_weights(name).__members__, asked.rpartition(".")[2].upper()
    if member not in known:
        raise UsageError(f"model.weights={asked} is not a file, nor one of {', '.join(known)}.")
    with downloading(f"the weights {asked} of {name}", "set model.weights to the file"):
        state = known[member].get_state_dict(
            check_hash=True, weights_only=True, progress=sys.stderr.isatty()
        )
    preset = known[member].transforms()
    normalization = (0.5, 0.5) if name in INCEPTIONS else (preset.mean, preset.std)
    return Weights(state, normalization, (preset.crop_size[0], preset.crop_size[-1]))


def _torchvision_names() -> list[str]:
    from torchvision import models

    return models.list_models(models)


def _suggestion(name: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(name.lower(), list(known), 1)
    return f" Did you mean {close[0]}?" if close else ""
