"""Builds a checked `Config` from a file and ``key=value`` overrides."""

from __future__ import annotations

import dataclasses
import difflib
import math
import typing
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ..._adversary.norms import NORMS
from ..errors import UsageError
from . import columns, ramp
from .bounds import BOUNDS
from .schema import (
    FORMAT,
    RECIPE_DELAY,
    RECIPE_LOSS,
    RECIPE_OPTIMIZER,
    Config,
    Loss,
)
from .yaml_file import Settings, in_mapping

KINDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}
NOT_FOR_TEXT = (
    *("constraints.transport", "constraints.feature_distance", "class_weights.enabled"),
    *("evaluation.save", "data.fixed"),
)
NOT_FOR_EDITS = ("attack.ramp", "attack.ramp_epochs", "attack.concavity")
NOT_FOR_CERTIFIED_LOSS = (*RECIPE_LOSS, "loss.beta", "compile", "class_weights.enabled")
# What other tools call our keys.
USUAL_NAMES = {
    "dataset": "data.name",
    "data_dir": "data.name",
    "target": "data.label",
    "epsilon": "attack.eps",
    "learning_rate": "optimizer.lr",
    "wd": "optimizer.weight_decay",
    "arch": "model.name",
    "checkpoint": "model.weights",
    "pretrained": "model.weights",
    "output": "out",
    "output_dir": "out",
    "bs": "batch_size",
    "num_workers": "data.workers",
}


def shipped() -> dict[str, Path]:
    """Return the shipped configs by name: from the installed package, or else from a checkout."""
    package = Path(__file__).parents[2]
    folder = package / "_configs" if (package / "_configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def locate(name: str) -> Path:
    """Return the file that CONFIG stands for."""
    path = Path(name).expanduser()
    if path.is_file():
        return path
    if name.removesuffix(".yaml") in shipped():
        return shipped()[name.removesuffix(".yaml")]
    raise UsageError(f"{name} is neither a file nor a shipped config ({', '.join(shipped())}).")


def overrides(arguments: Sequence[str]) -> Settings:
    """Split ``key=value`` arguments. ``--key value`` and ``--key`` are taken too."""
    settings: Settings = {}
    waiting = list(arguments)
    while waiting:
        key, equals, value = waiting.pop(0).partition("=")
        if key.startswith("--"):
            key = key[2:].replace("-", "_")
            if not equals:
                has_value = waiting and "=" not in waiting[0] and not waiting[0].startswith("--")
                value = waiting.pop(0) if has_value else "true"
        elif not equals:
            raise UsageError(f"Expected key=value, got {key!r}. Only one CONFIG may be given.")
        settings[key.strip()] = None if value.strip().lower() in ("", "null", "~") else value
    return settings


def build(settings: Settings) -> Config:
    """Apply the settings to the defaults."""
    keys, config = dict(_keys(Config)), OmegaConf.structured(Config)
    version = settings.get("format") or str(FORMAT)
    if version.isdecimal() and int(version[:9]) > FORMAT:
        raise UsageError(
            f"The config has format {version}, newer than {FORMAT}. Upgrade minimax_torch."
        )
    for key, text in settings.items():
        if in_mapping(key):
            continue
        if key not in keys:
            if text is None and any(known.startswith(f"{key}.") for known in keys):
                continue
            raise UsageError(f"Unknown config key {key!r}. {_suggestion(key, list(keys))}")
        field = keys[key]
        kind = (typing.get_args(field.type) or (field.type,))[0]
        try:
            OmegaConf.update(config, key, _normalized(text, kind, field))
        except (OmegaConfBaseException, ValueError, ArithmeticError):
            raise UsageError(f"{key} must be {KINDS[kind]}, got {text!r}.") from None
        _check_limits(key, OmegaConf.select(config, key), field)
    result = typing.cast(Config, OmegaConf.to_object(config))
    result.attack.columns = columns.read("attack.columns", settings)
    result.evaluation.columns = columns.read("evaluation.columns", settings, result.attack.columns)
    _check_together(result)
    _check_edits(result)
    return result


def with_recipe(settings: Settings) -> Settings:
    """Add the default recipe to a new run's settings, if it is the kind that was benchmarked.

    A stated learning rate or weight decay was chosen for Adam, so either keeps that base. Stated
    logit pairing is not delayed, since a short run would then have none.
    """
    config = build(settings)
    pretrained = config.model.weights or config.model.name.startswith("hf:")
    other_problem = config.constraints.stated() or config.class_weights.enabled
    attacked = config.attack.eps if config.attack.columns is None else config.attack.columns
    if pretrained or other_problem or config.loss.name != Loss.name or not attacked:
        return settings
    own_optimizer = settings.keys() & {*RECIPE_OPTIMIZER, "optimizer.weight_decay"}
    delay = {} if "loss.logit_pairing" in settings else RECIPE_DELAY
    return RECIPE_LOSS | delay | ({} if own_optimizer else RECIPE_OPTIMIZER) | settings


def flag(key: str, text: str | None) -> bool:
    """Read a command's own true or false key."""
    word = (text or "false").strip().lower()
    if word not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
        raise UsageError(f"{key} must be {KINDS[bool]}, got {text!r}.")
    return word in ("true", "yes", "on", "1")


def to_yaml(config: Config) -> str:
    """Write the whole config as `yaml_file.read` reads it."""
    return OmegaConf.to_yaml(OmegaConf.structured(config))


def flat(config: Any, prefix: str = "") -> dict[str, Any]:
    """Return the values by dotted key."""
    values: dict[str, Any] = {}
    for name, value in vars(config).items():
        nested = dataclasses.is_dataclass(value)
        values |= flat(value, f"{prefix}{name}.") if nested else {prefix + name: value}
    return values


def _suggestion(key: str, keys: list[str]) -> str:
    last = key.rpartition(".")[2]
    close = (
        [known for known in keys if known == USUAL_NAMES.get(last)]
        or [known for known in keys if known.startswith(f"{key}.")]
        or [known for known in keys if f".{known}".endswith(f".{last}")]
        or difflib.get_close_matches(key, keys, 1)
    )
    return f"Did you mean {close[0]}?" if close else "`minimax-torch train --help` lists the keys."


def _keys(section: Any, prefix: str = "") -> Iterator[tuple[str, dataclasses.Field[Any]]]:
    for field in dataclasses.fields(section):
        if dataclasses.is_dataclass(field.type):
            yield from _keys(field.type, f"{prefix}{field.name}.")
        else:
            yield prefix + field.name, field


def _normalized(text: str | None, kind: type, field: dataclasses.Field[Any]) -> Any:
    """Read fractions and any letter case; OmegaConf converts the rest."""
    if text is None or (
        text.strip().lower() == "none" and field.default is None and kind is not str
    ):
        return None
    text = text.strip()
    if "${" in text or text == "???":  # OmegaConf would read these as its own syntax
        raise ValueError(text)
    if kind in (int, float):
        numerator, slash, denominator = text.partition("/")
        number = float(numerator) / float(denominator) if slash else float(text)
        if not math.isfinite(number) or (kind is int and not number.is_integer()):
            raise ValueError(text)
        return kind(number)
    return text.lower() if "choices" in field.metadata else text


def _check_limits(key: str, value: Any, field: dataclasses.Field[Any]) -> None:
    if value is None:
        return
    for limit, bound in field.metadata.items():
        if limit == "choices" and value not in bound:
            raise UsageError(f"{key} must be one of {', '.join(bound)}; got {value!r}.")
        if limit == "least" and value < bound:
            raise UsageError(f"{key} must be at least {bound}, got {value}.")
        if (limit == "above" and value <= bound) or (limit == "below" and value >= bound):
            raise UsageError(f"{key} must be {limit} {bound}, got {value}.")


def _check_edits(config: Config) -> None:
    values = flat(config) | {"attack.ramp": ramp.stated(config.attack)}
    if config.attack.typos is not None or config.attack.synonyms is not None:
        for key in NOT_FOR_EDITS:
            if values.get(key):
                raise UsageError(f"{key} does not go with attack.typos or attack.synonyms.")


def _check_certified_loss(config: Config) -> None:
    weight = config.loss.weight
    if config.loss.name != "certified":
        if weight is not None:
            raise UsageError("loss.weight needs loss.name=certified.")
        return
    if weight is not None and weight > 1:
        raise UsageError(f"loss.weight is a share from 0 to 1, got {weight:g}.")
    values = flat(config)
    for key in NOT_FOR_CERTIFIED_LOSS:
        if values[key]:
            raise UsageError(f"{key} does not go with loss.name=certified; unset it.")


def _check_together(config: Config) -> None:
    for section in ("attack", "evaluation"):
        eps, norm = getattr(config, section).eps, getattr(config, section).norm
        is_share = NORMS[norm or config.attack.norm].is_box and not config.data.text
        if is_share and eps is not None and eps > 1:
            raise UsageError(
                f"{section}.eps is {eps:g}, but it is a share of the inputs' range. Write "
                f"{eps:g}/255."
            )
    _check_certified_loss(config)
    if config.loss.beta is not None and config.loss.name == "cross_entropy":
        raise UsageError("loss.beta needs loss.name=trades or loss.name=mart.")
    if config.loss.logit_pairing and config.loss.name != "cross_entropy":
        raise UsageError(f"loss.name={config.loss.name} has its own logit pairing: set loss.beta.")
    bounds = list(config.constraints.stated())
    on_model = [name for name in bounds if not BOUNDS[name].kind.on_adversary]
    for key in ("held_out", "confidence", "certified"):
        if getattr(config.constraints, key) and not on_model:
            raise UsageError(f"constraints.{key} needs a bound, such as constraints.clean_error.")
    for name in on_model:
        if BOUNDS[name].kind.grouped and config.data.group is None:
            raise UsageError(
                f"constraints.{name} needs data.group, the column of protected groups."
            )
    if config.data.text is not None:
        values = flat(config)
        for key in NOT_FOR_TEXT:
            if values[key]:
                raise UsageError(f"{key} does not go with data.text; unset it.")
    for key in RECIPE_LOSS:
        if config.class_weights.enabled and flat(config)[key]:
            raise UsageError(f"class_weights.enabled does not go with {key}; unset one.")
    if config.class_weights.enabled and bounds:
        raise UsageError(
            f"class_weights.enabled does not go with constraints.{bounds[0]}; unset one."
        )
