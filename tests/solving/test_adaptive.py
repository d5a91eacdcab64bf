import cvxpy
import pytest
import scipy.optimize
import torch
from problems import KNOWN, matrix_game, vector
from rigs import blobs, network

from minimax_torch import FALOptimizer, Perturbation, prox


@pytest.mark.parametrize("name", KNOWN)
@pytest.mark.parametrize(
    ("settings", "tol", "error"),
    [
        ({}, 1e-6, 1e-3),
        ({"f_scale": 1e3}, 1e-6, 1e-3),
        ({"f_scale": 1e-3}, 1e-9, 1e-3),
        ({"c_scale": 1e3}, 1e-6, 1e-3),
        ({"c_scale": 1e-3}, 1e-8, 1e-3),
        ({"dtype": torch.float32}, 1e-3, 2e-2),
    ],
    ids=["plain", "large_f", "small_f", "large_c", "small_c", "float32"],
)
def test_known_optima(name, settings, tol, error):
    known, f_scale = KNOWN[name], settings.get("f_scale", 1)
    optimizer, closure, x, y = known.build(**settings)
    result = optimizer.solve(closure, tol=tol)
    assert result.converged
    assert len(result.kkt) == 6
    assert max(result.kkt.values()) <= tol
    assert x.tolist() + y.tolist() == pytest.approx(known.x + known.y, abs=error)
    assert result.value / f_scale == pytest.approx(known.value, abs=error)
    for key, expected in known.multipliers.items():
        found = result.multipliers[key] * settings.get("c_scale", 1) / f_scale
        assert found.tolist() == pytest.approx(expected, abs=error)


@pytest.mark.parametrize("shape", [(2, 2), (5, 7), (30, 20)])
def test_matrix_game_matches_the_linear_program(shape):
    optimizer, closure, x, y, payoffs = matrix_game(*shape, seed=2)
    result = optimizer.solve(closure)
    mix = cvxpy.Variable(shape[0], nonneg=True)
    value = cvxpy.Problem(
        cvxpy.Minimize(cvxpy.max(payoffs.numpy().T @ mix)), [cvxpy.sum(mix) == 1]
    ).solve()
    assert result.converged
    assert (x @ payoffs).max().item() == pytest.approx(value, abs=1e-5)
    assert (payoffs @ y).min().item() == pytest.approx(value, abs=1e-5)


def test_coupled_quadratic_matches_cvxpy_in_y_and_multipliers():
    a, b, g, h, k = (
        0.3 * torch.randn(*s, dtype=torch.float64)
        for s in ((12, 12), (12, 20), (3, 12), (4, 12), (4, 20))
    )
    x, y = (torch.zeros(n, dtype=torch.float64, requires_grad=True) for n in (12, 20))
    box = prox.Box(-1, 1)
    optimizer = FALOptimizer([{"params": [x], "prox": box}], [{"params": [y], "prox": box}])
    optimizer.add_constraint(lambda: g @ x + 0.1, name="c")
    optimizer.add_adversary_constraint(lambda: h @ x + k @ y + 0.1, name="d")
    calls = []
    result = optimizer.solve(lambda: calls.append(1) or x @ a @ x + x @ b @ y - 2 * y @ y)

    reply, fixed = cvxpy.Variable(20), x.detach()
    coupled = (h @ fixed).numpy() + k.numpy() @ reply + 0.1 <= 0
    gain = (fixed @ b).numpy() @ reply - 2 * cvxpy.sum_squares(reply)
    cvxpy.Problem(cvxpy.Maximize(gain), [coupled, cvxpy.abs(reply) <= 1]).solve(cvxpy.CLARABEL)
    assert result.converged
    assert result.evaluations == len(calls)
    assert y.tolist() == pytest.approx(reply.value, abs=1e-4)
    assert result.multipliers["d"].tolist() == pytest.approx(coupled.dual_value, abs=1e-3)
    slope = (a + a.T) @ fixed + b @ y + result.multipliers["c"] @ g - result.multipliers["d"] @ h
    assert (fixed - (fixed - slope).clamp(-1, 1)).norm() <= 1e-6
    assert optimizer.certificate(lambda: x @ a @ x + x @ b @ y - 2 * y @ y) == pytest.approx(
        result.kkt, abs=1e-9
    )


class SoftThreshold(prox.Operator):
    def __call__(self, point, step=1.0):
        return point.sign() * (point.abs() - 0.4 * step).relu()

    def value(self, point):
        return 0.4 * point.abs().sum()


@pytest.mark.parametrize(
    "operator", [prox.L1(0.4), SoftThreshold(), prox.L1Ball(1.0), prox.L2Ball(0.5)], ids=repr
)
def test_least_squares_with_a_term_matches_cvxpy(operator):
    a, b = torch.randn(15, 8, dtype=torch.float64), torch.randn(15, dtype=torch.float64)
    x, z = torch.zeros(8, dtype=torch.float64, requires_grad=True), cvxpy.Variable(8)
    result = FALOptimizer([{"params": [x], "prox": operator}]).solve(
        lambda: (a @ x - b).square().sum()
    )
    limits = {prox.L1Ball: [cvxpy.norm1(z) <= 1], prox.L2Ball: [cvxpy.norm(z) <= 0.5]}.get(
        type(operator), []
    )
    loss = cvxpy.sum_squares(a.numpy() @ z - b.numpy()) + (0 if limits else 0.4 * cvxpy.norm1(z))
    assert result.converged
    assert result.value == pytest.approx(
        cvxpy.Problem(cvxpy.Minimize(loss), limits).solve(), abs=1e-5
    )


@pytest.mark.parametrize(("norm", "eps"), [("linf", 0.05), ("l2", 0.1)])
def test_smooth_network_against_a_perturbation(norm, eps):
    (inputs, labels), model = blobs(12), network()
    attack = Perturbation(norm, eps, bounds=(0, 1), concavity=60.0)
    optimizer = FALOptimizer([{"params": model.parameters(), "prox": prox.SquaredL2(0.02)}], attack)
    result = optimizer.solve(
        lambda: torch.nn.functional.cross_entropy(model(attack(inputs)), labels)
    )
    assert result.converged

    def negated(delta):
        delta = torch.tensor(delta)
        loss = torch.nn.functional.cross_entropy(model(inputs[0] + delta), labels[0])
        return 30 * delta.square().sum().item() - loss.item()

    limits = [(max(-eps, -v), min(eps, 1 - v)) for v in inputs[0].tolist()]
    ball = [{"type": "ineq", "fun": lambda d: eps**2 - d @ d}] * (norm == "l2")
    best = scipy.optimize.minimize(
        negated, [0.0] * 6, bounds=limits, constraints=ball, method="SLSQP", tol=1e-13
    )
    assert result.adversary[0][0].tolist() == pytest.approx(best.x, abs=1e-4)


def scalar_problem(start=1.0, with_y=False, dtype=torch.float64):
    x, y = (vector(value, dtype=dtype).requires_grad_() for value in (start, 0.0))
    return FALOptimizer([x], [y] if with_y else None), x, y


def fails(optimizer, closure, status, **settings):
    with pytest.warns(RuntimeWarning, match=status) as caught:
        result = optimizer.solve(closure, **settings)
    assert result.status == status
    assert not result.converged
    assert result.status.advice in str(caught[-1].message)
    assert result.evaluations < 5000
    return result


def test_infeasible_constraints_on_either_player():
    optimizer, x, y = scalar_problem()
    optimizer.add_constraint(lambda: torch.cat((x + 1, 1 - x)), name="apart")
    assert fails(optimizer, lambda: x.square().sum(), "infeasible").kkt["feasibility_x"] > 1
    optimizer, x, y = scalar_problem(with_y=True)
    optimizer.add_adversary_constraint(lambda: y.square() + 1)
    fails(optimizer, lambda: (x * x + x * y - y * y).sum(), "infeasible")


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("objective", "with_y", "status"),
    [
        (lambda x, y: x, False, "unbounded"),
        (lambda x, y: -x * x, False, "unbounded"),
        (lambda x, y: x * x + y, True, "unbounded"),
        (lambda x, y: x * x + x * y + y * y, True, "not_concave"),
        (lambda x, y: x * x + y * y, True, "not_concave"),
        (lambda x, y: x * x + 1e-3 * torch.randn(()), False, "not_deterministic"),
        (lambda x, y: (x - 2).log(), False, "non_finite"),
    ],
)
def test_hopeless_problems_name_their_cause(objective, with_y, status, dtype):
    optimizer, x, y = scalar_problem(with_y=with_y, dtype=dtype)
    fails(optimizer, lambda: objective(x, y).sum(), status, tol=1e-5)
    assert torch.cat((x, y)).isfinite().all()


def test_a_kink_stalls_and_a_tiny_tolerance_meets_the_dtype():
    optimizer, x, _ = scalar_problem()
    fails(optimizer, lambda: torch.where(x > 0.3, x - 0.3, 0.6 - 2 * x).sum(), "stalled")
    optimizer, closure, *_ = KNOWN["hs71"].build(torch.float32)
    fails(optimizer, closure, "precision_limit", tol=1e-10)


def test_a_trial_outside_the_functions_domain_is_only_a_setback():
    optimizer, x, _ = scalar_problem(start=5.0)
    assert optimizer.solve(lambda: (x - 0.01 * x.log()).sum()).converged
    assert x.item() == pytest.approx(0.01, abs=1e-6)


@pytest.mark.parametrize("budget", [1, 5, 17, 30])
def test_a_spent_budget_and_ctrl_c_leave_the_same_best_point(budget):
    optimizer, closure, x, _ = KNOWN["rosenbrock"].build()
    result = fails(optimizer, closure, "budget_spent", max_evaluations=budget)
    assert result.evaluations == budget
    assert closure().item() == result.value
    largest = [max(row[name] for name in result.kkt) for row in result.history]
    assert largest[-1] == min(largest)

    optimizer, closure, interrupted, _ = KNOWN["rosenbrock"].build()
    calls = iter(range(1000))

    def impatient():
        if next(calls) == budget:
            raise KeyboardInterrupt
        return closure()

    with pytest.raises(KeyboardInterrupt):
        optimizer.solve(impatient)
    assert torch.equal(interrupted, x)


def test_certificate_by_hand():
    optimizer, closure, x, y = KNOWN["coupled"].build()
    x.data.fill_(1.0), y.data.fill_(3.0)
    assert optimizer.certificate(closure) == {
        "stationarity_x": 1.0,
        "stationarity_y": 0.0,
        "feasibility_x": 0.5,
        "complementarity_x": 0.0,
        "feasibility_y": 3.0,
        "complementarity_y": 0.0,
    }
    outside = vector(2.0).requires_grad_()
    boxed = FALOptimizer([{"params": [outside], "prox": prox.Box(0, 1)}])
    assert boxed.certificate(lambda: 0 * outside.sum())["stationarity_x"] == float("inf")


def test_torch_style_closure_and_progress_bar(capsys):
    optimizer, closure, x, _ = KNOWN["coupled"].build()

    def with_backward():
        optimizer.zero_grad()
        loss = closure()
        loss.backward()
        return loss

    assert optimizer.solve(with_backward, progress=True).converged
    assert x.item() == pytest.approx(0.5, abs=1e-5)
    assert "KKT" in capsys.readouterr().err
