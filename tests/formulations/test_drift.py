import copy

import pytest
import torch
from rigs import blobs, network
from torch import nn
from torch.distributions import Categorical, kl_divergence

from minimax_torch import FALOptimizer, Perturbation, formulations


def kl(reference_logits, logits):
    return kl_divergence(Categorical(logits=reference_logits), Categorical(logits=logits))


def test_drift_is_that_of_the_deployed_models():
    (inputs, labels), model = blobs(), network(nn.BatchNorm1d(8), nn.Dropout(0.5))
    reference = copy.deepcopy(model)
    nn.init.normal_(model[0].weight)
    outputs = formulations.robust_loss(model, Perturbation("linf", 0.3), inputs, labels)[1]
    excess = formulations.drift_bound(model, reference, 0.05)(outputs)
    excess.backward()
    assert model.training and reference[2].training
    assert model[0].weight.grad.any() and reference[0].weight.grad is None
    torch.testing.assert_close(
        excess, kl(reference.eval()(inputs), model.eval()(inputs)).mean() - 0.05
    )


def test_a_language_models_drift_leaves_padding_out():
    tables = nn.Embedding(7, 5), nn.Embedding(7, 5)
    model, reference = (lambda ids, t=t, **_: {"logits": t(ids)} for t in tables)
    ids, mask = torch.randint(7, (3, 4)), torch.arange(4) < torch.tensor([[1], [4], [2]])
    found = formulations.drift_bound(model, reference, 0.1)({"ids": ids, "attention_mask": mask})
    torch.testing.assert_close(found, kl(tables[1](ids), tables[0](ids))[mask].mean() - 0.1)


@pytest.mark.parametrize("steps", [100, 300])
def test_a_short_fine_tune_ends_at_its_drift_bound(steps):
    (inputs, labels), model = blobs(256), network()
    reference, attack = copy.deepcopy(model), Perturbation("linf", 0.05)
    optimizer = FALOptimizer(model.parameters(), attack, total_steps=steps)
    optimizer.add_constraint(formulations.drift_bound(model, reference, 0.1))
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.03, total_steps=steps)
    for rows in torch.randint(256, (steps, 32)):
        optimizer.step(lambda: formulations.robust_loss(model, attack, inputs[rows], labels[rows]))
        schedule.step()
    assert 0.07 < kl(reference(inputs), model(inputs)).mean() < 0.11


def test_embedding_loss_finds_a_linear_encoders_largest_drift():
    model, attack, calls = nn.Linear(6, 4), Perturbation("l2", 0.5), []
    reference, inputs = copy.deepcopy(model), torch.rand(8, 6)
    reference.register_forward_hook(lambda *_: calls.append(torch.is_grad_enabled()))
    with torch.no_grad():
        model.weight[0] = reference.weight[0] = 4 * model.weight[0]
    optimizer = FALOptimizer(model.parameters(), attack, lr=0.0, inner_steps=20)
    loss = optimizer.step(lambda: formulations.embedding_loss(model, attack, inputs, reference))
    largest = 0.25 * torch.linalg.matrix_norm(model.weight, 2) ** 2
    assert loss.item() == pytest.approx(largest.item(), rel=0.02)
    assert calls == [False, False]


def test_a_reference_that_cannot_serve_is_named():
    model = nn.Linear(4, 3)
    with pytest.raises(ValueError, match="deepcopy"):
        formulations.drift_bound(model, model, 0.1)
    with pytest.raises(ValueError, match="replacing the model's head"):
        formulations.drift_bound(model, nn.Linear(4, 5), 0.1)(torch.rand(2, 4))
