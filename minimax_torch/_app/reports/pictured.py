"""A few test examples at the very points that the main evaluation found, and their panel."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from torch import Tensor

from ..._evaluation.results import Evaluation
from .subject import Subject
from .tick_labels import TickLabels

MOST_EXAMPLES, MOST_FEATURES = 6, 12


@dataclass(frozen=True)
class Pictured:
    """Test examples, with their labels and the predictions before and under attack."""

    clean: Tensor
    attacked: Tensor
    labels: list[str]
    before: list[str]
    after: list[str]


def chosen(subject: Subject, result: Evaluation) -> Pictured:
    """Choose among the points that the evaluation kept: right when clean, of different classes."""
    inputs, attacked = result.examples
    labels, wrong = result.labels[: len(inputs)], ~result.clean[: len(inputs)]
    seen_before = (labels[:, None] == labels).tril(-1).sum(1)
    rows = (len(inputs) * wrong + seen_before).argsort(stable=True)[:MOST_EXAMPLES]
    device, classes = next(subject.model.parameters()).device, subject.data.classes
    with torch.no_grad():
        predicted = [subject.model(x[rows].to(device)).argmax(1) for x in (inputs, attacked)]
    names = [
        [classes[k] if k < len(classes) else str(k) for k in row.tolist()]
        for row in (labels[rows], *predicted)
    ]
    return Pictured(inputs[rows], attacked[rows], *names)


def draw(part: SubFigure, examples: Pictured, caption: str, ticks: TickLabels) -> None:
    """Draw images, or else one example's features. `caption` names the attack."""
    names = ticks.short([*examples.labels, *examples.before, *examples.after])
    if examples.clean.ndim == 4:
        part.suptitle(f"Test examples\n{caption}", fontsize="medium")
        _images(part, examples, names)
    else:
        _features(part.add_subplot(), examples, names, caption)


def _images(figure: SubFigure, examples: Pictured, names: dict[str, str]) -> None:
    change = examples.attacked - examples.clean
    rows = (
        ("label", 0.5 + change / (2 * change.abs().max() + 1e-12), examples.labels),
        ("clean", examples.clean, examples.before),
        ("attacked", examples.attacked, examples.after),
    )
    # Long names need wider columns, and so fewer examples.
    longest = max(map(len, names.values()))
    count = min(len(change), max(2, 64 // max(longest, 10)))
    grid = figure.add_gridspec(3, count)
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


def _features(axes: Axes, examples: Pictured, names: dict[str, str], caption: str) -> None:
    broken = [n for n, predicted in enumerate(examples.after) if predicted != examples.before[n]]
    shown = broken[0] if broken else 0
    clean, attacked = examples.clean[shown].flatten(), examples.attacked[shown].flatten()
    moved = torch.argsort((attacked - clean).abs(), descending=True, stable=True)[:MOST_FEATURES]
    for values, kind, predicted in (
        (clean, "clean", examples.before),
        (attacked, "attacked", examples.after),
    ):
        label = f"{kind}: {names[predicted[shown]]}"
        axes.plot(values[moved].numpy(), range(len(moved)), "o", label=label)
    axes.set_yticks(range(len(moved)), map(str, moved.tolist()), fontsize="small")
    axes.set_title(f"A test example of class {names[examples.labels[shown]]}\n{caption}")
    axes.set(xlabel="the most moved features", xlim=(-0.05, 1.05))
    axes.invert_yaxis()
    axes.legend(fontsize="small")
