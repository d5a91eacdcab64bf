"""A picture of how a solve went."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

from .._solving.solve import SolveResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_convergence(result: SolveResult, path: str | os.PathLike[str] | None = None) -> Figure:
    """Plot the value and the KKT residuals against closure calls; save the figure to `path`.

    Args:
        result: What `FALOptimizer.solve` returned.
        path: An image file to write, if any.

    Examples:
        >>> import torch
        >>> from minimax_torch import FALOptimizer
        >>> x = torch.ones(2, dtype=torch.float64, requires_grad=True)
        >>> figure = plot_convergence(FALOptimizer([x]).solve(lambda: x.cosh().sum()))
    """
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    calls = [row["evaluations"] for row in result.history]
    left.plot(calls, [row["value"] for row in result.history], marker=".")
    left.set(xlabel="closure calls", title="Value")
    for name in result.kkt:
        # A residual of exactly zero has no place on a log scale, and leaves a gap.
        series = [row[name] or float("nan") for row in result.history]
        if any(value > 0 for value in series):
            right.semilogy(calls, series, marker=".", label=name)
    right.set(xlabel="closure calls", title=f"KKT residuals ({result.status})")
    if right.lines:
        right.legend(fontsize="small")
    if path is not None:
        figure.savefig(path, dpi=110)
    return figure
