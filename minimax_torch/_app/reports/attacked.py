"""The part of a report that shows the attack's work: a table's columns, or edited sentences."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter
from torch import Tensor, nn

from ..._evaluation.results import Evaluation, fraction
from .. import threats
from ..data.examples import Examples
from ..data.tables.schema import Schema
from . import changes, predictions
from .subject import Subject
from .tick_labels import TickLabels

MOST_WITH_A_TYPO = 500  # texts behind the figure that stands beside an embedding attack's
SENTENCES, PRINTED_SENTENCES, COLUMNS = 8, 3, 10  # the most that are shown
OUTCOMES = np.array(["broken", "robust", "wrong already"])  # in the order of the saved rows
MOST_LETTERS = 150  # of a sentence in the picture


class Section(NamedTuple):
    """Entries for metrics.json, and the examples before and after the attack."""

    metrics: dict[str, Any]
    table: pd.DataFrame | None = None


def section(subject: Subject, test: Examples, result: Evaluation) -> Section:
    """Read the attack's `result`, which must have kept its points if they are readable."""
    model, data = subject.model, subject.data
    threat = threats.judged(subject.config, data)
    if data.schema is None or threat.idle:
        return Section({})
    shown, metrics = threat.shown(), dict[str, Any]()
    if shown is not threat:
        test = test.part(slice(MOST_WITH_A_TYPO))
        result = shown.evaluate(model, test, shown.label, keep=True)
        metrics["one_typo"] = {
            "robust_accuracy": result.robust_accuracy,
            "interval": list(result.interval),
            "examples": len(test),
        }
    before, after = shown.examples(test)[:][0], result.adversarial
    assert after is not None
    labels, *classes = (
        changes.named(numbers, data.classes)
        for numbers in (test.labels, *(changes.predicted(model, x) for x in (before, after)))
    )
    broken = result.clean & ~result.robust
    metrics["broken"] = int(broken.sum())
    if data.text:
        metrics["edited"] = [
            {"before": before[n], "after": after[n], "class": labels[n], "taken_for": classes[1][n]}
            for n in broken.nonzero()[:SENTENCES, 0].tolist()
        ]
    else:
        rows = before[broken], after[broken], test.labels[broken]
        metrics["columns_used"] = _columns_used(model, data.schema, *rows)
    outcomes = torch.where(result.clean, result.robust.long(), 2).numpy()
    own = {
        "line": test.rows.numpy() + 1 if test.lines is None else test.lines[test.rows.numpy()],
        "outcome": OUTCOMES[outcomes],
        "true_class": labels,
    }
    table = _paired(data.schema, own, classes, before, after, outcomes.argsort(kind="stable"))
    return Section(metrics, table)


def _columns_used(
    model: nn.Module, schema: Schema, before: Tensor, after: Tensor, labels: Tensor
) -> dict[str, dict[str, float]]:
    """Return the share of broken rows in which a column changed, and in which it had to."""
    used = {}
    for name, positions in schema.positions.items():
        own = slice(positions.start, positions.stop)
        changed = (before[:, own] != after[:, own]).any(1)
        if changed.any():
            undone = after.clone()
            undone[:, own] = before[:, own]
            needed = changed & (changes.predicted(model, undone) == labels)
            used[name] = {"changed": fraction(changed), "needed": fraction(needed)}
    return dict(sorted(used.items(), key=lambda pair: (-pair[1]["needed"], -pair[1]["changed"])))


def _paired(
    schema: Schema,
    own: dict[str, Any],
    classes: list[list[str]],
    before: Any,
    after: Any,
    order: np.ndarray,
) -> pd.DataFrame:
    """Return two rows for each example, one above the other."""
    count = len(order)
    cells = changes.cells(schema, before + after if schema.text else torch.cat([before, after]))
    columns = {name: np.tile(np.array(values, object), 2) for name, values in own.items()}
    columns["attack"] = np.repeat(["before", "after"], count)
    columns["predicted"] = np.array(classes[0] + classes[1], object)
    if not schema.text:
        columns["changes"] = np.array([""] * count + changes.in_words(cells[:count], cells[count:]))
    for position, (name, values) in enumerate(columns.items()):
        while name in cells:  # the user's columns keep their names
            name = f"_{name}"
        cells.insert(position, name, values)
    return cells.iloc[np.stack([order, order + count], 1).ravel()]


def save(found: Section, folder: Path, suffix: str) -> list[str]:
    """Write the examples before and after the attack, and return the line that says so."""
    if found.table is None:
        return []
    path = folder / f"attacked{suffix}.csv"
    predictions.write(found.table, path)
    return [f"Examples before and after the attack: {path}"]


def lines(metrics: dict[str, Any]) -> list[str]:
    """Return the section in words."""
    found = []
    if "one_typo" in metrics:
        own = metrics["one_typo"]
        low, high = own["interval"]
        found.append(
            f"  under one typo   {own['robust_accuracy']:.1%}  "
            f"(95% interval {low:.1%} to {high:.1%}; {own['examples']} examples)"
        )
    if metrics.get("edited"):
        found.append(f"  {_title(metrics)}, such as:")
    for entry in metrics.get("edited", [])[:PRINTED_SENTENCES]:
        sentence = " ".join(new for _, new in changes.excerpt(entry["before"], entry["after"]))
        edits = [
            f"{a} -> {b}" for a, b in changes.excerpt(entry["before"], entry["after"]) if a != b
        ]
        classes = f"{entry['class']} -> {entry['taken_for']}"
        found.append(f"    {classes}: {sentence}  ({', '.join(edits)})")
    used = list(metrics.get("columns_used", {}).items())[:COLUMNS]
    if used:
        found.append(f"  {_title(metrics)}:")
    for name, own in used:
        name = name.ljust(max(len(name) for name, _ in used))
        found.append(
            f"    {name}  changed in {own['changed']:4.0%}, needed in {own['needed']:4.0%}"
        )
    return found


def _title(metrics: dict[str, Any]) -> str:
    count = metrics["broken"]
    if "columns_used" in metrics:
        return f"columns used in the {count} broken row{'' if count == 1 else 's'}"
    label = "1 typo" if "one_typo" in metrics else metrics["threat_model"]
    return f"{count} text{'' if count == 1 else 's'} broken by {label}"


def draw(axes: Axes, metrics: dict[str, Any]) -> None:
    """Draw the columns that the attack used, or the sentences that it edited."""
    if not metrics.get("broken"):
        axes.axis("off")
        if "broken" in metrics:
            attack = "One typo" if "one_typo" in metrics else "The attack"
            axes.text(0.5, 0.5, f"{attack} broke no example.", ha="center")
        return
    shown = metrics.get("edited") or metrics["columns_used"]
    ticks, title = TickLabels([json.dumps(shown, ensure_ascii=False)]), _title(metrics)
    if "one_typo" in metrics:
        title += f": robust accuracy {metrics['one_typo']['robust_accuracy']:.1%} under one typo"
    axes.set_title(title[0].upper() + title[1:])
    if "edited" in metrics:
        _draw_sentences(axes, shown, ticks)
    else:
        _draw_columns(axes, dict(list(shown.items())[:COLUMNS]), ticks)


def _draw_columns(axes: Axes, used: dict[str, dict[str, float]], ticks: TickLabels) -> None:
    places = np.arange(len(used))
    for key, color, label in (
        ("changed", "#c6dbef", "changed"),
        ("needed", "#2171b5", "needed: undoing it alone\nrestores the right class"),
    ):
        axes.barh(places, [own[key] for own in used.values()], 0.7, color=color, label=label)
    axes.set_yticks(places, list(ticks.short(used).values()))
    axes.set(xlim=(0, 1), ylim=(max(len(used), 4) - 0.5, -0.5), xlabel="share of the broken rows")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _draw_sentences(axes: Axes, edited: list[dict[str, str]], ticks: TickLabels) -> None:
    axes.axis("off")
    names = ticks.short(entry[key] for entry in edited for key in ("class", "taken_for"))
    arrows = [f"{names[entry['class']]} \u2192 {names[entry['taken_for']]}" for entry in edited]
    left = 0.02 + 0.006 * max(map(len, arrows))
    for row, (entry, arrow) in enumerate(zip(edited, arrows, strict=True)):
        height, room = 1 - (row + 0.7) / SENTENCES, MOST_LETTERS
        last = axes.text(left, height, f"{arrow}  ", ha="right", color="0.35", in_layout=False)
        for old, new in changes.excerpt(entry["before"], entry["after"]):
            pieces: list[tuple[str, Any]] = [(new, {})]
            if old != new:
                pieces = [
                    (f"({old})", {"color": "0.5"}),
                    (new, {"color": "#cb181d", "weight": "bold"}),
                ]
            for piece, style in pieces:
                if room > 0:  # each piece begins where the last one ends
                    last = axes.annotate(
                        ticks.plain(f"{piece[:room]} "),
                        (1, height),
                        xycoords=(last, "axes fraction"),
                        in_layout=False,
                        **style,
                    )
                room -= len(piece) + 1
