"""Draws a run's report.png."""

from __future__ import annotations

import io
import math
import textwrap
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.ticker import MaxNLocator, PercentFormatter
from torch import Tensor

from ..config.schema import Config
from . import summary
from .tick_labels import TickLabels

History = list[dict[str, float]]
MOST_CLASSES, MOST_FEATURES, COLUMNS = 20, 12, 3
VERDICT_COLOURS = {"holds": "C2", "undecided": "C1", "fails": "C3"}
WIDEST = 2  # times a bound, on the axis of the verdicts


@dataclass(frozen=True)
class Pictured:
    """A few test examples, with their labels and the predictions before and under attack."""

    clean: Tensor
    attacked: Tensor
    labels: list[str]
    before: list[str]
    after: list[str]
    features: list[str] | None = None


def draw(
    metrics: dict[str, Any], history: History, config: Config, examples: Pictured | None
) -> bytes:
    """Return the picture as PNG data."""
    classes = [*metrics["by_class"]["pgd"], *(examples.before + examples.after if examples else ())]
    groups, (low, high) = metrics.get("by_group", {}), metrics["interval"]
    title = (
        f"{metrics['model']} on {Path(metrics['data']).name}, {summary.threat_model(metrics)}: "
        f"{metrics['clean_accuracy']:.1%} clean and {metrics['robust_accuracy']:.1%} robust "
        f"({low:.1%} to {high:.1%}) on test data"
    )
    features = examples.features if examples else None
    statements = [entry["statement"] for entry in metrics["bounds"].values()]
    ticks = TickLabels(
        [title, *statements, *classes, *groups, metrics.get("positive", ""), *(features or [])]
    )
    names, bounds = ticks.short(classes), config.constraints.stated() if history else {}
    trained = 2 + max(1, len(bounds)) if history else 0
    test_row = math.ceil(trained / COLUMNS)
    heights = [3.6] * (test_row + 1 + bool(groups))
    if metrics["bounds"]:
        heights.append(0.9 + 0.6 * len(metrics["bounds"]))
    with matplotlib.rc_context({"font.family": ticks.fonts}):
        figure = Figure(figsize=(14, 0.4 + sum(heights)), layout="constrained")
        figure.suptitle(ticks.plain(title))
        grid = figure.add_gridspec(len(heights), COLUMNS, height_ratios=heights)
        if history:
            panels = [figure.add_subplot(grid[divmod(n, COLUMNS)]) for n in range(trained)]
            _training(panels, history, metrics["best_epoch"], bounds)
        _by_eps(figure.add_subplot(grid[test_row, 0]), metrics)
        _by_class(figure.add_subplot(grid[test_row, 1]), metrics, names)
        if examples and examples.clean.ndim == 4:
            _images(figure, grid[test_row, 2], examples, names)
        elif examples:
            _features(figure.add_subplot(grid[test_row, 2]), examples, names, ticks)
        if groups:
            for column, rate in enumerate(summary.RATES):
                _by_group(figure.add_subplot(grid[test_row + 1, column]), metrics, rate, ticks)
        if metrics["bounds"]:
            _verdicts(figure.add_subplot(grid[-1, :]), metrics["bounds"], ticks)
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()


def _curve(axes: Axes, history: History, key: str, shift: float = 0.0, **style: Any) -> list[float]:
    values = [row.get(key, math.nan) + shift for row in history]
    axes.plot(range(1, len(history) + 1), values, marker=".", **style)
    axes.set_xlabel("epoch")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return values


def _training(panels: list[Axes], history: History, best: int, bounds: dict[str, float]) -> None:
    loss, accuracy, *others = panels
    _curve(loss, history, "loss")
    loss.set_title("Training loss under attack")
    for key in ("clean", "robust"):
        _curve(accuracy, history, key, label=key)
    accuracy.axvline(best, color="grey", linestyle=":", label="chosen")
    accuracy.set(title="Validation accuracy", ylim=(0, 1.02))
    accuracy.yaxis.set_major_formatter(PercentFormatter(1))
    accuracy.legend()
    if not bounds:
        passes = _curve(others[0], history, "inner_steps")
        others[0].set(title="Inner passes per step", ylim=(0, 1 + max([1, *passes])))
    for axes, (name, bound) in zip(others, bounds.items(), strict=False):
        levels = [
            {name: row.get(f"value/{name}", math.nan) - row.get(f"shift/{name}", 0)}
            for row in history
        ]
        values = _curve(axes, levels, name, bound, label="on training batches")
        axes.axhline(bound, color="black", linestyle="--", label=f"bound {bound:g}")
        # The first epochs may be far over the bound; it is the end that must be legible.
        top = min(max([1.3 * bound, *(1.05 * v for v in values)]), max(3 * bound, 2 * values[-1]))
        axes.set(title=f"constraints.{name}", ylim=(0, top))
        multiplier = axes.twinx()
        _curve(
            multiplier,
            history,
            f"multiplier/{name}",
            color="C3",
            alpha=0.6,
            label="multiplier (right)",
        )
        multiplier.set_ylim(bottom=0)
        multiplier.tick_params(colors="C3")
        multiplier.legend(
            handles=[*axes.lines, *multiplier.lines], fontsize="small", loc="upper right"
        )


def _verdicts(axes: Axes, bounds: dict[str, dict[str, Any]], ticks: TickLabels) -> None:
    for row, entry in enumerate(bounds.values()):
        colour, bound = VERDICT_COLOURS[entry["verdict"]], entry["bound"]
        low, high = (math.inf if limit is None else limit for limit in entry["interval"])
        axes.plot([min(low / bound, WIDEST), min(high / bound, WIDEST)], [row, row], colour, lw=3)
        if entry["level"] is not None:
            axes.plot(min(entry["level"] / bound, WIDEST), row, "o", color=colour, clip_on=False)
        words = ticks.plain(textwrap.fill(entry["statement"], 170))
        axes.text(0.01, row - 0.15, words, fontsize="small", va="bottom", backgroundcolor="white")
    axes.axvline(1, color="black", linestyle="--")
    axes.set_yticks(range(len(bounds)), [f"{k} <= {v['bound']:g}" for k, v in bounds.items()])
    axes.set(title="Bounds on new data", xlim=(0, WIDEST), ylim=(len(bounds) - 0.7, -0.8))
    axes.set_xlabel("level and limits, as a multiple of the bound")


def _by_eps(axes: Axes, metrics: dict[str, Any]) -> None:
    radii, accuracies, intervals = (
        [point[key] for point in metrics["curve"]] for key in ("eps", "accuracy", "interval")
    )
    marked = [point["eps"] for point in metrics["by_eps"]]
    axes.plot(radii, accuracies, marker="o", markevery=[radii.index(eps) for eps in marked])
    low, high = zip(*intervals, strict=True)
    axes.fill_between(radii, low, high, alpha=0.2, label="95% interval")
    axes.axvline(metrics["eps"], color="grey", linestyle=":")
    axes.set(
        title=f"Robustness curve ({summary.attack_name(metrics)})", xlabel="eps", ylim=(0, 1.02)
    )
    axes.set_xticks(marked, map(summary.radius, marked))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(fontsize="small")


def _by_class(axes: Axes, metrics: dict[str, Any], names: dict[str, str]) -> None:
    table, title = metrics["by_class"], "Test accuracy by class"
    classes = list(table["pgd"])
    if len(classes) > MOST_CLASSES:
        classes = sorted(classes, key=table["pgd"].__getitem__)[:MOST_CLASSES]
        title += " (the worst)"
    labels = summary.column_names(metrics)
    bars = {labels[key]: [column.get(c, 0) for c in classes] for key, column in table.items()}
    _bars(axes, title, [names[name] for name in classes], bars)


def _by_group(axes: Axes, metrics: dict[str, Any], rate: str, ticks: TickLabels) -> None:
    table, title = metrics["by_group"], f"{summary.RATES[rate].capitalize()} by group"
    groups = sorted(table, key=lambda name: -table[name]["examples"])[:MOST_CLASSES]
    if rate != "accuracy":
        title += f" ({ticks.short([metrics['positive']])[metrics['positive']]})"
    bars = {kind: [table[g][kind][rate] or 0 for g in groups] for kind in ("clean", "robust")}
    _bars(axes, title, list(ticks.short(groups).values()), bars)


def _bars(axes: Axes, title: str, names: list[str], bars: dict[str, list[float]]) -> None:
    height = 0.8 / len(bars)
    for offset, (label, shares) in enumerate(bars.items()):
        places = [place - 0.4 + (offset + 0.5) * height for place in range(len(names))]
        axes.barh(places, shares, height, label=label)
    axes.set_yticks(range(len(names)), names, fontsize="small")
    # The legend gets a band of its own above the bars.
    axes.set(title=title, xlim=(0, 1), ylim=(len(names) - 0.5, -0.5 - 0.14 * len(names)))
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(loc="upper center", ncols=len(bars), fontsize="small", frameon=False)


def _images(figure: Figure, place: SubplotSpec, examples: Pictured, names: dict[str, str]) -> None:
    change = examples.attacked - examples.clean
    rows = (
        ("label", 0.5 + change / (2 * change.abs().max() + 1e-12), examples.labels),
        ("clean", examples.clean, examples.before),
        ("attacked", examples.attacked, examples.after),
    )
    # Long names need wider columns, and so fewer examples.
    longest = max(len(names[name]) for _, _, predicted in rows for name in predicted)
    count = min(len(change), max(2, 64 // max(longest, 10)))
    grid = place.subgridspec(3, count)
    for row, (kind, images, predicted) in enumerate(rows):
        for column, image in enumerate(images[:count].clamp(0, 1).permute(0, 2, 3, 1).numpy()):
            axes = figure.add_subplot(grid[row, column], xticks=[], yticks=[])
            axes.imshow(
                image if image.shape[2] == 3 else image.mean(2), cmap="gray", vmin=0, vmax=1
            )
            colour = "black" if predicted[column] == examples.labels[column] else "C3"
            axes.set_title(names[predicted[column]], fontsize="x-small", color=colour, pad=2)
            if column == 0:
                axes.set_ylabel(f"{kind},\n{'prediction' if row else 'change'}", fontsize="small")


def _features(axes: Axes, examples: Pictured, names: dict[str, str], ticks: TickLabels) -> None:
    broken = [n for n, predicted in enumerate(examples.after) if predicted != examples.before[n]]
    shown = broken[0] if broken else 0
    clean, attacked = examples.clean[shown].flatten(), examples.attacked[shown].flatten()
    moved = torch.argsort((attacked - clean).abs(), descending=True, stable=True)[:MOST_FEATURES]
    features = [(examples.features or range(len(clean)))[n] for n in moved.tolist()]
    for values, kind, predicted in (
        (clean, "clean", examples.before),
        (attacked, "attacked", examples.after),
    ):
        axes.plot(
            values[moved].numpy(),
            range(len(moved)),
            "o",
            label=f"{kind}: {names[predicted[shown]]}",
        )
    axes.set_yticks(range(len(moved)), ticks.short(map(str, features)).values(), fontsize="small")
    axes.set(title=f"A test example of class {names[examples.labels[shown]]}", xlim=(-0.05, 1.05))
    axes.set_xlabel("the most moved features, within their range")
    axes.invert_yaxis()
    axes.legend(fontsize="small")
