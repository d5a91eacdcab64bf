"""The paper's two tables: adaptive, AGP and SciPy to 1e-6; the printed method and ALM to 1e-2."""

from __future__ import annotations

import statistics

import common
import solvers
from quadratics import Quadratic

# Size: the paper's mean initial value, and its mean final value for its own method.
PAPER = {
    (50, 50): (4.30, -0.30),
    (100, 100): (10.34, -1.13),
    (150, 150): (22.16, -1.01),
    (200, 200): (32.52, -1.43),
    (250, 250): (69.19, -1.80),
    (300, 300): (108.76, -2.11),
    (350, 350): (124.88, -2.06),
    (400, 400): (175.78, -2.17),
    (50, 100, 5, 10): (-0.52, -183.09),
    (100, 200, 10, 20): (-0.40, -625.04),
    (150, 300, 15, 30): (-0.45, -895.71),
    (200, 400, 20, 40): (-0.34, -1255.49),
    (250, 500, 25, 50): (-0.45, -1631.83),
}
AGP_BUDGET, SCIPY_SECONDS = 4000, 5.0
# The printed methods run on the first instances of each table's first row only.
PRINTED_BUDGET, PRINTED_INSTANCES = 15_000, 2


def printed(problem: Quadratic, strongly_concave: bool) -> solvers.Outcome:
    settings = {"constants": problem.constants(strongly_concave), "max_evaluations": PRINTED_BUDGET}
    return solvers.ours(problem, method="paper", tol=1e-2, **settings)


SOLVERS = {
    "adaptive": solvers.ours,
    "agp": lambda problem: solvers.agp(problem, AGP_BUDGET),
    "scipy": lambda problem: solvers.nested_scipy(problem, SCIPY_SECONDS),
    "printed": lambda problem: printed(problem, True),
    "alm": lambda problem: printed(problem, False),
}


def measure(size: tuple[int, ...], seed: int, names: list[str]) -> None:
    problem = Quadratic(size, seed)
    for name in names:
        if name in ("printed", "alm") and (size[0] != 50 or seed >= PRINTED_INSTANCES):
            continue
        outcome = SOLVERS[name](problem)
        row = {"size": size, "seed": seed, "solver": name, "calls": outcome.calls}
        row |= {"residual": outcome.residual, "final": problem.max_function(outcome.x)}
        if name == "adaptive":
            row["initial"] = problem.max_function(problem.x0)
        common.record("tables", row)


def cell(rows: list[dict], tol: float) -> str:
    """Write the instances solved, their median calls, and the mean final max-function."""
    solved = [row["calls"] for row in rows if row["residual"] <= tol]
    if solved:
        effort = f"{statistics.median(solved):.0f} calls"
    else:
        effort = f"residual {statistics.median(row['residual'] for row in rows):.0e}"
    final = statistics.mean(row["final"] for row in rows)
    return f"{len(solved)}/{len(rows)}; {effort}; {final:.2f}"


def summarize() -> None:
    rows = common.recorded("tables", ["size", "seed", "solver"])
    for size, (initial, final) in PAPER.items():
        own = {
            n: [r for r in rows if (tuple(r["size"]), r["solver"]) == (size, n)] for n in SOLVERS
        }
        if not all(own[name] for name in ("adaptive", "agp", "scipy")):
            continue
        calls = [row["calls"] for row in own["adaptive"]]
        common.print_row(
            ", ".join(map(str, size)),
            f"{statistics.mean(row['initial'] for row in own['adaptive']):.2f} / {initial:.2f}",
            f"{final:.2f}",
            *(cell(own[name], solvers.TOL) for name in ("adaptive", "agp", "scipy")),
            f"{max(calls) / statistics.median(calls):.1f}",
        )
        for name in ("printed", "alm"):
            if own[name]:
                print(f"  {name}: {cell(own[name], 1e-2)}")


if __name__ == "__main__":
    options = common.arguments(
        __doc__,
        rows={"type": int, "nargs": "*", "default": range(len(PAPER)), "help": "numbered from 0"},
        seeds={"type": int, "nargs": "*", "default": range(10)},
        solvers={"nargs": "*", "default": list(SOLVERS), "choices": SOLVERS},
    )
    for number in options.rows:
        for seed in options.seeds:
            measure(list(PAPER)[number], seed, options.solvers)
    summarize()
