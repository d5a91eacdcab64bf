"""The recipes that use `solve` on a game, each checked by another solver."""

import runpy
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from rigs import ROOT


def run(name):
    """Return the recipe's variables, with arrays for tensors."""
    found = runpy.run_path(str(ROOT / "recipes" / f"{name}.py"), run_name="__main__")
    assert found["result"].converged
    assert Path(f"runs/recipes/{name}.png").stat().st_size
    return {k: v.detach().numpy() if hasattr(v, "grad_fn") else v for k, v in found.items()}


def least(cost, *constraints):
    return cp.Problem(cp.Minimize(cost), list(constraints)).solve(cp.CLARABEL)


def test_eight_starts_slow_the_traffic_more_than_one():
    v = run("network_interdiction")
    share, detour = cp.Variable(len(v["flow"]), nonneg=True), cp.Variable(nonneg=True)
    congestion = (0.3 * v["DEMAND"] * v["minutes"] / v["capacity"]) @ cp.square(share)
    minutes = least(
        v["minutes"] @ share + congestion + v["DETOUR_MINUTES"] * detour,
        v["leaving"] @ share == (1 - detour) * v["trips"],
        share <= (v["capacity"] - v["removed"]) / v["DEMAND"],
    )
    assert -v["result"].value == pytest.approx(minutes, rel=1e-5)
    assert minutes > 1.01 * -v["single"].value
    assert v["removed"].sum() <= v["BUDGET"] + 1e-6


def test_the_attacked_grid_is_dispatched_at_least_cost():
    v = run("grid_attack")
    output, shed = (cp.Variable(len(v[name]), nonneg=True) for name in ("output", "shed"))
    flows = cp.multiply(v["susceptance"], v["leaving"][1:].T @ cp.Variable(len(v["angles"])))
    fuel = v["fuel"] @ output + 0.02 * cp.sum_squares(output)
    cost = fuel + v["SHEDDING_PRICE"] * cp.sum(shed) + cp.sum_squares(shed)
    balance = v["load"] + v["leaving"] @ flows - v["sites"] @ output - shed == 0
    limits = balance, output <= v["most"], shed <= v["load"]
    unharmed = least(cost, *limits, cp.abs(flows) <= v["RATING"])
    attacked = least(cost, *limits, cp.abs(flows) <= v["RATING"] - v["derating"])
    assert -v["result"].value == pytest.approx(attacked, rel=1e-5)
    assert v["prices"] == pytest.approx(balance.dual_value, rel=1e-3)
    assert attacked > 1.1 * unharmed


def test_the_transport_game_matches_its_dual_program():
    v = run("transport_game")
    w, price, worst = cp.Variable(2), cp.Variable(nonneg=True), cp.Variable(v["COUNT"])
    bounds = [
        worst >= cp.logistic(-(v["labels"][:, None] * (v["inputs"] + s)) @ w) - price * np.dot(s, s)
        for s in v["shifts"]
    ]
    ridge = v["RIDGE"] / 2 * cp.sum_squares(w)
    value = least(ridge + price * v["RADIUS"] ** 2 + cp.mean(worst), *bounds)
    assert v["result"].value == pytest.approx(value, abs=1e-5)
    assert v["accuracy"]["robust"][1] > v["accuracy"]["plain"][1]
