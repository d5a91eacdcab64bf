"""Lays out a run's report.png."""

from __future__ import annotations

import io
import json
import math
import textwrap
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure, SubFigure

from . import attacked, pictured, result_panels, summary, training_panels
from .subject import Subject
from .tick_labels import TickLabels

COLUMNS, WIDTH, ROW_HEIGHT = 3, 14, 3.7  # the last two in inches


def draw(metrics: dict[str, Any], subject: Subject, examples: pictured.Pictured | None) -> bytes:
    """Return the picture as PNG data."""
    texts = [metrics, subject.data.classes, subject.trained.label]
    ticks = TickLabels([json.dumps(texts, ensure_ascii=False)])
    trained = training_panels.count(subject)
    heights = {"results": ROW_HEIGHT * (1 + ("by_group" in metrics))}
    if trained:
        heights = {"training": ROW_HEIGHT * math.ceil(trained / COLUMNS)} | heights
    if metrics.get("broken") and subject.config.evaluation.curve:
        heights["attacked"] = 3.0
    if metrics["bounds"]:
        heights["bounds"] = 0.9 + 0.6 * len(metrics["bounds"])
    with matplotlib.rc_context(style(ticks)):
        figure = Figure(figsize=(WIDTH, 0.6 + sum(heights.values())), layout="constrained")
        figure.suptitle(ticks.plain(_title(metrics)))
        # Each part has margins of its own, so that long tick labels narrow no other part.
        grid = figure.add_gridspec(len(heights), height_ratios=list(heights.values()))
        parts = {name: figure.add_subfigure(grid[row]) for row, name in enumerate(heights)}
        if trained:
            rows = math.ceil(trained / COLUMNS)
            panels = [parts["training"].add_subplot(rows, COLUMNS, n + 1) for n in range(trained)]
            training_panels.draw(panels, subject, ticks)
        _results(parts["results"], metrics, examples, ticks)
        if "attacked" in parts:
            axes = parts["attacked"].add_subplot()
            attacked.draw(axes, metrics)
            if "columns_used" in metrics:  # the edited texts' title names their attack
                axes.set_title(f"{axes.get_title()}\n{ticks.plain(summary.main_attack(metrics))}")
        if "bounds" in parts:
            result_panels.verdicts(parts["bounds"].add_subplot(), metrics["bounds"], ticks)
        return as_png(figure)


def style(ticks: TickLabels) -> dict[Any, Any]:
    """Return matplotlib's settings for a picture with these labels."""
    return {"font.family": ticks.fonts, "axes.titlesize": "medium"}


def as_png(figure: Figure) -> bytes:
    """Return the figure as PNG data."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()


def _title(metrics: dict[str, Any]) -> str:
    figures = f"{metrics['clean_accuracy']:.1%} clean"
    if metrics["attacked"]:
        low, high = metrics["interval"]
        figures += f", {metrics['robust_accuracy']:.1%} robust ({low:.1%} to {high:.1%})"
    if "one_typo" in metrics:
        figures += f", {metrics['one_typo']['robust_accuracy']:.1%} under one typo"
    if "certified_accuracy" in metrics:
        figures += f", {metrics['certified_accuracy']:.1%} certified"
    return (
        f"{metrics['model']} on {Path(metrics['data']).name}: {figures} on {metrics['examples']} "
        f"test examples\n{textwrap.fill(summary.main_attack(metrics), 140)}"
    )


def _results(
    part: SubFigure, metrics: dict[str, Any], examples: pictured.Pictured | None, ticks: TickLabels
) -> None:
    if "by_group" in metrics:
        part, groups = part.subfigures(2, squeeze=False).flat
        for axes, rate in zip(groups.subplots(1, COLUMNS), summary.RATES, strict=True):
            result_panels.by_group(axes, metrics, rate, ticks)
    count = 1 + bool(metrics["curve"]) + (examples is not None)
    places = iter(part.subfigures(1, count, squeeze=False).flat)
    if metrics["curve"]:
        result_panels.curve(next(places).add_subplot(), metrics, ticks)
    result_panels.by_class(next(places).add_subplot(), metrics, ticks)
    if examples is not None:
        pictured.draw(next(places), examples, ticks.caption(summary.main_attack(metrics)), ticks)
