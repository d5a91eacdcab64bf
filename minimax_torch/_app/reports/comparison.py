"""Several runs' figures on the same examples under one threat model: a table and a picture."""

from __future__ import annotations

import json
import math
import textwrap
from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from torch import Tensor

from ..._evaluation.results import Z_95, Evaluation, fraction, interval
from ..files import write_atomically
from ..text import printable
from . import curve, figure, result_panels, summary
from . import metrics as measures
from .metrics import Metrics
from .subject import Subject
from .tick_labels import TickLabels

FORMAT = 1
THEN = "run the command again"


class Comparison:
    """Takes one run at a time, so that only one model is in memory. The first is the baseline."""

    def __init__(self) -> None:
        self.shared: Metrics = {}
        self.runs: list[Metrics] = []
        self._baseline: Evaluation | None = None

    def add(self, name: str, subject: Subject) -> None:
        """Measure a run on its test split, which holds the same examples for every run."""
        model, threat, settings = subject.model, subject.threat, subject.config.evaluation
        test = subject.data.test.sample(settings.examples)
        result = threat.evaluate(model, test, name, **threat.pgd)
        if self._baseline is None:
            self._baseline = result
            self.shared = {"attacked": True, "examples": len(test), **threat.metrics()}
            self.shared |= {key: threat.pgd.get(key) for key in ("steps", "restarts")}
        gain = result.robust.double() - self._baseline.robust.double()
        run = {
            "run": name,
            "model": subject.config.model.name,
            "trained_against": None if subject.trained.idle else subject.trained.label,
            "clean_accuracy": result.clean_accuracy,
            "clean_interval": list(interval(result.clean)),
            "robust_accuracy": result.robust_accuracy,
            "interval": list(result.interval),
            "difference": fraction(gain),
            "difference_interval": _paired_interval(gain),
            "warnings": list(result.warnings),
        }
        if settings.curve:
            sweep = curve.Sweep.around(model, threat, test, result)
            sweep.measure([*threat.factors, *(curve.FINER[0] if threat.has_curve else ())])
            run |= measures.of_sweep(sweep)
        self.runs.append(run)

    def write(self, folder: Path) -> str:
        """Write comparison.json and comparison.png, and return the table."""
        content = json.dumps({"format": FORMAT, **self.shared, "runs": self.runs}, indent=2) + "\n"
        write_atomically(folder / "comparison.json", content.encode(), THEN)
        write_atomically(folder / "comparison.png", self._picture(), THEN)
        lines = [f"{self._heading()}:", *self._table(), f"Picture: {folder / 'comparison.png'}"]
        return printable("\n".join(lines))

    def _heading(self) -> str:
        return (
            f"{self.shared['examples']} test examples that no run was trained or validated on; "
            f"{summary.main_attack(self.shared)}; with 95% intervals"
        )

    def _table(self) -> list[str]:
        rows = [["run", "trained against", "clean", "robust", "robust, minus the first run's"]]
        for run in self.runs:
            cells = [
                _with_interval(run["clean_accuracy"], run["clean_interval"]),
                _with_interval(run["robust_accuracy"], run["interval"]),
                _with_interval(run["difference"], run["difference_interval"], sign="+"),
            ]
            if run is self.runs[0]:
                cells[-1] = "-"
            rows.append([run["run"], run["trained_against"] or "no attack", *cells])
        return summary.aligned(rows)

    def _picture(self) -> bytes:
        ticks = TickLabels([self._heading(), *(run["run"] for run in self.runs)])
        names = ticks.short(run["run"] for run in self.runs)
        has_curves = "curve" in self.runs[0]
        with matplotlib.rc_context(figure.style(ticks)):
            picture = Figure(figsize=(12, max(4.6, 0.5 * len(self.runs))), layout="constrained")
            picture.suptitle(ticks.plain(textwrap.fill(self._heading(), 125)))
            panels = picture.subplots(1, 1 + has_curves, squeeze=False)[0]
            self._accuracies(panels[0], list(names.values()))
            if has_curves:
                for run in self.runs:
                    # matplotlib leaves a label that begins with an underscore out of the legend.
                    result_panels.draw_points(panels[1], run["curve"], f" {names[run['run']]}")
                panels[1].axvline(self.runs[0]["curve_size"], color="grey", linestyle=":")
                result_panels.label_curve(panels[1], self.shared | self.runs[0], ticks)
            return figure.as_png(picture)

    def _accuracies(self, axes: Axes, names: list[str]) -> None:
        for label, key, offset, colour in (
            ("clean", "clean_interval", -0.12, "grey"),
            ("robust", "interval", 0.12, "black"),
        ):
            rows = [row + offset for row in range(len(names))]
            low, high = zip(*(run[key] for run in self.runs), strict=True)
            axes.hlines(rows, low, high, colour)
            shares = [run[f"{label}_accuracy"] for run in self.runs]
            axes.plot(shares, rows, "o", color=colour, label=label, clip_on=False)
        axes.set_yticks(range(len(names)), names)
        axes.set(title="Test accuracy", xlim=(0, 1), ylim=(len(names) - 0.5, -0.5))
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.legend(fontsize="small")


def _paired_interval(gain: Tensor) -> list[float]:
    """Return the 95% interval of a mean of -1, 0 and 1 (Bonett and Price, 2012).

    It adds one example to each kind of disagreement, so that it has a width even without any.
    """
    count = len(gain) + 2
    won, lost = ((int((gain == sign).sum()) + 1) / count for sign in (1, -1))
    half = Z_95 * math.sqrt((won + lost - (won - lost) ** 2) / count)
    return [max(-1.0, won - lost - half), min(1.0, won - lost + half)]


def _with_interval(share: float, limits: list[float], sign: str = "") -> str:
    low, high = (f"{100 * limit:{sign}.1f}" for limit in limits)
    return f"{share:{sign}.1%} ({low} to {high})"
