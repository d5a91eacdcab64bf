"""`solve` with its defaults on the Hock-Schittkowski problems, beside SLSQP and Ipopt.

The problems are S2MPJ's, as optiprofiler ships them. Solved means feasible to 1e-6, and within 1e-5
(relative, beyond 1) of the best value at a feasible point that any of the solvers found.
"""

from __future__ import annotations

import functools
import statistics
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import common
import numpy as np
import scipy.optimize
import torch
from optiprofiler.problem_libs import s2mpj
from torch import Tensor

from minimax_torch import FALOptimizer, prox

BUDGET = 5000
FEASIBLE, OPTIMAL = 1e-6, 1e-5
FOLDER = Path(s2mpj.__file__).parent / "src" / "python_problems"
# Problems 1 to 119, without the collection's rewritings of them as equations or with other data.
NAMES = [f"HS{number}" for number in range(1, 120) if (FOLDER / f"HS{number}.py").exists()]

Outcome = tuple[np.ndarray, int, str]  # the point, the objective's evaluations, and the verdict


class Problem:
    """Minimize `f` within bounds, with `below` <= 0 and `equal` == 0. Each has its Jacobian."""

    def __init__(self, name: str) -> None:
        self.source = p = s2mpj.s2mpj_load(name)
        self.f = p.fun, p.grad
        self.below = self._joined(p.aub, p.bub, p.cub, p.jcub, p.m_nonlinear_ub)
        self.equal = self._joined(p.aeq, p.beq, p.ceq, p.jceq, p.m_nonlinear_eq)

    @staticmethod
    def _joined(a: Any, b: Any, value: Any, slope: Any, count: int) -> tuple[Any, Any] | None:
        if not count:
            return (lambda x: a @ x - b, lambda x: a) if len(b) else None
        return lambda x: np.concatenate((a @ x - b, value(x))), lambda x: np.vstack((a, slope(x)))


class FromNumpy(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, value: Callable, slope: Callable) -> Tensor:
        point = x.detach().numpy().copy()
        ctx.slope = functools.cache(lambda: torch.tensor(slope(point)))
        return torch.tensor(value(point), dtype=x.dtype)

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, None, None]:
        slope = ctx.slope()
        return weights @ slope if weights.ndim else weights * slope, None, None


def ours(problem: Problem) -> Outcome:
    p = problem.source
    x, box = (
        torch.tensor(p.x0, requires_grad=True),
        prox.Box(torch.tensor(p.xl), torch.tensor(p.xu)),
    )
    optimizer = FALOptimizer([{"params": [x], "prox": box}])
    for pair, equality in ((problem.below, False), (problem.equal, True)):
        if pair:
            optimizer.add_constraint(lambda pair=pair: FromNumpy.apply(x, *pair), equality=equality)
    result = optimizer.solve(lambda: FromNumpy.apply(x, *problem.f), max_evaluations=BUDGET)
    return x.detach().numpy(), result.evaluations, str(result.status)


def with_scipy_interface(minimize: Callable, problem: Problem, **settings: Any) -> Outcome:
    p, points = problem.source, set()

    def counted(x: np.ndarray) -> float:
        points.add(x.tobytes())
        return p.fun(x)

    constraints = [
        {"type": kind, "fun": lambda x, f=pair[0]: -f(x), "jac": lambda x, f=pair[1]: -f(x)}
        for kind, pair in (("ineq", problem.below), ("eq", problem.equal))
        if pair
    ]
    bounds = scipy.optimize.Bounds(p.xl, p.xu)
    result = minimize(counted, p.x0, jac=p.grad, bounds=bounds, constraints=constraints, **settings)
    said = "infeasible" if "infeasib" in str(result.message).lower() else "other"
    return result.x, len(points), "converged" if result.success else said


def ipopt(problem: Problem) -> Outcome:
    import cyipopt

    options = {"max_iter": 1000, "print_level": 0, "sb": "yes", "constr_viol_tol": 1e-7}
    options |= {"bound_relax_factor": 0.0, "max_cpu_time": 60.0}
    return with_scipy_interface(cyipopt.minimize_ipopt, problem, options=options)


SOLVERS: dict[str, Callable[[Problem], Outcome]] = {
    "ours": ours,
    "slsqp": lambda problem: with_scipy_interface(
        scipy.optimize.minimize, problem, method="SLSQP", options={"maxiter": 1000, "ftol": 1e-10}
    ),
    "ipopt": ipopt,
}


def measure(name: str, solver: str) -> None:
    problem = Problem(name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        x, evaluations, status = SOLVERS[solver](problem)
    row = {"problem": name, "solver": solver, "status": status, "evaluations": evaluations}
    # As text, since recorded floats are rounded.
    row |= {
        "value": repr(float(problem.source.fun(x))),
        "violation": float(problem.source.maxcv(x)),
    }
    common.record("hock_schittkowski", row)


def summarize() -> None:
    rows = common.recorded("hock_schittkowski", ["problem", "solver"])
    feasible = [row for row in rows if row["violation"] <= FEASIBLE]
    best = {
        name: min(float(row["value"]) for row in own)
        for (name,), own in common.grouped(feasible, "problem").items()
    }
    for (solver,), own in common.grouped(rows, "solver").items():
        missed = [
            row["problem"]
            for row in own
            if row not in feasible
            or not float(row["value"]) - best[row["problem"]]
            <= OPTIMAL * max(1, abs(best[row["problem"]]))
        ]
        common.print_row(
            solver,
            f"{len(own) - len(missed)} of {len(own)}",
            statistics.median(row["evaluations"] for row in own),
            sum(row["status"] == "converged" for row in own),
            ", ".join(row["problem"] for row in own if row["status"] == "infeasible"),
            ", ".join(missed),
        )


if __name__ == "__main__":
    options = common.arguments(
        __doc__,
        problems={"nargs": "*", "default": NAMES},
        solvers={"nargs": "*", "default": ["ours"], "choices": SOLVERS},
    )
    for name in options.problems:
        for solver in options.solvers:
            measure(name, solver)
    summarize()
