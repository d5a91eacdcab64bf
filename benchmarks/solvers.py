"""The solvers compared on the paper's problems. Timed runs call one closure, through autograd."""

from __future__ import annotations

import contextlib
import itertools
import time
import warnings
from dataclasses import dataclass

import numpy as np
import scipy.optimize
import torch
from quadratics import Quadratic
from torch import Tensor

TOL = 1e-6


@dataclass(frozen=True)
class Outcome:
    x: Tensor
    calls: int
    seconds: float
    residual: float


def ours(problem: Quadratic, **settings: object) -> Outcome:
    optimizer, x, y = problem.optimizer()
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # the residual tells
        result = optimizer.solve(lambda: problem.f(x, y), **settings)
    seconds, x, y = time.process_time() - start, x.detach(), y.detach()
    multipliers = (result.multipliers.get(name, x[:0]) for name in "cd")
    return Outcome(x, result.evaluations, seconds, float(problem.residual(x, y, *multipliers)))


def differentiate(problem: Quadratic, x: Tensor, y: Tensor, wanted: str) -> tuple[float, Tensor]:
    """Return f and its gradient for one player, and spend nothing on the other's."""
    x, y = x.detach().requires_grad_(wanted == "x"), y.detach().requires_grad_(wanted == "y")
    value = problem.f(x, y)
    return value.item(), torch.autograd.grad(value, x if wanted == "x" else y)[0]


def agp(problem: Quadratic, budget: int) -> Outcome:
    """Alternating projected gradient with the best steps of a grid, which is searched for free.

    With constraints it works on the Lagrangian, and the grid covers the multipliers' step too.
    """
    if problem.constrained:
        grid = itertools.product((0.003, 0.03, 0.3), (0.01, 0.03, 0.06), (0.03, 0.3, 3.0))
    else:
        grid = itertools.product(
            (0.1, 0.2, 0.35, 0.5, 0.7, 1, 1.4, 2, 3, 4), (0.1, 0.15, 0.2, 0.25, 0.3), [0]
        )
    steps = torch.tensor(list(grid), dtype=torch.float64)
    rounds, best, x, residual = _alternate(problem, steps, budget // 2, through_autograd=False)
    if residual > TOL:
        return Outcome(x, 2 * rounds, float("nan"), residual)
    start = time.process_time()
    _alternate(problem, steps[best : best + 1], rounds, through_autograd=True)
    return Outcome(x, 2 * rounds, time.process_time() - start, residual)


def agp_seconds_per_call(problem: Quadratic) -> float:
    steps, start = torch.full((1, 3), 0.01, dtype=torch.float64), time.process_time()
    _alternate(problem, steps, 50, through_autograd=True)
    return (time.process_time() - start) / 100


def _alternate(
    problem: Quadratic, steps: Tensor, rounds: int, through_autograd: bool
) -> tuple[int, int, Tensor, float]:
    """Run every row of step sizes at once, until the first of them converges."""
    x, y, lambda_x, lambda_y = (
        start.expand(len(steps), -1)
        for start in (problem.x0, problem.y0, 0 * problem.g, 0 * problem.h)
    )
    step_x, step_y, step_dual = steps.T[:, :, None]
    period = 50 if problem.constrained else 1
    for done in range(1, rounds + 1):
        for player in "xy":
            if through_autograd:
                gradient = differentiate(problem, x[0], y[0], player)[1]
                if problem.constrained:
                    on_x = player == "x"
                    gradient = gradient - lambda_y @ (problem.H if on_x else problem.K)
                    gradient = gradient + lambda_x @ problem.G if on_x else gradient
            else:
                gradient = problem.gradients(x, y, lambda_x, lambda_y)[player == "y"]
            if player == "x":
                x = (x - step_x * gradient).clamp(-1, 1)
            else:
                y = (y + step_y * gradient).clamp(-1, 1)
        if problem.constrained:
            c, d = problem.values(x, y)
            lambda_x = (lambda_x + step_dual * c).relu()
            lambda_y = (lambda_y + step_dual * d).relu()
        if done == rounds or (done % period == 0 and not through_autograd):
            residual, best = problem.residual(x, y, lambda_x, lambda_y).min(0)
            if residual <= TOL:
                break
    return done, int(best), x[best], float(residual)


class _Done(Exception):
    pass


def nested_scipy(problem: Quadratic, seconds: float) -> Outcome:
    """Minimize the max-function, by Danskin's gradient, around a warm-started inner solve.

    Both levels use L-BFGS-B without constraints, and SLSQP with exact Jacobians with them.
    """
    start, calls = time.process_time(), 0
    x, y, lambda_x, lambda_y = problem.x0, problem.y0, 0 * problem.g, 0 * problem.h

    def minimize(
        function: object, at: Tensor, matrix: Tensor, limit: Tensor, tol: float
    ) -> tuple[Tensor, Tensor]:
        settings = {
            "method": "L-BFGS-B",
            "options": {"ftol": 0, "gtol": tol, "maxcor": 20, "maxiter": 10**4},
        }
        if problem.constrained:
            linear = {
                "type": "ineq",
                "fun": lambda v: limit.numpy() - matrix.numpy() @ v,
                "jac": lambda v: -matrix.numpy(),
            }
            settings = {
                "method": "SLSQP",
                "constraints": linear,
                "options": {"ftol": 1e-14, "maxiter": 2000},
            }
        found = scipy.optimize.minimize(
            function, at.numpy(), jac=True, bounds=scipy.optimize.Bounds(-1, 1), **settings
        )
        return torch.tensor(found.x), torch.tensor(found.get("multipliers", np.zeros(0)))

    def call(x: Tensor, y: Tensor, wanted: str) -> tuple[float, Tensor]:
        nonlocal calls
        if time.process_time() - start > seconds:
            raise _Done
        calls += 1
        return differentiate(problem, x, y, wanted)

    def max_function(point: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal x, y, lambda_x, lambda_y
        trial = torch.tensor(point)

        def negated(v: np.ndarray) -> tuple[float, np.ndarray]:
            # Scaling to unit curvature suits SLSQP, whose model starts from the identity.
            value, gradient = call(trial, torch.tensor(v), "y")
            return -value / scale, -gradient.numpy() / scale

        y, lambda_y = minimize(negated, y, problem.K, problem.h - problem.H @ trial, TOL / 100)
        x, lambda_y = trial, scale * lambda_y
        value, gradient = call(x, y, "x")
        gradient = gradient - lambda_y @ problem.H
        if problem.constrained:  # fit c's multipliers, to be able to stop as soon as it is done
            free, active = x.abs() < 1 - 1e-12, problem.budget(x) > -1e-9
            lambda_x = 0 * problem.g
            if free.any() and active.any():
                fitted = scipy.optimize.nnls(
                    problem.G[active][:, free].T.numpy(), -gradient[free].numpy()
                )
                lambda_x[active] = torch.tensor(fitted[0])
        if problem.residual(x, y, lambda_x, lambda_y) <= TOL:
            raise _Done
        return value, gradient.numpy()

    scale = 2 * float(problem.C.diagonal().mean())
    with contextlib.suppress(_Done):
        minimize(max_function, x, problem.G, problem.g, 0.0)
    return Outcome(
        x, calls, time.process_time() - start, float(problem.residual(x, y, lambda_x, lambda_y))
    )
