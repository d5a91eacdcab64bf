"""Several starts, and a second call that goes on from the first."""

import gc
import weakref

import cvxpy as cp
import pytest
import torch
from problems import KNOWN, Dispatch, Interdiction, matrix_game, vector
from rigs import blobs

from minimax_torch import FALOptimizer, Perturbation, prox

pytestmark = pytest.mark.filterwarnings("ignore:solve.. did not converge")


def double_well():
    """The start is in the higher well. The lower one is at -1.0356."""
    x = vector(0.8).requires_grad_()
    optimizer = FALOptimizer([{"params": [x], "prox": prox.Box(-2, 2)}])
    return optimizer, lambda: ((x * x - 1) ** 2 + 0.3 * x).sum(), x


def parts(problem):
    return problem.optimizer, problem.closure


def perturbed():
    (inputs, labels), weights = blobs(8), vector(*[0.0] * 6).requires_grad_()
    attack = Perturbation("l2", 0.1, concavity=60.0)
    optimizer = FALOptimizer([{"params": [weights], "prox": prox.SquaredL2(0.1)}], attack)
    return optimizer, lambda: (attack(inputs) @ weights - labels).square().mean()


BUILDERS = {
    "perturbation": perturbed,
    "interdiction": lambda: parts(Interdiction(8)),
    "dispatch": lambda: parts(Dispatch(10, power=100)),
    "matrix_game": lambda: matrix_game(4, 5, seed=0)[:2],
    "rosenbrock": lambda: KNOWN["rosenbrock"].build()[:2],
}


@pytest.mark.parametrize("name", BUILDERS)
def test_many_short_calls_take_the_steps_of_one_long_one(name):
    torch.manual_seed(0)
    optimizer, closure = BUILDERS[name]()
    whole = optimizer.solve(closure)
    torch.manual_seed(0)
    optimizer, closure = BUILDERS[name]()
    for _ in range(whole.evaluations // 2):
        result = optimizer.solve(closure, max_evaluations=6)
        assert result.evaluations <= 6
        if result.converged:
            break
    assert result.converged
    assert (result.value, result.kkt) == (whole.value, whole.kkt)


def test_a_solve_that_a_callback_stopped_goes_on():
    whole, problem = Interdiction(8), Interdiction(8)
    calls = whole.optimizer.solve(whole.closure).evaluations
    first = problem.optimizer.solve(problem.closure, callback=lambda row: row["evaluations"] > 8)
    second = problem.optimizer.solve(problem.closure)
    assert (first.status, second.status) == ("stopped", "converged")
    assert first.evaluations + second.evaluations <= calls + 2
    assert torch.equal(problem.x, whole.x)


@pytest.mark.parametrize("change", ["closure", "point", "domain", "constraint"])
def test_a_changed_problem_is_solved_afresh(change):
    optimizer, closure, x = double_well()
    assert optimizer.solve(closure, max_evaluations=4).status == "budget_spent"
    expected = {"closure": 0.25, "point": -1.0356, "domain": 0.9, "constraint": 0.5}[change]
    if change == "point":
        x.data.fill_(-0.8)
    elif change == "domain":
        optimizer.param_groups[0]["prox"] = prox.Box(0.5, 0.9)
    elif change == "constraint":
        optimizer.add_constraint(lambda: x - 0.5, equality=True)
    other = (lambda: (x - 0.25).square().sum()) if change == "closure" else closure
    assert optimizer.solve(other).converged
    assert x.item() == pytest.approx(expected, abs=1e-4)


def test_a_paused_solve_does_not_keep_its_problem_alive():
    problem = Interdiction(6)
    problem.optimizer.solve(problem.closure, max_evaluations=30, callback=lambda row: None)
    variable = weakref.ref(problem.x)
    del problem
    gc.collect()
    assert variable() is None


def test_starts_find_the_lower_well_and_list_both():
    optimizer, closure, x = double_well()
    state = torch.get_rng_state()
    result = optimizer.solve(closure, starts=4)
    assert [status for status, _ in result.starts] == ["converged"] * 4
    assert result.starts[0][1] == pytest.approx(0.2941, abs=1e-4)
    assert result.value == min(value for _, value in result.starts) == closure().item()
    assert x.item() == pytest.approx(-1.0356, abs=1e-4)
    assert torch.equal(state, torch.get_rng_state())


def test_a_budget_that_ends_between_starts_warns_and_can_be_extended():
    optimizer, closure, _ = double_well()
    first = optimizer.solve(closure).evaluations
    optimizer, closure, x = double_well()
    with pytest.warns(RuntimeWarning, match="after 1 of 3 starts"):
        assert optimizer.solve(closure, starts=3, max_evaluations=first + 2).converged
    assert x.item() > 0
    assert len(optimizer.solve(closure, starts=3).starts) == 3
    assert x.item() < 0


@pytest.mark.parametrize("given", [0.0, 1.0], ids=["from_zero", "from_a_spent_budget"])
def test_starts_do_at_least_the_damage_of_the_best_single_cut(given):
    problem = Interdiction(7, seed=1)
    problem.x.data.fill_(given * problem.budget / len(problem.x))
    flow, room = cp.Variable(len(problem.y), nonneg=True), cp.Parameter(len(problem.y))
    cost = cp.Minimize(problem.price.numpy() @ flow + cp.sum_squares(flow))
    shipped = problem.leaving.numpy() @ flow == problem.supply.numpy()
    follower = cp.Problem(cost, [shipped, flow <= room])

    def cost_after(removed):
        room.value = (problem.capacity - removed).clamp(min=0).numpy()
        return follower.solve(cp.CLARABEL)

    result = problem.optimizer.solve(problem.closure, starts=3)
    single = max(map(cost_after, problem.budget * torch.eye(len(problem.x)).double()))
    assert result.converged
    assert -result.value == pytest.approx(cost_after(problem.x.detach()), abs=1e-5)
    assert -result.value >= single - 1e-5
