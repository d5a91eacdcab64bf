"""`solve` on network interdiction, grid attacks and a Wasserstein game, beside a nested solve.

The nested baseline runs SciPy's SLSQP on x. Each of its calls solves y's problem with CVXPY, which
compiles it once, and takes x's gradient from the dual solution. Both start at x = 0, and CVXPY
values both answers. IEEE_GRIDS may name a JSON file of test grids; see docs/solve.md for its keys.
"""

from __future__ import annotations

import functools
import json
import math
import os
import statistics
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import common
import cvxpy as cp
import numpy as np
import scipy.optimize
import scipy.special
import torch
import torch.nn.functional as F
from torch import Tensor

from minimax_torch import FALOptimizer, prox

MAX_EVALUATIONS, MAX_SECONDS = 20_000, 20.0
SHEDDING_PRICE = 1000.0  # dollars per MWh


def zeros(size: int) -> Tensor:
    return torch.zeros(size, dtype=torch.float64, requires_grad=True)


def boxed(variable: Tensor, high: Any) -> dict[str, Any]:
    return {"params": [variable], "prox": prox.Box(0, torch.as_tensor(high, dtype=torch.float64))}


def incidence(edges: list[tuple[int, int]], nodes: int) -> np.ndarray:
    return np.column_stack([np.eye(1, nodes, a)[0] - np.eye(1, nodes, b)[0] for a, b in edges])


def random_edges(nodes: int, rng: np.random.Generator) -> list[tuple[int, int]]:
    """Return a chain, and two shortcuts of up to eight nodes from each node."""
    skips = [(a, a + k) for a in range(nodes) for k in (1, *(2 + rng.permutation(7)[:2]))]
    return [(a, int(b)) for a, b in skips if b < nodes]


class Attack:
    """x takes up to `most` of each capacity, within a budget. The value is minus y's least cost."""

    def __init__(self, most: np.ndarray, budget: float, *groups: dict[str, Any]) -> None:
        self.x, self.most, self.budget = zeros(len(most)), most, budget
        self.optimizer = FALOptimizer([boxed(self.x, most)], list(groups))
        self.optimizer.add_constraint(lambda: self.x.sum() - budget)
        # The baseline works in shares of the budget, since SLSQP needs a problem of unit size.
        self.unit, self.removed = budget, cp.Parameter(len(most))
        self.limits = {
            "bounds": scipy.optimize.Bounds(0, most / budget),
            "constraints": scipy.optimize.LinearConstraint(np.ones(len(most)), ub=1),
        }
        self.follower: cp.Problem
        self.capacities: list[cp.Constraint]

    def max_function(self, shares: np.ndarray) -> tuple[float, np.ndarray]:
        self.removed.value = np.clip(shares, 0, self.most / self.unit)
        cost = self.follower.solve(cp.CLARABEL)
        return -cost, -sum(limit.dual_value for limit in self.capacities)


class Interdiction(Attack):
    """Capacity is removed from a road network, in vehicles per hour."""

    def __init__(self, rng: np.random.Generator, nodes: int) -> None:
        demand, leaving = 3000.0, incidence(random_edges(nodes, rng), nodes)
        trips = np.eye(nodes)[0] - np.eye(nodes)[-1]
        capacity = rng.uniform(1000, 3000, leaving.shape[1])
        # The last edge is a slow detour without a capacity.
        leaving, minutes = np.c_[leaving, trips], np.append(rng.uniform(2, 8, len(capacity)), 120)
        y = zeros(len(minutes))
        super().__init__(capacity, 2500.0, boxed(y, math.inf))
        a, b, room, t = map(torch.tensor, (leaving, demand * trips, capacity, minutes))
        self.optimizer.add_adversary_constraint(lambda: a @ y - b, equality=True)
        self.optimizer.add_adversary_constraint(lambda: y[:-1] + self.x - room)
        self.closure = lambda: -(t * (1 + y / demand)) @ y / demand

        flow, share = cp.Variable(len(minutes), nonneg=True), self.unit / demand
        self.capacities = [flow[:-1] + self.removed <= capacity / self.unit]
        cost = share * minutes @ (flow + share * cp.square(flow))
        rules = [share * leaving @ flow == trips, *self.capacities]
        self.follower = cp.Problem(cp.Minimize(cost), rules)


def random_grid(buses: int, rng: np.random.Generator) -> dict[str, Any]:
    tails, heads = zip(*random_edges(buses, rng), strict=True)
    plants = buses // 5
    return {
        "base_mva": 100.0,
        "slack_bus": 0,
        "load_mw": rng.uniform(5, 35, buses),
        "branch_from": tails,
        "branch_to": heads,
        "reactance_per_unit": 10 ** rng.uniform(-1.7, -0.3, len(tails)),
        "generator_bus": rng.permutation(buses)[:plants],
        "generator_max_mw": rng.uniform(150, 250, plants),
        "cost_per_mw": rng.uniform(20, 40, plants),
        "cost_per_mw_squared": rng.uniform(0.01, 0.1, plants),
    }


class GridAttack(Attack):
    """Lines lose rating, and a DC power flow in MW and radians redispatches or sheds load."""

    def __init__(self, rng: np.random.Generator, buses: int, ieee: bool) -> None:
        if ieee:
            source = json.loads(Path(os.environ["IEEE_GRIDS"]).read_text())[str(buses)]
        else:
            source = random_grid(buses, rng)
        grid = {key: np.array(value) for key, value in source.items()}
        load, most = grid["load_mw"] * rng.uniform(0.9, 1.1, buses), grid["generator_max_mw"]
        linear, square = grid["cost_per_mw"], grid["cost_per_mw_squared"]
        leaving = incidence(list(zip(grid["branch_from"], grid["branch_to"], strict=True)), buses)
        susceptance = grid["base_mva"] / grid["reactance_per_unit"]
        by_angle = susceptance[:, None] * np.delete(leaving, grid["slack_bus"], 0).T
        sites = np.eye(buses)[:, grid["generator_bus"]]
        rating = load.sum() / math.sqrt(buses)  # most IEEE grids state no ratings

        output, shed, angles = zeros(len(most)), zeros(buses), zeros(buses - 1)
        groups = boxed(output, most), boxed(shed, load), {"params": [angles]}
        super().__init__(np.full(len(by_angle), 0.9 * rating), rating, *groups)
        a, b, s, d, c1, c2 = map(torch.tensor, (leaving, by_angle, sites, load, linear, square))
        follower, both_ways = self.optimizer.add_adversary_constraint, torch.stack((b, -b))
        follower(lambda: d + a @ (b @ angles) - s @ output - shed, equality=True)
        follower(lambda: both_ways @ angles + self.x - rating)
        self.closure = lambda: -(c1 + c2 * output) @ output - SHEDDING_PRICE * shed.sum()

        made, lost = cp.Variable(len(most), nonneg=True), cp.Variable(buses, nonneg=True)
        flows = by_angle @ cp.Variable(buses - 1)
        self.capacities = [sign * flows / rating + self.removed <= 1 for sign in (1, -1)]
        cost = linear @ made + square @ cp.square(made) + SHEDDING_PRICE * cp.sum(lost)
        rules = [load + leaving @ flows == sites @ made + lost, made <= most, lost <= load]
        self.follower = cp.Problem(cp.Minimize(cost), rules + self.capacities)


class Wasserstein:
    """Logistic regression against a transport plan that moves examples by 21 fixed shifts."""

    def __init__(self, rng: np.random.Generator, count: int) -> None:
        features, radius, self.ridge = 5, 0.3, 1e-2
        inputs = rng.normal(size=(count, features))
        labels = np.sign(inputs @ rng.normal(size=features) + rng.normal(size=count))
        axes = radius * np.eye(features)
        shifts = np.vstack([np.zeros(features), *(k * axes for k in (1, -1, 3, -3))])
        self.signed = labels[:, None, None] * (inputs[:, None] + shifts)
        distances = np.square(shifts).sum(1)

        self.x, self.unit, self.limits = zeros(features), 1.0, {}
        y = torch.eye(len(shifts), dtype=torch.float64)[[0] * count].requires_grad_()
        self.optimizer = FALOptimizer(
            [{"params": [self.x], "prox": prox.SquaredL2(self.ridge)}],
            [{"params": [y], "prox": prox.Simplex(dim=1)}],
        )
        signed, costs = torch.tensor(self.signed), torch.tensor(distances)
        self.optimizer.add_adversary_constraint(lambda: (y @ costs).mean() - radius**2)
        self.closure = lambda: (y * F.softplus(-signed @ self.x)).sum() / count

        self.plan, self.losses = cp.Variable(y.shape, nonneg=True), cp.Parameter(y.shape)
        rules = [cp.sum(self.plan, 1) == 1, cp.mean(self.plan @ distances) <= radius**2]
        gain = cp.sum(cp.multiply(self.losses, self.plan)) / count
        self.follower = cp.Problem(cp.Maximize(gain), rules)

    def max_function(self, weights: np.ndarray) -> tuple[float, np.ndarray]:
        margins = self.signed @ weights
        self.losses.value = np.logaddexp(0, -margins)
        value = self.follower.solve(cp.CLARABEL) + self.ridge / 2 * weights @ weights
        slopes = self.plan.value * scipy.special.expit(-margins) / len(margins)
        return value, self.ridge * weights - np.einsum("ij,ijk->k", slopes, self.signed)


Game = Interdiction | GridAttack | Wasserstein
PROBLEMS: dict[str, Callable[[np.random.Generator], Game]] = {
    **{f"roads-{n}": functools.partial(Interdiction, nodes=n) for n in (10, 40)},
    "grid-20": functools.partial(GridAttack, buses=20, ieee=False),
    **{f"ieee-{n}": functools.partial(GridAttack, buses=n, ieee=True) for n in (14, 30, 57)},
    **{f"wasserstein-{n}": functools.partial(Wasserstein, count=n) for n in (50, 200)},
}


def ours(game: Game, starts: int) -> tuple[np.ndarray, int, bool]:
    result = game.optimizer.solve(
        game.closure, max_evaluations=MAX_EVALUATIONS, max_seconds=MAX_SECONDS, starts=starts
    )
    return game.x.detach().numpy() / game.unit, result.evaluations, result.converged


def nested(game: Game) -> tuple[np.ndarray, int, bool]:
    start = np.zeros(len(game.x))
    size = abs(game.max_function(start)[0])

    def scaled(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = game.max_function(x)
        return value / size, gradient / size

    options = {"ftol": 1e-8, "maxiter": 200}
    result = scipy.optimize.minimize(
        scaled, start, jac=True, method="SLSQP", options=options, **game.limits
    )
    return result.x, result.nfev + 1, bool(result.success)


SOLVERS: dict[str, Callable[[Game], tuple[np.ndarray, int, bool]]] = {
    "solve": functools.partial(ours, starts=1),
    "solve, 8 starts": functools.partial(ours, starts=8),
    "nested": nested,
}


def measure(name: str, seed: int, solver: str) -> dict[str, Any]:
    game = PROBLEMS[name](np.random.default_rng(seed))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        start = time.process_time()
        x, calls, converged = SOLVERS[solver](game)
        seconds = time.process_time() - start
        initial, final = (float(game.max_function(point)[0]) for point in (0 * x, x))
    row = {"problem": name, "seed": seed, "solver": solver, "converged": converged}
    return row | {"calls": calls, "seconds": seconds, "gain": (initial - final) / abs(initial)}


def summarize() -> None:
    """Print the table. The gain is the fall of the max-function, over its size at x = 0."""
    common.print_row("Problem", "Solver", "Converged", "Calls", "Seconds", "Gain")
    common.print_row(*["---"] * 6)
    rows = common.recorded("networks", ["problem", "seed", "solver"])
    for (name, solver), own in common.grouped(rows, "problem", "solver").items():
        common.print_row(
            name,
            solver,
            f"{sum(row['converged'] for row in own)}/{len(own)}",
            f"{statistics.median(row['calls'] for row in own):.0f}",
            f"{statistics.median(row['seconds'] for row in own):.2f}",
            f"{statistics.mean(row['gain'] for row in own):.1%}",
        )


if __name__ == "__main__":
    available = [name for name in PROBLEMS if "IEEE_GRIDS" in os.environ or "ieee" not in name]
    options = common.arguments(
        __doc__,
        problems={"nargs": "*", "default": available, "choices": available},
        seeds={"type": int, "nargs": "*", "default": [0, 1]},
    )
    ours(Interdiction(np.random.default_rng(0), 4), 1)  # loads the part of torch that loads lazily
    for name in options.problems:
        for seed in options.seeds:
            for solver in SOLVERS:
                # The Wasserstein game is convex, so one start is enough.
                if not ("wasserstein" in name and "starts" in solver):
                    common.record("networks", measure(name, seed, solver))
    summarize()
