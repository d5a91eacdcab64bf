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


def test_feature_distance_follows_the_weights_from_one_step_to_the_next():
    model = nn.Sequential(nn.Linear(6, 32), nn.Tanh())
    outputs = formulations.Outputs(torch.randn(5, 6), torch.randn(5, 6), None, None, None)
    excess = formulations.feature_distance_bound(model, 0.25)
    for _ in range(2):
        expected = formulations.feature_distance_bound(model, 0.25)(outputs)
        for weight_pass in (False, False, True):
            model.requires_grad_(weight_pass)
            assert torch.equal(excess(outputs), expected)
        nn.init.normal_(model[0].weight)


def test_class_error_counts_mistakes_and_pushes_on_its_own_class_alone():
    logits = torch.tensor([[2.0, 0, 0], [0, 1, 0], [0, 3, 0]], requires_grad=True)
    labels = torch.tensor([0, 0, 1])
    losses = F.cross_entropy(logits, labels, reduction="none")
    outputs = formulations.Outputs(None, None, labels, logits, losses)
    excess, counts = formulations.class_error_bound(0.25)(outputs)
    assert excess.tolist() == [0.25, -0.25, 0]
    assert counts.tolist() == [2, 1, 0]
    excess[0].backward()
    assert logits.grad[:, 0].sign().tolist() == [-1, -1, 0]
