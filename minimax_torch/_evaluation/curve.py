"""Robust accuracy at every radius, from each example's smallest adversarial perturbation."""

from __future__ import annotations

import functools
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from .._adversary.norms import NORMS
from .._adversary.perturbation import Perturbation
from .._tensors import per_example
from .attacks.ascent import Ascent, ascend
from .attacks.lists import LISTS, default_attacks
from .constraints import Constraint, DomainConstraints
from .evaluator import Evaluator
from .results import fraction, interval
from .robustness import Data
from .search import Attack, Search
from .tasks import Classification

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PRECISION, MOST_BISECTIONS = 0.005, 30  # a radius is bisected down to this share of itself
STEPS, STEP_SIZE = 4, 1.0  # of the run at each radius that the bisection tries
# A bisection follows one local optimum. So the whole attack then tries a slightly smaller ball.
RETRIES, SMALLER = 3, 0.98
SLACK = 2.5e-7  # keeps rounding from lifting a whole radius over its number
MOST_DRAWN = 500  # steps of a plotted curve: more than a picture can show


@dataclass(frozen=True)
class RobustnessCurve:
    """What `robustness_curve` measured.

    Attributes:
        radii: Each example's smallest breaking radius found: 0 if it is wrong already or
            switched categories suffice, and infinite if none was found up to `eps`. On the CPU.
        eps: The largest radius that was tried. If the attack's eps is a tensor, this is 1, and
            all radii are multiples of that tensor.
        norm: The ball's norm.
        calls: The mean number of times that an example went through the model.
        warnings: The texts of the warnings that were given.

    Examples:
        >>> RobustnessCurve(torch.tensor([0.0, 0.02, 0.08, torch.inf]), 0.1, "linf").accuracy(0.05)
        0.5
    """

    radii: Tensor = field(repr=False)
    eps: float
    norm: str
    calls: float = field(default=0.0, repr=False)
    warnings: tuple[str, ...] = field(default=(), repr=False)

    def accuracy(self, eps: float) -> float:
        """Return the robust accuracy at a radius.

        Args:
            eps: From 0, where only categories switch, to the largest radius that was tried.
        """
        if not 0 <= eps <= self.eps * (1 + 1e-6):
            raise ValueError(
                f"The curve runs from 0 to {self.eps:g}, got {eps!r}. Measure it with a larger eps."
            )
        return fraction(self.radii > eps)

    def plot(
        self, path: str | os.PathLike[str] | None = None, *, axes: Axes | None = None
    ) -> Figure:
        """Plot the robust accuracy against the radius, with its 95% interval.

        Args:
            path: An image file to write, if any.
            axes: Where to draw, such as beside another curve. By default, in a new figure.
        """
        from matplotlib.figure import Figure

        if axes is None:
            axes = Figure(figsize=(5.5, 3.8), layout="constrained").subplots()
        found = self.radii[self.radii < self.eps].sort(descending=True).values
        radii = sorted({0.0, self.eps, *found[:: len(found) // MOST_DRAWN + 1].tolist()})
        percent = [100 * self.accuracy(radius) for radius in radii]
        low, high = 100 * torch.tensor([interval(self.radii > radius) for radius in radii]).T
        (line,) = axes.step(radii, percent, where="post")
        axes.fill_between(radii, low, high, step="post", color=line.get_color(), alpha=0.2, lw=0)
        axes.set(
            xlabel=f"eps ({NORMS[self.norm].label})", ylabel="robust accuracy (%)", ylim=(0, 101)
        )
        axes.margins(x=0)
        figure = axes.figure.figure  # the root, if the axes are in a subfigure
        if path is not None:
            figure.savefig(path, dpi=110)
        return figure


def robustness_curve(
    model: nn.Module,
    data: Data,
    attack: Perturbation,
    *,
    seed: int = 0,
    mask: Tensor | Callable[[Tensor], Tensor] | None = None,
    constraint: Constraint | None = None,
    equality: Constraint | None = None,
    target: int | Sequence[int] | Tensor | None = None,
    samples: int | None = None,
    at: nn.Module | None = None,
    progress: bool = True,
    probabilities: bool | None = None,
    batch_size: int | None = None,
) -> RobustnessCurve:
    """Measure a classifier's robust accuracy at every radius up to ``attack.eps``.

    At ``attack.eps`` itself, the curve equals the figure of `evaluate`.

    Args:
        model: A classifier with one label for each example.
        data: Examples, in any form that `evaluate` takes.
        attack: Gives the threat model, and the largest radius.
        seed: As in `evaluate`.
        mask: As in `evaluate`.
        constraint: As in `evaluate`.
        equality: As in `evaluate`.
        target: As in `evaluate`.
        samples: As in `evaluate`.
        at: As in `evaluate`.
        progress: As in `evaluate`.
        probabilities: As in `evaluate`.
        batch_size: As in `evaluate`.

    Examples:
        >>> data = torch.tensor([[2.0, 0.0], [0.0, 0.1]]), torch.tensor([0, 1])
        >>> curve = robustness_curve(nn.Identity(), data, Perturbation("linf", 0.5))
        >>> curve.radii.round(decimals=2), curve.accuracy(0.01), curve.accuracy(0.1)
        (tensor([   inf, 0.0500]), 1.0, 0.5)
    """
    if not isinstance(attack, Perturbation):
        raise TypeError(
            f"attack must be one Perturbation, got {type(attack).__name__}. For Edits, call "
            "evaluate with several budgets."
        )
    constraints = DomainConstraints(constraint, equality)
    evaluator = Evaluator(
        model,
        attack,
        constraints,
        seed,
        mask,
        target,
        samples,
        at,
        probabilities=probabilities,
        batch_size=batch_size,
    )
    attacks = default_attacks(attack.threat_model)

    def attack_batch(search: Search) -> None:
        if not isinstance(search.task, Classification):
            raise ValueError(
                "robustness_curve needs a classifier with one label for each example. For another "
                "task, call evaluate at several radii."
            )
        search.run(attacks)
        evaluator.columns.add(scales=_smallest_scales(search, attacks), **search.notes)

    messages = evaluator.run(data, attack_batch, progress)
    scales = evaluator.columns["scales"]
    eps = 1.0 if isinstance(attack.eps, Tensor) else attack.eps
    radii = torch.where(scales.isinf(), scales, scales * eps)
    return RobustnessCurve(radii, eps, attack.norm, evaluator.adapter.calls / len(radii), messages)


def _smallest_scales(whole: Search, attacks: list[Attack]) -> Tensor:
    """Return the least share of the radius that breaks each example of an attacked batch."""
    broken, right = whole.verdict() <= 0, whole.clean.score > 0
    scales = torch.where(broken, 1.0 * right, math.inf)
    deltas, threat = whole.delta(whole.rows), whole.settings.threat
    local = LISTS[type(threat)](threat).local

    def attempt(rows: Tensor, scale: Tensor, attacks: list[Attack]) -> Tensor:
        """Attack in smaller balls, keep what succeeds, and say where it did."""
        search = whole.narrowed(rows, scale)
        search.run(attacks)
        won = search.verdict() <= 0
        found = search.delta(search.rows)
        if threat.discrete:  # a whole number breaks at its own size, which bisection only nears
            region = whole.ball(rows).region
            scale = scale.minimum((1 - SLACK) * region.size(region.rounded(found)).flatten())
        scales[rows] = torch.where(won, scale.to(scales.dtype), scales[rows])
        deltas[rows] = torch.where(per_example(won, found), found, deltas[rows])
        return won

    def bisect(rows: Tensor) -> None:
        low = torch.zeros_like(scales)
        for _ in range(MOST_BISECTIONS):
            rows = rows[scales[rows] - low[rows] > PRECISION * scales[rows]]
            if not len(rows):
                return
            middle = (low[rows] + scales[rows]) / 2
            won = attempt(rows, middle, [functools.partial(_resume, start=deltas[rows]), *local])
            low[rows] = torch.where(won, low[rows], middle)

    rows = whole.rows[broken & right]
    if threat.switches and len(rows):
        rows = rows[~attempt(rows, 0 * scales[rows], attacks)]
    bisect(rows)
    for _ in range(RETRIES):
        if len(rows):
            rows = rows[attempt(rows, SMALLER * scales[rows], attacks)]
            bisect(rows)
    return scales


def _resume(search: Search, start: Tensor) -> None:
    ascend(search, [Ascent(search.rows, None, STEPS, start, STEP_SIZE)])
