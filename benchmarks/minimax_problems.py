"""`solve` with its defaults on minimax problems from the literature, checked against CVXPY.

Each builder returns an optimizer, a closure and the value of an equivalent convex program.
"""

from __future__ import annotations

import functools
import math
import statistics
import warnings
from collections.abc import Callable
from typing import Any

import common
import cvxpy as cp
import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from minimax_torch import FALOptimizer, prox

BUDGET = 20_000
Built = tuple[FALOptimizer, Callable[[], Tensor], float]


def filled(value: float, *shape: int) -> Tensor:
    return torch.full(shape, value, dtype=torch.float64, requires_grad=True)


def game(x: Tensor, p: Any, y: Tensor, q: Any) -> FALOptimizer:
    return FALOptimizer([{"params": [x], "prox": p}], [{"params": [y], "prox": q}])


def least(objective: Any, *constraints: Any) -> float:
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(cp.CLARABEL)


def robust_logistic(rng: np.random.Generator, divergence: str, radius: float) -> Built:
    """Namkoong and Duchi (2016): the adversary reweights 100 examples within a divergence ball."""
    count, features = 100, 10
    inputs = rng.normal(size=(count, features))
    signed = inputs * np.sign(inputs @ rng.normal(size=features) + rng.normal(size=count))[:, None]
    weights, mix, table = filled(0.0, features), filled(1 / count, count), torch.tensor(signed)
    optimizer = game(weights, prox.SquaredL2(0.05), mix, prox.Simplex())
    w, shift, price = cp.Variable(features), cp.Variable(), cp.Variable(nonneg=True)
    losses, ridge = cp.logistic(-signed @ w), 0.025 * cp.sum_squares(w)
    if divergence == "kl":
        optimizer.add_adversary_constraint(lambda: (mix * (count * mix).log()).sum() - radius)
        above, bound = cp.Variable(count), cp.Variable(count)
        cone = cp.ExpCone(above - shift, price * np.ones(count), bound)
        value = least(
            ridge + shift + price * radius, above >= losses, cone, cp.sum(bound) / count <= price
        )
    else:
        optimizer.add_adversary_constraint(lambda: (count * mix - 1).square().mean() - radius)
        value = least(
            ridge + shift + math.sqrt((1 + radius) / count) * cp.norm(cp.pos(losses - shift))
        )
    return optimizer, lambda: mix @ F.softplus(-table @ weights), value


def robust_portfolio(rng: np.random.Generator) -> Built:
    """Goldfarb and Iyengar (2003): 40 assets whose mean returns lie in an ellipsoid."""
    count, factors = 40, rng.normal(0.04, 0.1, (40, 3))
    risks, means = (
        factors @ factors.T + np.diag(rng.uniform(0.01, 0.1, count)),
        rng.uniform(0, 0.2, count),
    )
    errors = 0.4 * np.sqrt(np.diag(risks))
    shares, returns = filled(1 / count, count), torch.tensor(means, requires_grad=True)
    optimizer, (covariance, centre, axes) = (
        game(shares, prox.Simplex(), returns, None),
        map(torch.tensor, (risks, means, errors)),
    )
    optimizer.add_adversary_constraint(lambda: ((returns - centre) / axes).square().sum() - 1)
    z = cp.Variable(count, nonneg=True)
    value = least(
        cp.quad_form(z, risks) - means @ z + cp.norm(cp.multiply(errors, z)), cp.sum(z) == 1
    )
    return optimizer, lambda: shares @ covariance @ shares - returns @ shares, value


def matrix_game(rng: np.random.Generator, entropy: float) -> Built:
    """A 30 by 40 zero-sum game; with entropies, its quantal response equilibrium."""
    payoffs, x, y = rng.normal(size=(30, 40)), filled(1 / 30, 30), filled(1 / 40, 40)
    z, table = cp.Variable(30, nonneg=True), torch.tensor(payoffs)
    optimizer = game(x, prox.Simplex(), y, prox.Simplex())
    if not entropy:
        return optimizer, lambda: x @ table @ y, least(cp.max(z @ payoffs), cp.sum(z) == 1)
    value = least(
        entropy * (cp.log_sum_exp(z @ payoffs / entropy) - cp.sum(cp.entr(z))), cp.sum(z) == 1
    )
    return optimizer, lambda: x @ table @ y + entropy * (x @ x.log() - y @ y.log()), value


def fisher_market(rng: np.random.Generator, utility: str) -> Built:
    """Goktas and Greenwald (2021): prices of 8 goods against what 5 buyers can afford."""
    tastes, budgets = rng.uniform(0.1, 1, (5, 8)), rng.uniform(1, 3, 5)
    tastes /= tastes.sum(1, keepdims=True)
    prices, bundles, z = filled(1.0, 8), filled(0.2, 5, 8), cp.Variable((5, 8), nonneg=True)
    optimizer = game(prices, prox.Box(0, math.inf), bundles, prox.Box(0, math.inf))
    taste, money = torch.tensor(tastes), torch.tensor(budgets)
    optimizer.add_adversary_constraint(lambda: bundles @ prices - money)
    if utility == "linear":
        logs, own = (
            cp.log(cp.sum(cp.multiply(tastes, z), 1)),
            lambda: (taste * bundles).sum(1).log(),
        )
    else:
        logs, own = (
            cp.sum(cp.multiply(tastes, cp.log(z)), 1),
            lambda: (taste * bundles.log()).sum(1),
        )
    # By Eisenberg and Gale's program, and since the prices add up to the money.
    value = budgets.sum() - least(-budgets @ logs, cp.sum(z, 0) <= 1)
    return optimizer, lambda: prices.sum() + money @ own(), value


PROBLEMS: dict[str, Callable[[np.random.Generator], Built]] = {
    **{
        f"logistic, {name} {radius}": functools.partial(
            robust_logistic, divergence=name, radius=radius
        )
        for name in ("chi-square", "kl")
        for radius in (0.05, 0.3)
    },
    "portfolio": robust_portfolio,
    "matrix game": functools.partial(matrix_game, entropy=0.0),
    "matrix game, entropy 0.1": functools.partial(matrix_game, entropy=0.1),
    "market, linear": functools.partial(fisher_market, utility="linear"),
    "market, Cobb-Douglas": functools.partial(fisher_market, utility="Cobb-Douglas"),
}


def measure(name: str, seed: int) -> dict[str, Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        optimizer, closure, value = PROBLEMS[name](np.random.default_rng(seed))
        result = optimizer.solve(closure, max_evaluations=BUDGET)
    row = {"problem": name, "seed": seed, "status": str(result.status), "calls": result.evaluations}
    return row | {
        "error": abs(result.value - value) / max(1, abs(value)),
        "kkt": max(result.kkt.values()),
    }


if __name__ == "__main__":
    options = common.arguments(
        __doc__,
        problems={"nargs": "*", "default": list(PROBLEMS), "choices": PROBLEMS},
        seeds={"type": int, "nargs": "*", "default": range(5)},
    )
    for name in options.problems:
        for seed in options.seeds:
            common.record("minimax_problems", measure(name, seed))
    rows = common.recorded("minimax_problems", ["problem", "seed"])
    for (name,), own in common.grouped(rows, "problem").items():
        converged = sum(row["status"] == "converged" for row in own)
        calls, error = statistics.median(r["calls"] for r in own), max(r["error"] for r in own)
        common.print_row(name, f"{converged}/{len(own)}", f"{calls:.0f}", f"{error:.0e}")
