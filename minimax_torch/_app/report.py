"""Draws a run's report.png."""

from __future__ import annotations

import io
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from torch import Tensor

from .schema import Config

History = list[dict[str, float]]
MOST_CLASSES = 20


def draw(
    metrics: dict[str, Any], history: History, config: Config, examples: tuple[Tensor, Tensor]
) -> bytes:
    """Return the picture as PNG data."""
    figure = Figure(figsize=(13, 7.2), layout="constrained")
    (loss, accuracy, constraints), (by_eps, by_class, images) = figure.subplots(2, 3)
    figure.suptitle(
        f"Test accuracy: {metrics['clean_accuracy']:.1%} clean, {metrics['robust_accuracy']:.1%} "
        f"robust ({metrics['norm']}, eps {metrics['eps']:.4g})"
    )
    _curves(loss, history, {"loss": "loss"}, "Training loss under attack")
    _curves(accuracy, history, {"clean": "clean", "robust": "robust"}, "Validation accuracy")
    accuracy.axvline(metrics["best_epoch"], color="grey", linestyle=":", label="chosen")
    _constraints(constraints, history, config)

    points = metrics["by_eps"]
    by_eps.plot([p["eps"] for p in points], [p["accuracy"] for p in points], marker="o")
    by_eps.set(title="Test accuracy against eps (PGD)", xlabel="eps")
    _classes(by_class, metrics["by_class"])
    # The class bars leave room above them for their legend.
    for axes, top in ((accuracy, 1.02), (by_eps, 1.02), (by_class, 1.16)):
        axes.set(yticks=[0, 0.2, 0.4, 0.6, 0.8, 1], ylim=(0, top))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    accuracy.legend(loc="lower right")
    _examples(images, *examples)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()


def _curves(
    axes: Axes, history: History, labels: dict[str, str], title: str, scale: float = 1.0
) -> None:
    for key, label in labels.items():
        values = [row.get(key, float("nan")) / scale for row in history]
        axes.plot(range(1, len(history) + 1), values, marker=".", label=label)
    axes.set(title=title, xlabel="epoch")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _constraints(axes: Axes, history: History, config: Config) -> None:
    bounds = config.constraints.stated()
    if not bounds:
        _curves(
            axes, history, {"inner_steps": "inner steps"}, "Inner steps (no constraints are set)"
        )
        axes.set_ylim(bottom=0)
        return
    for name, bound in bounds.items():
        shifted = [{name: row.get(f"value/{name}", float("nan")) + bound} for row in history]
        _curves(
            axes, shifted, {name: f"{name} / {bound:g}"}, "Constraints against their bounds", bound
        )
    axes.axhline(1, color="black", linestyle="--", label="bound")
    # The first epochs may be far over the bound; it is the end that must be legible.
    ends = [1 + history[-1].get(f"value/{name}", 0) / b for name, b in bounds.items() if history]
    axes.set_ylim(0, min(2 * max([1.5, *ends]), max(1.3, axes.get_ylim()[1])))
    axes.legend()


def _classes(axes: Axes, table: dict[str, dict[str, float]]) -> None:
    names = list(table["pgd"])
    title = "Test accuracy by class"
    if len(names) > MOST_CLASSES:
        names = sorted(names, key=table["pgd"].__getitem__)[:MOST_CLASSES]
        title += " (the worst)"
    width = 0.8 / len(table)
    for offset, (attack, column) in enumerate(table.items()):
        places = [place - 0.4 + (offset + 0.5) * width for place in range(len(names))]
        axes.bar(places, [column.get(name, 0) for name in names], width, label=attack)
    labels = [name[:14].replace("$", r"\$") for name in names]
    axes.set_xticks(range(len(names)), labels, rotation=60 if max(map(len, labels)) > 2 else 0)
    axes.set_title(title)
    axes.legend(loc="upper center", ncols=len(table), columnspacing=1)


def _examples(axes: Axes, clean: Tensor, attacked: Tensor) -> None:
    if clean.ndim != 4:
        axes.plot(clean[0], label="clean")
        axes.plot(attacked[0], label="attacked")
        axes.set(title="One example", xlabel="feature")
        axes.legend()
        return
    change = attacked - clean
    rows = torch.stack((clean, attacked, 0.5 + change / (2 * change.abs().max() + 1e-12)))[:, :6]
    rows = torch.nn.functional.pad(rows, (1, 1, 1, 1), value=1.0)
    grid = rows.permute(0, 3, 1, 4, 2).flatten(0, 1).flatten(1, 2).clamp(0, 1)
    axes.imshow(grid if grid.shape[2] == 3 else grid.mean(2), cmap="gray", vmin=0, vmax=1)
    height = rows.shape[3]
    axes.set_yticks([height * (row + 0.5) for row in range(3)], ["clean", "attacked", "change"])
    axes.set(title="Test examples", xticks=[])
