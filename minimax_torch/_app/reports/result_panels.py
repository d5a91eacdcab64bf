"""The report's panels about the test examples."""

from __future__ import annotations

import math
import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from ..threats import radius
from . import summary
from .tick_labels import TickLabels

Metrics = dict[str, Any]
MOST_BARS = 20
VERDICT_COLOURS = {"holds": "C2", "undecided": "C1", "fails": "C3"}
WIDEST = 2  # times a bound, on the axis of the verdicts


def curve(axes: Axes, metrics: Metrics, ticks: TickLabels) -> None:
    """Draw accuracy against the attack's size, with the proofs below it."""
    draw_points(axes, metrics["curve"], "attacked, with its 95% interval")
    if metrics.get("certified_curve"):
        attacked, certified = (
            (
                [point["eps"] for point in metrics[key]],
                [point["accuracy"] for point in metrics[key]],
            )
            for key in ("curve", "certified_curve")
        )
        axes.plot(*certified, "C2", marker=".", label="certified")
        lower = np.interp(attacked[0], *certified).clip(max=attacked[1])
        band = "the true accuracy lies between"
        axes.fill_between(*attacked, lower, color="C2", alpha=0.25, lw=0, label=band)
    if metrics["attacked"]:
        size, label = metrics["curve_size"], f"{summary.attack_name(metrics)}, all examples"
        axes.axvline(size, color="grey", linestyle=":")
        axes.plot(size, metrics["robust_accuracy"], "k*", label=label)
    for (key, words), style in zip(summary.LOSSES.items(), (":", "--"), strict=True):
        if size := metrics.get("radii", {}).get(key):
            axes.axvline(size, color="grey", linestyle=style, label=f"loses {words} at {size:.2g}")
    label_curve(axes, metrics, ticks)


def draw_points(axes: Axes, points: list[Metrics], label: str) -> None:
    """Draw one curve, with its interval."""
    sizes, accuracies, intervals = (
        [point[key] for point in points] for key in ("eps", "accuracy", "interval")
    )
    (line,) = axes.plot(sizes, accuracies, marker=".", label=label)
    low, high = zip(*intervals, strict=True)
    axes.fill_between(sizes, low, high, color=line.get_color(), alpha=0.15, lw=0)


def label_curve(axes: Axes, metrics: Metrics, ticks: TickLabels) -> None:
    """Give the axes of one or more curves their title, ticks and legend."""
    marked = [point["eps"] for point in metrics["by_eps"]]
    title = f"Robustness curve, on {metrics['curve_examples']} examples"
    axes.set_title(f"{title}\n{ticks.caption(summary.curve_attack(metrics))}")
    axes.set(xlabel=ticks.caption(metrics["curve_axis"]), ylim=(0, 1.02))
    axes.set_xticks(marked, map(radius, marked))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(fontsize="small")


def by_class(axes: Axes, metrics: Metrics, ticks: TickLabels) -> None:
    """Draw each class's accuracies; of many classes, the worst."""
    table, title = metrics["by_class"], "Test accuracy by class"
    classes = list(table["pgd"])
    if len(classes) > MOST_BARS:
        classes = sorted(classes, key=table["pgd"].__getitem__)[:MOST_BARS]
        title += " (the worst)"
    columns = summary.column_names(metrics)
    bars = {label: [table[key].get(c, 0) for c in classes] for key, label in columns.items()}
    _bars(axes, list(ticks.short(classes).values()), bars)
    axes.set_title(f"{title}\n{ticks.caption(summary.main_attack(metrics))}")


def by_group(axes: Axes, metrics: Metrics, rate: str, ticks: TickLabels) -> None:
    """Draw one rate of each group; of many groups, the largest."""
    table, title = metrics["by_group"], f"{summary.RATES[rate].capitalize()} by group"
    groups = sorted(table, key=lambda name: -table[name]["examples"])[:MOST_BARS]
    if rate != "accuracy":
        title += f" ({ticks.short([metrics['positive']])[metrics['positive']]})"
    bars = {kind: [table[g][kind][rate] or 0 for g in groups] for kind in summary.kinds(metrics)}
    _bars(axes, list(ticks.short(groups).values()), bars)
    axes.set_title(f"{title}\n{ticks.caption(summary.main_attack(metrics))}")


def _bars(axes: Axes, names: list[str], bars: dict[str, list[float]]) -> None:
    height = 0.8 / len(bars)
    for offset, (label, shares) in enumerate(bars.items()):
        places = [place - 0.4 + (offset + 0.5) * height for place in range(len(names))]
        axes.barh(places, shares, height, label=label)
    axes.set_yticks(range(len(names)), names, fontsize="small")
    # The legend gets a band of its own above the bars.
    axes.set(xlim=(0, 1), ylim=(len(names) - 0.5, -0.5 - 0.14 * len(names)))
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(loc="upper center", ncols=len(bars), fontsize="small", frameon=False)


def verdicts(axes: Axes, bounds: dict[str, Metrics], ticks: TickLabels) -> None:
    """Draw each bound's level and limits, under its statement."""
    for row, entry in enumerate(bounds.values()):
        colour, bound = VERDICT_COLOURS[entry["verdict"]], entry["bound"]
        low, high = (math.inf if limit is None else limit for limit in entry["interval"])
        axes.plot([min(low / bound, WIDEST), min(high / bound, WIDEST)], [row, row], colour, lw=3)
        if entry["level"] is not None:
            axes.plot(min(entry["level"] / bound, WIDEST), row, "o", color=colour, clip_on=False)
        words = ticks.plain(textwrap.fill(entry["statement"], 160))
        axes.text(0.01, row - 0.15, words, fontsize="small", va="bottom", backgroundcolor="white")
    axes.axvline(1, color="black", linestyle="--")
    axes.set_yticks(range(len(bounds)), [f"{k} <= {v['bound']:g}" for k, v in bounds.items()])
    axes.set(title="Bounds on new data", xlim=(0, WIDEST), ylim=(len(bounds) - 0.7, -0.8))
    axes.set_xlabel("level and limits, as a multiple of the bound")
