"""Draws the README's figure from the suite's recorded results."""

from __future__ import annotations

import statistics
from pathlib import Path
from typing import Any

import common
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from suite import KEYS, PEERS
from task import TASKS

PICTURE = Path(__file__).parents[1] / "docs" / "suite.png"
METHODS = {"fal": "FALOptimizer", **PEERS}
COLOURS = ["#c2410c", "#1f2937", "#2563eb", "#7c3aed", "#0f766e", "#65a30d"]
SHOWN = 13  # points below a task's best result; anything lower is written at the panel's edge


def panel(axes: Axes, name: str, rows: dict[tuple[Any, ...], list[dict]]) -> None:
    scores = [[row["apgd"] for row in rows.get((method, name), [])] for method in METHODS]
    best = max(max(own) for own in scores if own)
    edge = best - SHOWN
    for height, (own, colour) in enumerate(zip(scores, COLOURS, strict=True)):
        axes.plot(own, [height] * len(own), "|", color=colour, markersize=9)
        if own and (mean := statistics.mean(own)) > edge:
            axes.plot(mean, height, "o", color=colour)
        elif own:
            axes.text(edge, height, f" ← {mean:.0f}", color=colour, va="center", size="small")
    axes.axvline(statistics.mean(scores[0]), color=COLOURS[0], linewidth=0.6, zorder=0)
    cost = statistics.mean(row["pgd10_over_time"] for row in rows["fal", name])
    axes.set_title(f"{name}: PGD-10 takes {cost:.1f} times as long", size="medium")
    axes.set(xlim=(edge, best + 1), ylim=(len(METHODS) - 0.5, -0.5))
    axes.set_yticks(range(len(METHODS)), METHODS.values())
    axes.grid(axis="y", alpha=0.3)


if __name__ == "__main__":
    recorded = common.grouped(common.recorded("suite", KEYS), "method", "task")
    figure = Figure(figsize=(9.6, 4.2), layout="constrained")
    for axes, name in zip(figure.subplots(2, 3, sharey=True).flat, TASKS, strict=True):
        panel(axes, name, recorded)
    figure.supxlabel("test accuracy under APGD, % (dots: means; ticks: seeds)", size="medium")
    figure.savefig(PICTURE, dpi=110)
