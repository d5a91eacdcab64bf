"""Perceptual robustness: each example may move only so far in the model's own features.

The constraint moves with the weights, and has a multiplier for every example.
"""

import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from minimax_torch import FALOptimizer, Indexed, Perturbation, evaluate
from minimax_torch.formulations import feature_distance_bound, robust_loss

EPOCHS, BOUND = 20, 0.25

torch.manual_seed(0)
digits = load_digits()
images, labels = torch.tensor(digits.data / 16).float(), torch.tensor(digits.target)
train_x, test_x, train_y, test_y = train_test_split(images, labels, test_size=0.2, random_state=0)
loader = DataLoader(Indexed(TensorDataset(train_x, train_y)), batch_size=64, shuffle=True)
model = nn.Sequential(nn.Linear(64, 256), nn.ReLU(), nn.Linear(256, 10))

attack = Perturbation("l2", eps=2.0, bounds=(0, 1))  # eps is only a cap
excess = feature_distance_bound(model, BOUND)
optimizer = FALOptimizer(model.parameters(), attack, total_steps=EPOCHS * len(loader))
optimizer.add_adversary_constraint(excess, name="distance")
schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-2, total_steps=optimizer.total_steps)

for _ in range(EPOCHS):
    for inputs, targets, index in loader:
        optimizer.step(lambda: robust_loss(model, attack, inputs, targets, index))
        schedule.step()

print(optimizer.constraint_report())
_, outputs = robust_loss(model, attack, train_x, train_y, torch.arange(len(train_x)))
within = (excess(outputs) <= 0.05 * BOUND).float().mean()
print(f"{within:.1%} of the last perturbations are within 5% of the bound or below it")
for unseen in (Perturbation("linf", 0.1, bounds=(0, 1)), Perturbation("l2", 0.5, bounds=(0, 1))):
    result = evaluate(model, (test_x, test_y), unseen)
    print(f"{unseen}: clean {result.clean_accuracy:.1%}, robust {result.robust_accuracy:.1%}")
