"""Draws the picture of docs/benchmarks.md from the suite's recorded results."""

from __future__ import annotations

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from suite import METHODS, means
from task import TASKS

PICTURE = Path(__file__).parents[1] / "docs" / "suite.png"
OURS, PGD, SINGLE_STEP = "#c2410c", "#1f2937", "#2563eb"
STYLES = {
    "recipe": (OURS, "o"),
    "quick": (OURS, "D"),
    "pgd10": (PGD, "s"),
    "pgd10_recipe": (PGD, "P"),
    "n_fgsm": (SINGLE_STEP, "^"),
    "fast_fgsm": (SINGLE_STEP, "v"),
    "warm_half": (SINGLE_STEP, "<"),
    "warm_full": (SINGLE_STEP, ">"),
    "warm_recipe": (SINGLE_STEP, "X"),
}
SHOWN = 20  # points below the best; a method further behind is named in the corner


def panel(axes: Axes, name: str, found: dict[tuple[str, str], dict[str, float]]) -> None:
    """Draw robust against clean accuracy."""
    rows = {key: found[key, name] for key in STYLES if (key, name) in found}
    lowest = max(row["robust"] for row in rows.values()) - SHOWN
    behind = []
    for key, row in rows.items():
        (color, marker), label = STYLES[key], METHODS[key].label
        if row["robust"] > lowest:
            axes.plot(row["clean"], row["robust"], marker, color=color, label=label, alpha=0.85)
        else:
            behind.append(f"{label}: {row['robust']:.0f}%")
    corner = {"transform": axes.transAxes, "ha": "right", "size": 7, "color": SINGLE_STEP}
    axes.text(0.98, 0.03, "\n".join(behind), **corner)
    quicker = (rows[key]["times_quicker"] for key in ("recipe", "quick"))
    axes.set_title("{}: {:.1f} and {:.0f} times quicker than PGD-10".format(name, *quicker), size=9)
    axes.margins(0.15)
    axes.grid(alpha=0.3)


if __name__ == "__main__":
    figure, found = Figure(figsize=(10.5, 5), layout="constrained"), means()
    legend = {}
    for axes, name in zip(figure.subplots(2, 3).flat, TASKS, strict=True):
        panel(axes, name, found)
        legend |= {line.get_label(): line for line in axes.lines}
    figure.legend(legend.values(), legend, loc="outside upper center", ncols=4, frameon=False)
    figure.supxlabel("Clean accuracy, %", size="medium")
    figure.supylabel("Robust accuracy, %", size="medium")
    figure.savefig(PICTURE, dpi=110)
