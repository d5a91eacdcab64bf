import pytest
import torch
import torch.nn.functional as F
from torch import nn

from minimax_torch import formulations


def test_feature_distance_matches_its_definition_and_moves_the_adversary_alone():
    model = nn.Sequential(nn.Conv2d(1, 4, 3), nn.Tanh(), nn.Flatten(), nn.Linear(64, 32), nn.Tanh())
    clean, perturbed = 9 * torch.randn(5, 1, 6, 6), (9 * torch.randn(5, 1, 6, 6)).requires_grad_()
    outputs = formulations.Outputs(clean, perturbed, None, None, None)
    excess = formulations.feature_distance_bound(model, 0.25)(outputs)

    squares = [
        (F.normalize(part(perturbed).flatten(1)) - F.normalize(part(clean).flatten(1))).square()
        for part in (model[:2], model)
    ]
    expected = (sum(layer.sum(1) for layer in squares) / 2).sqrt() - 0.25
    assert excess.tolist() == pytest.approx(expected.tolist(), abs=2e-3)
    excess.sum().backward()
    assert perturbed.grad.any()
    assert all(weight.requires_grad and weight.grad is None for weight in model.parameters())
