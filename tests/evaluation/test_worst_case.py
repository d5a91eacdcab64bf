"""The attacks' form that goes on past the first flip, against the closed form of a linear model."""

import pytest
import torch
from torch import nn

from minimax_torch import Perturbation
from minimax_torch._evaluation import tasks
from minimax_torch._evaluation.attacks.lists import default_attacks
from minimax_torch._evaluation.constraints import DomainConstraints
from minimax_torch._evaluation.evaluator import Evaluator


def worst_logits(model, data, attack, quick=False, target=None, task=None):
    constraints, found = DomainConstraints(None, None), []
    evaluator = Evaluator(model, attack, constraints, 0, None, target, None, None, task=task)

    def attack_batch(search):
        search.run(default_attacks(attack.threat_model, quick, worst_case=True))
        found.append(search.logits())

    evaluator.run(data, attack_batch, progress=False)
    return torch.cat(found)


@pytest.mark.parametrize(("norm", "dual"), [("linf", 1), ("l2", 2), ("l1", torch.inf)])
@pytest.mark.parametrize("how", ["default", "quick", "targeted", "own loss"])
def test_every_example_reaches_its_worst_logit_margin(norm, dual, how):
    model = nn.Linear(6, 2).requires_grad_(False)
    inputs, labels = 3 * torch.randn(30, 6), torch.zeros(30).long()  # some are wrong already
    options = {
        "default": {},
        "quick": {"quick": True},
        "targeted": {"target": 1},
        "own loss": {"task": tasks.OwnTask(nn.CrossEntropyLoss(reduction="none"), None)},
    }
    logits = worst_logits(model, (inputs, labels), Perturbation(norm, 0.5), **options[how])
    expected = model(inputs).diff() + 0.5 * model.weight.diff(dim=0).norm(dual)
    torch.testing.assert_close(logits.diff(), expected, atol=1e-3, rtol=0)


def test_the_worst_of_many_classes_is_found():
    model, inputs, labels = nn.Linear(6, 5).requires_grad_(False), torch.randn(30, 6), [0] * 30
    logits = worst_logits(model, (inputs, torch.tensor(labels)), Perturbation("linf", 1.0))
    clean, reach = model(inputs), (model.weight[1:] - model.weight[0]).abs().sum(1)
    expected = (clean[:, 1:] - clean[:, :1] + reach).amax(1)
    torch.testing.assert_close(logits[:, 1:].amax(1) - logits[:, 0], expected, atol=1e-4, rtol=0)
