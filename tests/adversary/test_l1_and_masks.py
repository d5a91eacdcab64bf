import cvxpy as cp
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from minimax_torch import FALOptimizer, Perturbation
from minimax_torch._adversary.norms.l1 import L1Region


@given(seed=st.integers(0, 10**6), radius=st.floats(0.05, 8), size=st.floats(0.01, 10))
def test_the_l1_projection_and_step_match_a_convex_solver(seed, radius, size):
    torch.manual_seed(seed)
    inputs, point = torch.rand(1, 7).double().round(decimals=1), size * torch.randn(1, 7).double()
    eps = radius * torch.tensor([0, 1, 1, 1, 0.5, 2, 1]).double()
    region, z = L1Region(eps, inputs, (0.0, 1.0)), cp.Variable(7)
    x, v = inputs[0].numpy(), point[0].numpy()
    rules = [cp.norm1(z[1:] / eps[1:].numpy()) <= 1, z[0] == 0, z + x >= 0, z + x <= 1]

    nearest = cp.Problem(cp.Minimize(cp.norm(z - v)), rules).solve(cp.CLARABEL)
    highest = cp.Problem(cp.Maximize(v @ z), rules).solve(cp.CLARABEL)
    projected, corner = region.retract(point), region.stepped(0 * point, point, 1.0)
    assert (projected - point).norm().item() == pytest.approx(nearest, abs=1e-5)
    assert (corner * point).sum().item() == pytest.approx(highest, abs=1e-5)
    for found in (projected, corner):
        z.value = found[0].numpy()
        assert all(rule.value(1e-9) for rule in rules)


@pytest.mark.parametrize(("norm", "gain"), [("linf", 2.0), ("l2", 2**0.5), ("l1", 1.0)])
@pytest.mark.parametrize("concavity", [0, 1e-3])
def test_masked_entries_stay_and_the_rest_get_the_whole_radius(norm, gain, concavity):
    mask = torch.tensor([[1, 0, 1], [0, 1, 1]])[..., None]
    inputs = torch.where(mask.bool(), 0.5, -7.0).double()  # padding lies outside the bounds
    attack, seen = Perturbation(norm, 0.2, bounds=(0, 1), concavity=concavity), []
    weight = torch.zeros((), requires_grad=True)
    optimizer = FALOptimizer([weight], attack, lr=0.0)

    def closure():
        seen.append(attack(inputs, [0, 1], mask=mask))
        return weight + (seen[-1] * (10 - 9 * mask)).sum()

    for _ in range(25):
        optimizer.step(closure)
    assert all((batch[mask == 0] == -7).all() for batch in seen)
    assert (seen[-1] - inputs).sum((1, 2)).tolist() == pytest.approx([0.2 * gain] * 2, rel=0.02)


def test_a_sparse_step_moves_the_steepest_free_entries_and_drops_the_least():
    inputs, delta, gradient = torch.zeros(3, 1, 20)
    inputs[0, 0], delta[0, 1:4] = 1.0, torch.tensor([0.5, 0.45, 0.05])
    gradient[0, [0, 1, 4, 5]] = torch.tensor([9.0, 3.0, 2.0, 1.0])  # the first is at its bound
    moved = L1Region(1.0, inputs, (0.0, 1.0)).sparsely_stepped(delta, gradient, 0.65)
    # Two entries gain 0.325, and the projection takes 0.2 from all.
    assert moved[0, :6].tolist() == pytest.approx([0, 0.625, 0.25, 0, 0.125, 0], abs=1e-6)
