"""The learning rate under growing multipliers."""

import pytest
import torch
from problems import vector

from minimax_torch import FALOptimizer

pytestmark = pytest.mark.filterwarnings("ignore:.*looks infeasible")


@pytest.mark.parametrize("lr", [0.01, torch.tensor(0.01)])
def test_a_growing_multiplier_does_not_lengthen_adams_steps(lr):
    def longest_step(optimizer, closure):
        lengths = []
        for _ in range(120):
            before = x.item()
            optimizer.step(closure)
            lengths.append(abs(x.item() - before))
        return max(lengths)

    x, gradients = vector(0.0).requires_grad_(), []
    ours = FALOptimizer([x], lr=lr, total_steps=120)
    ours.add_constraint(lambda: x + 100 + torch.randn(()))
    ours.register_step_post_hook(lambda *_: gradients.append(x.grad.clone()))
    assert longest_step(ours, lambda: 1e-4 * x.sum() + torch.randn(())) < 0.0105
    assert ours.param_groups[0]["lr"] is lr

    replayed = iter(gradients)
    adam = torch.optim.Adam([x], 0.01)
    assert longest_step(adam, lambda: x.grad.copy_(next(replayed))) > 0.015


def test_a_slack_bound_changes_no_step():
    def trained(bounded):
        torch.manual_seed(0)
        x = vector(0.0).requires_grad_()
        optimizer = FALOptimizer([x], lr=0.01, total_steps=60)
        if bounded:
            optimizer.add_constraint(lambda: x - 100 + noise)
        for t, noise in enumerate(torch.randn(60)):
            optimizer.step(lambda: 1.1**t * (x.sum() + noise))
        return x

    assert torch.equal(trained(True), trained(False))
