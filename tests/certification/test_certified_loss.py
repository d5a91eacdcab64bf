import pytest
import torch
import torch.nn.functional as F
from bounded_networks import mlp
from torch import nn

from minimax_torch import FALOptimizer, Perturbation
from minimax_torch.formulations import certified_loss, robust_loss


def by_hand(model, inputs, labels, eps):
    """Return IBP's margins for one hidden layer."""
    first, _, last = model
    centre, radius = first(inputs), eps * first.weight.abs().sum(1)
    rows = last.weight[labels][:, None] - last.weight
    ends = torch.stack([(centre + sign * radius).relu()[:, None] * rows for sign in (-1, 1)])
    return ends.amin(0).sum(2) + last.bias[labels][:, None] - last.bias


def test_the_loss_and_its_gradient_are_those_of_the_mix_with_a_rising_radius():
    model, inputs, labels = mlp(4, 8, 3), torch.rand(9, 4), torch.arange(9) % 3
    labels[0], attack, seen = -100, Perturbation("linf", 0.2), []
    optimizer = FALOptimizer(model.parameters(), attack, lr=0.0, total_steps=4)

    def closure():
        seen.append(certified_loss(model, attack, inputs, labels, weight=0.3))
        return seen[-1]

    for eps in (0.0, 0.1, 0.2, 0.2):
        loss = optimizer.step(closure)
        logits = model(seen[-1][1].perturbed)
        wanted = F.cross_entropy(
            0.7 * logits - 0.3 * by_hand(model, inputs, labels.relu(), eps), labels
        )
        torch.testing.assert_close(loss, wanted)
        gradients = torch.autograd.grad(wanted, [*model.parameters()])
        torch.testing.assert_close([p.grad for p in model.parameters()], [*gradients])


def test_batch_norm_uses_the_attacked_batch_and_advances_once():
    model = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.ReLU(), nn.Linear(8, 3))
    arguments = model, Perturbation("l2", 0.0), 3 * torch.rand(9, 4), torch.arange(9) % 3
    loss = certified_loss(*arguments, weight=1.0)[0]
    assert model.training and model[1].num_batches_tracked == 1
    torch.testing.assert_close(loss, robust_loss(*arguments)[0])


def test_a_function_and_a_weight_above_one_are_refused():
    arguments = Perturbation("linf", 0.1), torch.rand(2, 2), torch.arange(2)
    with pytest.raises(TypeError, match=r"nn\.Module"):
        certified_loss(lambda x: x, *arguments)
    with pytest.raises(ValueError, match="weight"):
        certified_loss(nn.Identity(), *arguments, weight=2)
