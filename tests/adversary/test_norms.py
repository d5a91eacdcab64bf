"""What every norm offers, and a norm of the test's own."""

import cvxpy as cp
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st

from minimax_torch import FALOptimizer, Perturbation, evaluate, robustness_curve
from minimax_torch._adversary.norms import NORMS, Region


class L3Region(Region):
    label, order = "L3", 3

    def allocate(self, gains, room):  # Hölder's equality; exact while no bound is in reach
        shares = gains.sqrt()
        return torch.minimum(shares / shares.norm(3, 1, keepdim=True).clamp(min=1e-30), room)


def test_a_new_norm_trains_and_is_evaluated_and_drawn(monkeypatch):
    monkeypatch.setitem(NORMS, "l3", L3Region)
    labels, index = torch.arange(60) % 2, torch.arange(60)
    inputs = torch.randn(60, 5) + labels[:, None]
    model, attack = torch.nn.Linear(5, 2), Perturbation("l3", 0.5)
    optimizer = FALOptimizer(model.parameters(), attack, lr=0.05, total_steps=40)
    for _ in range(40):
        optimizer.step(lambda: F.cross_entropy(model(attack(inputs, index)), labels))

    def margins(points):
        return (model(points).diff()[:, 0] * (2 * labels - 1)).detach()

    reach = model.weight.detach().diff(dim=0).norm(1.5)  # the dual norm
    radii = (margins(inputs) / reach).clamp(min=0)
    assert (margins(inputs) - margins(attack(inputs, index))).min() > 0.95 * 0.5 * reach
    result = evaluate(model, (inputs, labels), attack)
    assert torch.equal(result.robust, radii > 0.5)
    assert 0.5 < result.robust_accuracy < result.clean_accuracy
    curve = robustness_curve(model, (inputs, labels), attack)
    torch.testing.assert_close(curve.radii, radii.where(radii <= 0.5, torch.inf), rtol=0.02, atol=0)
    assert curve.plot().axes[0].get_xlabel() == "eps (L3)"


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.sampled_from(list(NORMS)), st.integers(0, 999), st.floats(0.05, 4), st.booleans())
def test_the_maximum_of_a_linear_function_matches_a_convex_solver(norm, seed, radius, per_token):
    torch.manual_seed(seed)
    inputs, mask = torch.rand(2, 2, 4).double().round(decimals=1), torch.rand(2, 2, 4) > 0.2
    weights = (torch.randn(3, 2, 2, 4).double() * (torch.rand(3, 2, 2, 4) > 0.2)).requires_grad_()
    eps = radius * torch.tensor([1, 1, 0.5, 2]).double()
    attack = Perturbation(norm, eps, bounds=(0, 1), per_token=per_token)
    found = attack.threat_model.batch(inputs, None, mask).region.maximum(weights)
    assert found.shape == (3, 2)

    z = cp.Variable((2, 4))
    moved, order = cp.multiply(z, (eps * mask[1]).numpy()), NORMS[norm].order
    balls = [z[0], z[1]] if per_token else [cp.vec(z, order="C")]
    rules = [cp.norm(ball, order) <= 1 for ball in balls]
    rules += [moved + inputs[1].numpy() >= 0, moved + inputs[1].numpy() <= 1]
    goal = cp.Maximize(cp.sum(cp.multiply(weights[2, 1].detach().numpy(), moved)))
    assert found[2, 1].item() == pytest.approx(cp.Problem(goal, rules).solve(cp.CLARABEL), abs=1e-5)
    (slope,) = torch.autograd.grad(found[2, 1], weights)  # the function is homogeneous
    torch.testing.assert_close((slope * weights).sum(), found[2, 1])


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("fixed_by", ["mask", "eps"])
def test_an_undefined_gradient_is_ignored_where_nothing_moves(norm, fixed_by):
    inputs, moves = torch.tensor([[4.0, 0.0, 0.0]]), torch.tensor([True, False, False])
    mask = moves if fixed_by == "mask" else None
    attack = Perturbation(norm, 1.0 if fixed_by == "mask" else moves.float())
    weight = torch.ones((), requires_grad=True)
    optimizer = FALOptimizer([weight], attack, lr=0.0, inner_steps=5)

    def closure():  # the slopes at zero are NaN and infinite
        moved = attack(inputs, mask=mask)
        return weight * (moved[:, :2].square().sqrt().sum() + moved[:, 2].sqrt().sum())

    assert optimizer.step(closure).item() == pytest.approx(5, abs=0.05)
    assert optimizer.steps == 1
