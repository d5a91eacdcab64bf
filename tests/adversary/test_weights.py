import copy

import pytest
import torch
import torch.nn.functional as F
from rigs import assert_same, blobs, network

from minimax_torch import FALOptimizer, WeightPerturbation


@pytest.mark.parametrize("ball", ["tensor", "global"])
def test_a_step_equals_the_published_rule(ball):
    (inputs, labels), model = blobs(), network()
    twin, start = copy.deepcopy(model), copy.deepcopy(model)
    gradients = torch.autograd.grad(F.cross_entropy(twin(inputs), labels), [*twin.parameters()])
    whole = torch.cat([gradient.flatten() for gradient in gradients]).norm()
    for weight, gradient in zip(twin.parameters(), gradients, strict=True):
        relative = weight.data.norm() / gradient.norm() * (weight.ndim > 1)
        weight.data += 0.05 * gradient * (1 / whole if ball == "global" else relative)
    F.cross_entropy(twin(inputs), labels).backward()

    optimizer = FALOptimizer(
        model.parameters(),
        WeightPerturbation(0.05, ball=ball),
        lr=0.1,
        base=torch.optim.SGD,
        proximal_weight=0,
    )
    optimizer.step(lambda: F.cross_entropy(model(inputs), labels))
    expected = [
        w - 0.1 * t.grad for w, t in zip(start.parameters(), twin.parameters(), strict=True)
    ]
    assert_same(list(model.parameters()), expected, tol=1e-12)


def test_the_weights_come_back_exactly_whatever_happens():
    (inputs, labels), model = blobs(dtype=torch.float32), network(dtype=torch.float32)
    optimizer = FALOptimizer(model.parameters(), WeightPerturbation(0.3), lr=0.0)
    before = copy.deepcopy(model.state_dict())

    def loss(factor):
        return F.cross_entropy(model(inputs), labels) * factor(optimizer.in_inner_pass)

    optimizer.step(lambda: loss(lambda inner: 1))
    with pytest.raises(ZeroDivisionError):
        optimizer.step(lambda: loss(lambda inner: 1 / inner))
    with pytest.warns(RuntimeWarning, match="non-finite"):
        optimizer.step(lambda: loss(lambda inner: torch.nan))
    with pytest.raises(ValueError, match="not concave"):
        optimizer.solve(lambda: loss(lambda inner: 1))
    assert_same(model.state_dict(), before)


def test_only_the_chosen_parameters_move():
    model, seen = torch.nn.Sequential(torch.nn.Linear(4, 4), torch.nn.Linear(4, 1)), []
    inputs, start = torch.rand(8, 4), [layer.weight.detach().clone() for layer in model]

    def loss():
        seen[:] = [
            (now.weight - was).norm() / was.norm() for now, was in zip(model, start, strict=True)
        ]
        return model(inputs).square().mean()

    chosen = WeightPerturbation(0.1, params=model[1].named_parameters())
    FALOptimizer(model.parameters(), chosen).step(loss)
    torch.testing.assert_close(torch.stack(seen), torch.tensor([0.0, 0.1]))
    with pytest.raises(ValueError, match="is trained"):
        FALOptimizer(model[0].parameters(), chosen).step(loss)
