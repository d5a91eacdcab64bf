"""A robust classifier that approves two groups about equally often, on made-up applicants."""

import torch
from torch import nn

from minimax_torch import FALOptimizer, Perturbation, evaluate
from minimax_torch.formulations import parity_bound, robust_loss

EPOCHS, GAP = 20, 0.03

torch.manual_seed(0)
groups = torch.randint(2, (8000,))
inputs = torch.randn(8000, 6)
inputs[:, 0] += 1.5 * groups - 0.75  # a feature that gives the group away
labels = (inputs[:, :3].sum(1) + 0.5 * torch.randn(8000) > 0).long()
train, test = torch.arange(6000), torch.arange(6000, 8000)

gaps = {}
for fair in (False, True):
    model = nn.Sequential(nn.Linear(6, 32), nn.ReLU(), nn.Linear(32, 1))
    attack = Perturbation("linf", eps=0.1)
    optimizer = FALOptimizer(model.parameters(), attack, total_steps=EPOCHS * 50)
    if fair:  # the rates are those of clean inputs, while the loss is taken under attack
        bound = parity_bound(GAP, lambda outputs: groups[index], count=2, clean=model)
        optimizer.add_constraint(bound, name="parity")
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, 1e-2, total_steps=optimizer.total_steps
    )
    for _ in range(EPOCHS):
        for index in train[torch.randperm(len(train))].chunk(50):
            optimizer.step(lambda: robust_loss(model, attack, inputs[index], labels[index], index))
            schedule.step()

    approved = (model(inputs[test])[:, 0] > 0).float()
    gaps[fair] = max(abs(approved[groups[test] == g].mean() - approved.mean()) for g in (0, 1))
    result = evaluate(model, (inputs[test], labels[test]), attack)
    print(f"fair={fair}: robust accuracy {result.robust_accuracy:.1%}, test gap {gaps[fair]:.1%}")
print(optimizer.constraint_report())
