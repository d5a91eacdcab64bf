"""`solve`, and the certificate and the constants on their own."""

from __future__ import annotations

import contextlib
import functools
import math
import sys
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from .. import _checks
from .._problem.closure import Closure
from .._problem.game import Game
from . import resume
from .adaptive.outer import OuterLoop
from .kkt import Duals, Point, Tolerance
from .paper import augmented_lagrangian as paper
from .paper.constants import Constants, completed, estimate
from .problem import Problem, Steps, advance
from .recorder import Callback, Observer, Recorder
from .setup import Setup, opened
from .starts import Ending, Multistart
from .status import Status, Stop


@dataclass(frozen=True)
class SolveResult:
    """The result of `solve`.

    Attributes:
        status: Why it stopped. ``status.advice`` says what to do about it.
        value: f + p - q at the returned point.
        evaluations: The calls of the closure.
        multipliers: Each constraint's multipliers, by name.
        kkt: The six residuals of the paper's Definition 2, at that point and those multipliers.
        adversary: A copy of y's tensors; for a `Perturbation`, of the perturbations.
        history: The evaluations, value and residuals of accepted points along the way.
        starts: The status and the value that each start led to, the given start first.

    Examples:
        >>> import torch
        >>> from minimax_torch import FALOptimizer
        >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
        >>> result = FALOptimizer([x]).solve(lambda: (x - 1).square().sum())
        >>> result.converged, round(result.value, 6)
        (True, 0.0)
    """

    status: Status
    value: float
    evaluations: int
    multipliers: dict[str, Tensor] = field(repr=False)
    kkt: dict[str, float]
    adversary: list[Tensor] = field(repr=False)
    history: list[dict[str, float]] = field(repr=False)
    starts: list[tuple[Status, float]] = field(default_factory=list, repr=False)

    @property
    def converged(self) -> bool:
        """Whether all six measured residuals are within the tolerance."""
        return self.status is Status.CONVERGED


@dataclass(frozen=True)
class Settings:
    """The arguments of `FALOptimizer.solve`, checked."""

    tol: float
    rtol: float
    method: str
    max_evaluations: int
    max_seconds: float | None
    constants: Constants | None
    progress: bool
    callback: Callback | None
    starts: int

    def __post_init__(self) -> None:
        _checks.positive("rtol", self.rtol, or_zero=True)
        _checks.positive("tol", self.tol, or_zero=self.rtol > 0)
        _checks.count("max_evaluations", self.max_evaluations)
        _checks.count("starts", self.starts)
        if self.max_seconds is not None:
            _checks.positive("max_seconds", self.max_seconds)
        if self.method not in ("adaptive", "paper"):
            raise ValueError(f"method must be 'adaptive' or 'paper', got {self.method!r}")
        given = self.constants
        if given is not None and (self.method != "paper" or not isinstance(given, Constants)):
            raise ValueError(
                "constants takes a Constants object, and goes with method='paper' only."
            )
        if self.callback is not None and not callable(self.callback):
            raise TypeError("callback must be a callable that takes a dict of the progress so far.")


def solve(
    game: Game, closure: Closure, settings: Settings, observers: Sequence[Observer]
) -> SolveResult:
    """See `FALOptimizer.solve`."""
    deadline = time.monotonic() + (settings.max_seconds or math.inf)
    with opened(game, closure) as setup, _progress_bar(settings.progress) as bar:
        search, steps, duals = _begin(setup, settings)
        problem = search.problem
        problem.max_evaluations, problem.deadline = settings.max_evaluations, deadline
        recorder = Recorder(setup, problem, bar, observers, settings.callback)
        problem.on_accept = recorder.sample
        paused = False
        try:
            recorder.sample(problem.accepted, *duals)
            paused = advance(steps)
        finally:  # also after Ctrl-C
            endings = list(search.endings)
            if search.solving:
                endings.append(Ending(Status.BUDGET_SPENT, problem.best()))
            status, point = search.best(endings)
            # The multipliers of a problem without a solution are no start for the next call.
            solvable = status not in (Status.INFEASIBLE, Status.UNBOUNDED)
            setup.commit(problem.original(point), with_multipliers=solvable)
        last = recorder.record(point)
        kkt, point = problem.residuals(point), problem.original(point)
        if paused and settings.method == "adaptive":
            resume.pause(setup, search, steps, point)

    if status is Status.BUDGET_SPENT and problem.stopped:
        status = Status.STOPPED
    if status is not Status.CONVERGED:
        message = _explain(status, kkt, setup, point, problem.tolerance.feasibility_x)
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    elif paused and not problem.stopped:
        message = (
            f"solve() converged, but the budget ran out after {len(search.endings)} of "
            f"{settings.starts} starts. Raise max_evaluations or max_seconds, or call it again."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    multipliers = setup.x.by_name(point.multiplier_c) | setup.y.by_name(point.multiplier_d)
    y = [part.clone() for part in setup.y.term.split(point.y)]
    starts = [(ending.status, problem.value(ending.point)) for ending in endings]
    return SolveResult(
        status, last["value"], problem.evaluations, multipliers, kkt, y, recorder.history, starts
    )


def _begin(setup: Setup, settings: Settings) -> tuple[Multistart, Steps[None], list[Duals]]:
    """Evaluate the present point. Return the paused solve if it fits, and else a new one."""
    paused = resume.take(setup)
    problem, *duals = setup.start(project=paused is None)
    tol = max(float(settings.tol), sys.float_info.min)
    if paused and settings.method == "adaptive" and paused.is_for(problem, settings.starts):
        search, old = paused.search, paused.search.problem
        tolerance = Tolerance.at(search.given, tol, settings.rtol)
        if not search.endings or tolerance == old.tolerance:  # else their verdicts are outdated
            old.resume(problem, tolerance)
            return search, paused.steps, duals
    problem.tolerance = Tolerance.at(problem.accepted, tol, settings.rtol)
    method = functools.partial(_run, method=settings.method, constants=settings.constants)
    search = Multistart(problem, method, settings.starts)
    return search, search.run(*duals), duals


def certify(game: Game, closure: Closure) -> dict[str, float]:
    """See `FALOptimizer.certificate`."""
    with opened(game, closure) as setup:
        problem, *_ = setup.start(project=False)
        return problem.residuals(problem.accepted)


def estimate_constants(game: Game, closure: Closure) -> Constants:
    """See `FALOptimizer.estimate_constants`."""
    with opened(game, closure) as setup:
        try:
            return estimate(*setup.start(project=True))
        except Stop as stop:
            raise ValueError(f"The constants cannot be estimated. {stop}") from None
        finally:
            setup.write(*setup.given)


def _run(
    problem: Problem,
    duals_c: Duals,
    duals_d: Duals,
    local: bool,
    *,
    method: str,
    constants: Constants | None,
) -> Steps[None]:
    start = problem.accepted
    if not start.is_finite() and (
        problem.p.switch_to_interior(start.x) | problem.q.switch_to_interior(start.y)
    ):
        x, y = problem.p.interior_point(start.x), problem.q.interior_point(start.y)
        problem.accept((yield from problem.query(x, y, duals_c, duals_d)), duals_c, duals_d)
    if not problem.accepted.is_finite():
        raise Stop(Status.NON_FINITE)
    if method == "adaptive":
        yield from OuterLoop(problem, duals_c, duals_d, local).run()
    else:
        yield from problem.require_repeatable(problem.accepted)
        constants = completed(constants, problem, duals_c, duals_d)
        paper.solve(problem, duals_c, duals_d, constants)


def _progress_bar(wanted: bool) -> contextlib.AbstractContextManager[Any]:
    if not wanted:
        return contextlib.nullcontext()
    from tqdm.auto import tqdm

    return tqdm(desc="solve", unit=" evaluations")


def _explain(status: Status, kkt: dict[str, float], setup: Setup, point: Point, tol: float) -> str:
    message = f"solve() did not converge ({status}). {status.advice}"
    values = setup.x.by_name(point.c) | setup.y.by_name(point.d)
    if status is Status.NON_FINITE:
        names = [f"constraint {name!r}" for name, v in values.items() if not v.isfinite().all()]
        if not math.isfinite(point.f):
            names.append("the loss")
        if names:
            message += f" It is non-finite at the start, in {', '.join(names)}."
        return message
    for constraint in setup.game.constraints:
        missed = float(values[constraint.name].clamp(min=constraint.floor).abs().max())
        if missed > tol:
            message += f" Constraint {constraint.name!r} is violated by {missed:.3g}."
    worst = max(kkt, key=kkt.__getitem__)
    return f"{message} The largest residual is {worst} = {kkt[worst]:.3g}."
