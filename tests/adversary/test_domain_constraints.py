"""Rules on the adversary, in training and in evaluation, against exact convex programs."""

import cvxpy as cp
import pytest
import torch
from rigs import assert_same
from torch import nn

from minimax_torch import FALOptimizer, Perturbation, evaluate, formulations

MOVABLE = torch.arange(10) != 3


def table(count):
    """Return rows whose first six features ascend, with ties, and whose last is a mean."""
    rows = torch.rand(count, 10).round(decimals=1)
    rows[:, :6] = rows[:, :6].sort(1).values
    rows[:, 9] = (rows[:, 7] + rows[:, 8]) / 2
    return rows


def ordered(x):
    return x[..., :5] - x[..., 1:6]


def averaged(x):
    return (x[..., 7] + x[..., 8]) / 2 - x[..., 9]


def lowest_margins(model, inputs, signs, norm, eps):
    moved, x = cp.Variable(inputs.shape), inputs.double().numpy()
    z, margins = x + moved, cp.multiply(signs.numpy(), (x + moved) @ model.weight[0].numpy())
    rules = [z >= 0, z <= 1, moved[:, 3] == 0, z[:, :5] <= z[:, 1:6]]
    rules += [moved[:, 7] + moved[:, 8] == 2 * moved[:, 9]]
    rules += [cp.norm(moved, {"linf": "inf", "l2": 2, "l1": 1}[norm], axis=1) <= eps]
    cp.Problem(cp.Minimize(cp.sum(margins)), rules).solve(cp.CLARABEL)
    return torch.tensor(margins.value) + signs * model.bias


@pytest.mark.parametrize(("norm", "eps"), [("linf", 0.1), ("l2", 0.25), ("l1", 0.5)])
def test_evaluate_matches_the_exact_answer_and_keeps_only_allowed_points(norm, eps):
    inputs, model = table(200), nn.Linear(10, 1).requires_grad_(False)
    model.bias -= model(inputs).median() + 1e-3
    labels, attack = model(inputs)[:, 0] > 0, Perturbation(norm, eps, bounds=(0, 1))
    exact = (lowest_margins(model, inputs, 2.0 * labels - 1, norm, eps) > 0).float().mean().item()
    result = evaluate(
        model,
        (inputs, labels),
        attack,
        mask=MOVABLE,
        keep=True,
        restarts=1,
        constraint=lambda _, z: ordered(z),
        equality=lambda _, z: averaged(z),
    )
    assert exact - 1e-6 <= result.robust_accuracy <= exact + 0.01
    assert evaluate(model, (inputs, labels), attack).robust_accuracy < exact - 0.05
    assert max(ordered(result.adversarial).max(), averaged(result.adversarial).abs().max()) < 2e-6


def test_evaluate_under_a_curved_rule_and_from_inputs_that_break_it():
    inputs, model = torch.rand(100, 6), nn.Linear(6, 1).requires_grad_(False)
    model.bias -= model(inputs).median() + 1e-3
    data, attack = (inputs, model(inputs)[:, 0] > 0), Perturbation("linf", 1.0)
    ball = evaluate(model, data, attack, constraint=lambda x, z: (z - x).square().sum(1) - 0.04)
    exact = (model(inputs).abs() > 0.2 * model.weight.norm()).float().mean().item()
    assert exact <= ball.robust_accuracy + 1e-6 <= exact + 0.021
    shifted = evaluate(
        model, data, attack, constraint=lambda _, z: z[:, 0] - 0.5, keep=True, steps=2
    )
    assert shifted.adversarial[:, 0].max() <= 0.5 + 1e-6
    with pytest.warns(RuntimeWarning, match="For 100 of 100"):
        evaluate(model, data, attack, constraint=lambda _, z: z[:, 0] + 9, steps=1)


class Ruled:
    def __init__(self, norm, eps, inequalities=ordered):
        torch.manual_seed(0)
        self.inputs, self.labels = table(128), torch.arange(128) % 2
        self.model = nn.Sequential(nn.Linear(10, 16), nn.Tanh(), nn.Linear(16, 2))
        self.attack = Perturbation(norm, eps, bounds=(0, 1))
        self.optimizer = FALOptimizer(self.model.parameters(), self.attack)
        self.optimizer.add_adversary_constraint(lambda o: inequalities(o.perturbed), name="order")
        self.optimizer.add_adversary_constraint(lambda o: averaged(o.perturbed), equality=True)

    def closure(self):
        loss, outputs = formulations.robust_loss(
            self.model, self.attack, self.inputs, self.labels, torch.arange(128), mask=MOVABLE
        )
        self.perturbed = outputs.perturbed.detach()
        return loss, outputs


@pytest.mark.parametrize(("norm", "eps"), [("linf", 0.2), ("l2", 0.5)])
def test_linear_rules_are_obeyed_in_one_pass_and_resume_exactly(norm, eps):
    run, resumed = Ruled(norm, eps), Ruled(norm, eps)
    for _ in range(12):
        run.optimizer.step(run.closure)
        assert max(ordered(run.perturbed).max(), averaged(run.perturbed).abs().max()) < 1e-5
    assert run.optimizer.metrics["inner_steps"] == 1
    assert (run.perturbed - run.inputs).norm(float(norm[1:]), dim=1).mean() > 0.85 * eps
    assert "order: holds" in run.optimizer.constraint_report()
    resumed.model.load_state_dict(run.model.state_dict())
    resumed.optimizer.load_state_dict(run.optimizer.state_dict())
    assert_same(resumed.optimizer.step(resumed.closure), run.optimizer.step(run.closure))


def test_rules_that_turn_curved_are_linearized_again():
    curved = False
    run = Ruled("linf", 0.2, lambda x: ordered(x.square() if curved else x))
    for curved in (False, False, True, True, True):  # noqa: B007
        run.optimizer.step(run.closure)
    assert run.optimizer.metrics["inner_steps"] == 5
    assert (ordered(run.perturbed.square()).amax(1) < 1e-3).float().mean() >= 0.98
