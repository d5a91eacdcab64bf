"""`solve`, and the certificate and the constants on their own."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from .. import _checks
from .._game.closure import Closure
from .._game.game import Game
from . import certificate
from .adaptive.outer import OuterLoop
from .deterministic import Deterministic, opened
from .paper import augmented_lagrangian as paper
from .paper.constants import Constants, estimate
from .problem import Duals, Point, Problem
from .status import Status, Stop

Observer = Callable[[int, dict[str, float]], None]


@dataclass(frozen=True)
class SolveResult:
    """What `solve` found.

    Attributes:
        status: Why it stopped. ``status.advice`` says what to do about it.
        value: f + p - q at the returned point.
        evaluations: The calls of the closure.
        multipliers: Each constraint's multipliers, by name.
        kkt: The six residuals of the paper's Definition 2, at that point and those multipliers.
        adversary: A copy of y's tensors; for a `Perturbation`, of the perturbations.
        history: The evaluations, value and residuals of accepted points along the way.
    """

    status: Status
    value: float
    evaluations: int
    multipliers: dict[str, Tensor] = field(repr=False)
    kkt: dict[str, float]
    adversary: list[Tensor] = field(repr=False)
    history: list[dict[str, float]] = field(repr=False)

    @property
    def converged(self) -> bool:
        """Whether all six measured residuals are within the tolerance."""
        return self.status is Status.CONVERGED


def solve(
    game: Game,
    closure: Closure,
    tol: float,
    method: str,
    max_evaluations: int,
    constants: Constants | None,
    progress: bool,
    observers: Sequence[Observer],
) -> SolveResult:
    """See `FALOptimizer.solve`."""
    tol = _checks.positive("tol", tol)
    max_evaluations = _checks.count("max_evaluations", max_evaluations)
    if method not in ("adaptive", "paper"):
        raise ValueError(f"method must be 'adaptive' or 'paper', got {method!r}")
    if constants is not None and (method != "paper" or not isinstance(constants, Constants)):
        raise ValueError("constants takes a Constants object, and goes with method='paper' only.")
    with opened(game, closure) as setup, _progress_bar(progress) as bar:
        problem, duals_c, duals_d = setup.start(max_evaluations, project=True)
        recorder = _Recorder(setup, problem, duals_c.floor, bar, observers)
        problem.on_accept = recorder.sample
        recorder.sample(problem.accepted, duals_c, duals_d)
        status = Status.BUDGET_SPENT  # stands if the user interrupts
        try:
            if not problem.accepted.is_finite():
                raise Stop(Status.NON_FINITE)
            problem.require_repeatable(problem.accepted, duals_c, duals_d)
            if method == "adaptive":
                OuterLoop(problem, duals_c, duals_d, tol).run()
            else:
                constants = constants or estimate(problem, duals_c, duals_d)
                paper.solve(problem, duals_c, duals_d, constants, tol)
            status = Status.CONVERGED
        except Stop as stop:
            status = stop.status
        finally:
            # The multipliers of a problem without a solution are no start for the next call.
            point = problem.accepted
            setup.keep(point, status not in (Status.INFEASIBLE, Status.UNBOUNDED))
        last = recorder.record(point)

    kkt = recorder.residuals(point)
    if status is Status.CONVERGED and not certificate.within(kkt, tol):
        status = Status.SCHEDULE_ENDED
    if status is not Status.CONVERGED:
        warnings.warn(_explain(status, kkt, setup, point, tol), RuntimeWarning, stacklevel=3)
    multipliers = setup.x.by_name(point.weight_c) | setup.y.by_name(point.weight_d)
    y = [part.clone() for part in setup.y.term.split(point.y)]
    return SolveResult(
        status, last["value"], problem.evaluations, multipliers, kkt, y, recorder.history
    )


def certify(game: Game, closure: Closure) -> dict[str, float]:
    """See `FALOptimizer.certificate`."""
    with opened(game, closure) as setup:
        problem, duals_c, _ = setup.start(math.inf, project=False)
        return certificate.residuals(problem.accepted, problem.p, problem.q, duals_c.floor)


def estimate_constants(game: Game, closure: Closure) -> Constants:
    """See `FALOptimizer.estimate_constants`."""
    with opened(game, closure) as setup:
        try:
            return estimate(*setup.start(math.inf, project=True))
        except Stop as stop:
            raise ValueError(f"The constants cannot be estimated. {stop}") from None
        finally:
            setup.write(*setup.given)


@dataclass
class _Recorder:
    """Samples accepted points ever more sparsely, so that watching costs next to nothing."""

    setup: Deterministic
    problem: Problem
    floor_c: Tensor
    bar: Any
    observers: Sequence[Observer]
    history: list[dict[str, float]] = field(default_factory=list)
    due: float = 0.0

    def residuals(self, point: Point) -> dict[str, float]:
        return certificate.residuals(point, self.problem.p, self.problem.q, self.floor_c)

    def sample(self, point: Point, duals_c: Duals, duals_d: Duals) -> None:
        if self.problem.evaluations >= self.due:
            self.due = min(1.15 * self.problem.evaluations, self.problem.evaluations + 500)
            self.record(point, (duals_c, duals_d))

    def record(self, point: Point, duals: Sequence[Duals] = ()) -> dict[str, float]:
        problem, kkt = self.problem, self.residuals(point)
        value = point.f + problem.p.value(point.x) - problem.q.value(point.y)
        self.history.append({"evaluations": problem.evaluations, "value": value, **kkt})
        if self.bar is not None:
            self.bar.set_postfix_str(
                f"value {value:.6g}, KKT {max(kkt.values()):.1e}", refresh=False
            )
            self.bar.update(problem.evaluations - self.bar.n)
        for observe in self.observers:
            scalars = {"loss": value, **{f"residual/{k}": v for k, v in kkt.items()}}
            observe(problem.evaluations, scalars | self._constraint_scalars(point, duals))
        return self.history[-1]

    def _constraint_scalars(self, point: Point, duals: Sequence[Duals]) -> dict[str, float]:
        vectors = {
            "violation": (point.c.clamp(min=self.floor_c), point.d.clamp(min=0)),
            "multiplier": (point.weight_c, point.weight_d),
        }
        if duals and any(side.penalty.any() for side in duals):
            vectors["penalty"] = duals[0].penalty, duals[1].penalty
        return {
            f"{kind}/{name}": float(part.abs().max())
            for kind, (c, d) in vectors.items()
            for name, part in (self.setup.x.by_name(c) | self.setup.y.by_name(d)).items()
        }


def _progress_bar(wanted: bool) -> contextlib.AbstractContextManager[Any]:
    if not wanted:
        return contextlib.nullcontext()
    from tqdm.auto import tqdm

    return tqdm(desc="solve", unit=" evaluations")


def _explain(
    status: Status, kkt: dict[str, float], setup: Deterministic, point: Point, tol: float
) -> str:
    message = f"solve() did not converge ({status}). {status.advice}"
    values = setup.x.by_name(point.c) | setup.y.by_name(point.d)
    if status is Status.NON_FINITE:
        names = [f"constraint {name!r}" for name, v in values.items() if not v.isfinite().all()]
        names += [] if math.isfinite(point.f) else ["the loss"]
        return message + (
            f" It is non-finite at the start, in {', '.join(names)}." if names else ""
        )
    for constraint in setup.game.constraints:
        missed = float(values[constraint.name].clamp(min=constraint.floor).abs().max())
        if missed > tol:
            message += f" Constraint {constraint.name!r} is violated by {missed:.3g}."
    worst = max(kkt, key=kkt.__getitem__)
    return f"{message} The largest residual is {worst} = {kkt[worst]:.3g}."
