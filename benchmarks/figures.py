"""Draws the README's figure from the suite's recorded results."""

from __future__ import annotations

import statistics
from pathlib import Path
from typing import Any

import common
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from suite import BASELINES, KEYS
from task import TASKS

PICTURE = Path(__file__).parents[1] / "docs" / "suite.png"
OURS, THEIRS = "#c2410c", "#1f2937"
LOWEST, HIGHEST = -10, 4  # a baseline further behind has its figure written at the edge


def panel(axes: Axes, name: str, rows: dict[tuple[Any, ...], list[dict]]) -> None:
    """Draw each baseline's lead. Seeds have their own test images, so like seeds are compared."""
    ours = {row["seed"]: row["apgd"] for row in rows["fal", name]}
    for height, method in enumerate(BASELINES):
        leads = [row["apgd"] - ours[row["seed"]] for row in rows[method, name]]
        axes.plot(leads, [height] * len(leads), "|", color=THEIRS, markersize=9)
        if (mean := statistics.mean(leads)) > LOWEST:
            axes.plot(mean, height, "o", color=THEIRS)
        else:
            axes.text(LOWEST, height, f" ← {mean:.0f}", color=THEIRS, va="center", size="small")
    axes.axvline(0, color=OURS)
    axes.axvspan(0, HIGHEST, color=OURS, alpha=0.07)
    cost = statistics.mean(row["pgd10_over_time"] for row in rows["fal", name])
    title = f"{name}: {statistics.mean(ours.values()):.1f}%, {cost:.1f}x quicker than PGD-10"
    axes.set_title(title, size=9, color=OURS)
    axes.set(xlim=(LOWEST, HIGHEST), ylim=(len(BASELINES) - 0.5, -0.5))
    axes.set_yticks(range(len(BASELINES)), BASELINES.values())
    axes.grid(axis="y", alpha=0.3)


if __name__ == "__main__":
    recorded = common.grouped(common.recorded("suite", KEYS), "method", "task")
    figure = Figure(figsize=(9.6, 4.2), layout="constrained")
    for axes, name in zip(figure.subplots(2, 3, sharex=True, sharey=True).flat, TASKS, strict=True):
        panel(axes, name, recorded)
    figure.supxlabel(
        "A baseline's accuracy under APGD minus FALOptimizer's, in points. In the shaded part it "
        "beats us. Dots are means, ticks are seeds.",
        size="medium",
    )
    figure.savefig(PICTURE, dpi=110)
