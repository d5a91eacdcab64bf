"""Reads a YAML file into dotted keys and their text, within limits on size and nesting.

Values stay text until the schema says what they are, so YAML's guesses (``010`` as 8, ``no`` as
false, ``1e-3`` as a string) never apply, and no tag can construct an object.
"""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from ..errors import UsageError, first_line

MOST_BYTES = 64 * 1024
MOST_DEPTH = 8
MOST_NODES = 2000  # with aliases expanded
LISTS = (
    *("data.fixed", "data.drop", "data.missing", "data.numeric", "data.categorical"),
    *("data.classes", "model.mean", "model.std", "attack.ramp"),
)
MAPPINGS = ("attack.columns", "evaluation.columns")  # whose own keys are the user's names

Settings = dict[str, str | None]


def read(path: Path) -> Settings:
    """Return the file's settings."""
    try:
        with path.open("rb") as file:
            raw = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise UsageError(f"{path}: cannot be read: {error.strerror}.") from None
    try:
        return parse(raw)
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from None


def parse(raw: bytes) -> Settings:
    """Return the settings in a file's bytes."""
    if len(raw) > MOST_BYTES:
        raise UsageError(f"is larger than {MOST_BYTES // 1024} KiB, the limit for a config.")
    text = decoded(raw)
    try:
        _check_expansion(text)
        documents = list(yaml.compose_all(text, yaml.SafeLoader))
    except yaml.YAMLError as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None)
        place = f" on line {mark.line + 1}" if mark else ""
        hint = " Indent with spaces, not tabs." if "\\t" in str(problem) else ""
        raise UsageError(
            f"is not valid YAML{place}: {problem or first_line(error)}.{hint}"
        ) from None
    documents = [node for node in documents if not node.tag.endswith(":null")]
    if not documents:
        return {}
    if len(documents) > 1 or not isinstance(documents[0], yaml.MappingNode):
        raise UsageError("must hold one mapping of `key: value` lines.")
    return dict(_flattened(documents[0], ""))


def in_mapping(key: str) -> bool:
    """Say whether a key is one of `MAPPINGS`, or an entry of one."""
    return any(key == own or key.startswith(f"{own}.") for own in MAPPINGS)


def value_of(key: str, text: str) -> Any:
    """Return the dicts, lists and strings that a key's YAML stands for."""
    try:
        _check_expansion(text)
        return _plain(yaml.compose(text, yaml.SafeLoader))
    except yaml.YAMLError as error:
        problem = getattr(error, "problem", None) or first_line(error)
        raise UsageError(f"{key}={text} is not valid YAML: {problem}. Put it in quotes.") from None
    except UsageError as error:
        raise UsageError(f"{key}: {error}") from None


def _plain(node: yaml.Node | None) -> Any:
    if node is None or node.tag.endswith(":null"):
        return None
    if isinstance(node, yaml.ScalarNode):
        return node.value
    if isinstance(node, yaml.SequenceNode):
        return list(map(_plain, node.value))
    entries: dict[str, Any] = {}
    for key, value in node.value:
        if not isinstance(key, yaml.ScalarNode):
            raise UsageError(f"the key on line {key.start_mark.line + 1} is not a name.")
        if key.value in entries:
            raise UsageError(f"the column {key.value} is named twice.")
        entries[key.value] = _plain(value)
    return entries


def decoded(raw: bytes) -> str:
    """Return the text of a file in UTF-8, UTF-16 or UTF-32."""
    try:
        # YAML tells its encodings apart by the same rule as JSON. \x1a is DOS's end-of-file mark.
        return raw.decode(json.detect_encoding(raw)).rstrip("\x1a")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise UsageError(
            f"line {line} is neither UTF-8 nor UTF-16. Save the file as UTF-8."
        ) from None


def _check_expansion(text: str) -> None:
    """Count nodes and depth as if aliases were expanded, without expanding them."""
    anchors: dict[str, tuple[int, int]] = {}  # nodes and height
    open_nodes: list[tuple[str | None, int]] = []  # anchor, and the nodes before it
    deepest, nodes = [0], 0
    for event in yaml.parse(text, yaml.SafeLoader):
        height = 0
        if isinstance(event, yaml.CollectionStartEvent):
            open_nodes.append((event.anchor, nodes))
            anchors.pop(event.anchor or "", None)
            deepest.append(0)
            nodes += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            (anchor, before), height = open_nodes.pop(), deepest.pop() + 1
            anchors[anchor or ""] = nodes - before, height
        elif isinstance(event, yaml.AliasEvent):
            if event.anchor not in anchors:
                raise UsageError(f"the alias *{event.anchor} is undefined or contains itself.")
            size, height = anchors[event.anchor]
            nodes += size
        elif isinstance(event, yaml.ScalarEvent):
            anchors[event.anchor or ""] = 1, 0
            nodes += 1
        deepest[-1] = max(deepest[-1], height)
        if len(open_nodes) + height > MOST_DEPTH:
            raise UsageError(
                f"is nested more than {MOST_DEPTH} levels deep, the limit for a config."
            )
        if nodes > MOST_NODES:
            raise UsageError(
                f"has over {MOST_NODES} entries with aliases expanded, the limit for a config."
            )


def _flattened(mapping: yaml.MappingNode, prefix: str) -> Iterator[tuple[str, str | None]]:
    seen: set[str] = set()
    for key, value in sorted(mapping.value, key=lambda pair: pair[0].value != "<<"):
        line = key.start_mark.line + 1
        if not isinstance(key, yaml.ScalarNode):
            raise UsageError(f"the key on line {line} is not a name.")
        name = prefix + key.value.strip()
        if name in seen:
            raise UsageError(f"{name} is set twice; the second time on line {line}.")
        seen.add(name)
        if in_mapping(name) and not isinstance(value, yaml.ScalarNode):
            yield name, json.dumps(_plain(value), ensure_ascii=False)
        elif isinstance(value, yaml.MappingNode):
            yield from _flattened(value, prefix if key.value == "<<" else f"{name}.")
        elif isinstance(value, yaml.ScalarNode):
            yield name, None if value.tag.endswith(":null") else value.value
        elif name in LISTS and all(isinstance(item, yaml.ScalarNode) for item in value.value):
            items = (item.value for item in value.value)
            yield name, ",".join(f'"{item}"' if "," in item else item for item in items)
        else:
            raise UsageError(f"{name} on line {line} is a list, but takes a single value.")
