"""Draws the README's two figures from the recorded results."""

from __future__ import annotations

from pathlib import Path

import common
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from training import KEYS, METHODS

DOCS = Path(__file__).parents[1] / "docs"
FAMILIES = {
    "floor": ("a stated bound", "o", "{}%"),
    "weight": ("a fixed weight", "s", "{}"),
    "trades": ("TRADES", "^", "β={}"),
    "cooper": ("Cooper, bound 13%", "D", "{}"),
}


def accuracy_against_time(axes: Axes) -> None:
    rows = common.recorded("training", KEYS)
    for colour, (method, (label, _)) in enumerate(METHODS.items()):
        own = [row for row in rows if (row["network"], row["method"]) == ("relu", method)]
        budgets = [
            np.array([[100 / row["speedup"], row["apgd"]] for row in group])
            for group in common.grouped(own, "budget").values()
        ]
        means = np.array(sorted(points.mean(0).tolist() for points in budgets))
        style = "x" if method.endswith("ramped") else "o-" if len(means) > 1 else "o"
        axes.plot(*means.T, style, color=f"C{colour}", label=label)
        axes.plot(*np.concatenate(budgets).T, ".", color=f"C{colour}", alpha=0.4)
    axes.set(xlabel="training time, % of PGD-10's", ylabel="APGD test accuracy, %", xlim=(0, 105))
    axes.set_title("Robustness against cost (small dots: seeds)", fontsize="medium")


def robustness_against_error(axes: Axes) -> None:
    rows = common.recorded("bounds", ["run"])
    for colour, (family, (label, marker, note)) in enumerate(FAMILIES.items()):
        own = [row for row in rows if row["run"].startswith(f"{family}_")]
        points = [(row["train_error"], row["pgd"]) for row in own]
        axes.plot(*zip(*points, strict=True), marker, color=f"C{colour}", label=label)
        for row, point in zip(own, points, strict=True):
            text = note.format(row["run"].partition("_")[2])
            style = {"ha": "center", "size": "small", "color": f"C{colour}"}
            axes.annotate(text, point, (0, -13), textcoords="offset points", **style)
    axes.set(xlabel="clean training error, %", ylabel="PGD-40 test accuracy, %")
    axes.set_title("A bound on clean error, beside swept weights", fontsize="medium")
    axes.margins(0.1)


if __name__ == "__main__":
    for name, draw in (("time", accuracy_against_time), ("bounds", robustness_against_error)):
        figure = Figure(figsize=(5.2, 3.6), layout="constrained")
        axes = figure.subplots()
        draw(axes)
        axes.legend(fontsize="small")
        axes.grid(alpha=0.3)
        figure.savefig(DOCS / f"{name}.png", dpi=110)
