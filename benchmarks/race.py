"""Processor time to 1e-6 on section 4.2's problems: `solve` against AGP and SciPy, in one run.

A baseline is stopped once it has lost by more than a factor of three.
"""

from __future__ import annotations

import common
import solvers
from quadratics import Quadratic
from tables import PAPER

LEAD = 3.2
SIZES = [size for size in PAPER if len(size) == 4]


def measure(size: tuple[int, ...], seed: int) -> None:
    """Record each baseline's time over ours, or None if it had not converged by then."""
    problem = Quadratic(size, seed)
    ours = solvers.ours(problem)
    allowed = LEAD * ours.seconds
    baselines = {
        "agp": solvers.agp(problem, round(allowed / solvers.agp_seconds_per_call(problem))),
        "scipy": solvers.nested_scipy(problem, allowed),
    }
    row = {"size": size, "seed": seed, "seconds": ours.seconds, "residual": ours.residual}
    for name, baseline in baselines.items():
        row[name] = baseline.seconds / ours.seconds if baseline.residual <= solvers.TOL else None
    common.record("race", row)


if __name__ == "__main__":
    options = common.arguments(__doc__, seeds={"type": int, "nargs": "*", "default": [0, 1, 2]})
    solvers.ours(Quadratic((5, 5), 0))  # loads the part of torch that loads lazily
    for size in SIZES:
        for seed in options.seeds:
            measure(size, seed)
    recorded = common.recorded("race", ["size", "seed"])
    for size in SIZES:
        rows = [row for row in recorded if row["size"] == [*size]]
        baselines = (
            ", ".join("> 3" if row[name] is None else f"{row[name]:.1f}" for row in rows)
            for name in ("agp", "scipy")
        )
        common.print_row(
            ", ".join(map(str, size)), common.spread(r["seconds"] for r in rows), *baselines
        )
