"""The report's panels about the course of training."""

from __future__ import annotations

import math
import textwrap
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ..runs import statement
from .subject import Subject
from .tick_labels import TickLabels

History = list[dict[str, Any]]


def count(subject: Subject) -> int:
    """Return the number of panels."""
    return 2 + max(1, len(subject.config.constraints.stated())) if subject.history else 0


def draw(panels: list[Axes], subject: Subject, ticks: TickLabels) -> None:
    """Draw the loss, the validation, and each constraint or else the attack's passes."""
    (loss, validation, *others), history = panels, subject.history
    trained, bounds = subject.trained, subject.config.constraints.stated()
    caption = ticks.caption("no attack" if trained.idle else f"training's attack, {trained.label}")
    _curve(loss, history, "loss")
    loss.set_title(f"Training loss\n{caption}")
    _validation(validation, subject, ticks)
    if not bounds:
        passes = _curve(others[0], history, "inner_steps")
        others[0].set(title="Inner passes per step", ylim=(0, 1 + max([1, *passes])))
    on_model = statement.model_bounds(
        subject.config, subject.data, subject.model, subject.reference
    )
    for axes, (name, bound) in zip(others, bounds.items(), strict=False):
        is_clean = name in on_model and on_model[name].goal is None
        _constraint(axes, history, name, bound)
        axes.set_title(f"constraints.{name}\n{'on clean inputs' if is_clean else caption}")


def _curve(axes: Axes, history: History, key: str, shift: float = 0.0, **style: Any) -> list[float]:
    values = [row.get(key, math.nan) + shift for row in history]
    axes.plot(range(1, len(history) + 1), values, marker=".", **style)
    axes.set_xlabel("epoch")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return values


def _validation(axes: Axes, subject: Subject, ticks: TickLabels) -> None:
    history = subject.history
    _curve(axes, history, "clean", label="clean")
    # A resume may change the attack, so each one has a line of its own.
    for attack in dict.fromkeys(row["attack"] for row in history if row["attack"]):
        own = [row if row["attack"] == attack else {} for row in history]
        _curve(axes, own, "robust", label=ticks.plain(textwrap.fill(f"robust: {attack}", 50)))
    axes.axvline(subject.best_epoch or 0, color="grey", linestyle=":", label="chosen")
    axes.set(title="Validation accuracy", ylim=(0, 1.02))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(fontsize="small")


def _constraint(axes: Axes, history: History, name: str, bound: float) -> None:
    levels = [
        {name: row.get(f"value/{name}", math.nan) - row.get(f"shift/{name}", 0)} for row in history
    ]
    values = _curve(axes, levels, name, bound, label="on training batches")
    axes.axhline(bound, color="black", linestyle="--", label=f"bound {bound:g}")
    # The first epochs may be far over the bound; it is the end that must be legible.
    top = min(max([1.3 * bound, *(1.05 * v for v in values)]), max(3 * bound, 2 * values[-1]))
    axes.set_ylim(0, top)
    right = axes.twinx()
    _curve(right, history, f"multiplier/{name}", color="C3", alpha=0.6, label="multiplier (right)")
    right.set_ylim(bottom=0)
    right.tick_params(colors="C3")
    right.legend(handles=[*axes.lines, *right.lines], fontsize="small", loc="upper right")
