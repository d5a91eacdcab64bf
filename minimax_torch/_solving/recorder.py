"""Shows a solve's progress to its history, the progress bar, monitors and the user's callback."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from .kkt import Duals, Point
from .problem import Problem
from .setup import Setup

Observer = Callable[[int, dict[str, float]], None]
Callback = Callable[[dict[str, float]], Any]

# The history gets a row whenever the evaluations have grown by this factor, or by this number.
SAMPLING_FACTOR, MAX_SAMPLING_GAP = 1.15, 500


@dataclass
class Recorder:
    """Samples accepted points ever more sparsely, so that watching costs next to nothing."""

    setup: Setup
    problem: Problem
    bar: Any
    observers: Sequence[Observer]
    callback: Callback | None
    history: list[dict[str, float]] = field(default_factory=list)
    due: float = 0.0

    def sample(self, point: Point, duals_c: Duals, duals_d: Duals) -> None:
        """Record an accepted point if one is due. A callback sees all, and may stop the solve."""
        if self.problem.stopped:
            return
        if self.callback is not None:
            self.setup.write(*self.problem.original(point)[:2])
            if self.callback(dict(self.record(point, (duals_c, duals_d)))):
                self.problem.stopped = True
        elif self.problem.evaluations >= self.due:
            calls = self.problem.evaluations
            self.due = min(SAMPLING_FACTOR * calls, calls + MAX_SAMPLING_GAP)
            self.record(point, (duals_c, duals_d))

    def record(self, point: Point, duals: Sequence[Duals] = ()) -> dict[str, float]:
        """Add the point to the history, and return its row."""
        problem, kkt = self.problem, self.problem.residuals(point)
        value = problem.value(point)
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
        floor_c, floor_d = self.problem.floors
        vectors = {
            "violation": (point.c.clamp(min=floor_c), point.d.clamp(min=floor_d)),
            "multiplier": (point.multiplier_c, point.multiplier_d),
        }
        if duals and any(side.penalty.any() for side in duals):
            vectors["penalty"] = duals[0].penalty, duals[1].penalty
        return {
            f"{kind}/{name}": float(part.abs().max())
            for kind, (c, d) in vectors.items()
            for name, part in (self.setup.x.by_name(c) | self.setup.y.by_name(d)).items()
        }
