"""Wasserstein robustness: the adversary shares one transport budget among all examples.

The budget's multiplier is the price per unit of transport, which Sinha et al. (2018) set by hand.
"""

import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from minimax_torch import FALOptimizer, Indexed, Perturbation, evaluate
from minimax_torch.formulations import robust_loss, transport_budget

EPOCHS, BUDGET = 30, 0.2

torch.manual_seed(0)
digits = load_digits()
images, labels = torch.tensor(digits.data / 16).float(), torch.tensor(digits.target)
train_x, test_x, train_y, test_y = train_test_split(images, labels, test_size=0.2, random_state=0)
loader = DataLoader(Indexed(TensorDataset(train_x, train_y)), batch_size=64, shuffle=True)
model = nn.Sequential(nn.Linear(64, 256), nn.ELU(), nn.Linear(256, 10))

# eps only caps single examples. The quadratic term and the price make the adversary concave.
attack = Perturbation("l2", eps=2.0, bounds=(0, 1), concavity=0.5)
optimizer = FALOptimizer(model.parameters(), attack, total_steps=EPOCHS * len(loader))
optimizer.add_adversary_constraint(transport_budget(BUDGET), name="transport")
schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-2, total_steps=optimizer.total_steps)

for _ in range(EPOCHS):
    for inputs, targets, index in loader:
        optimizer.step(lambda: robust_loss(model, attack, inputs, targets, index))
        schedule.step()

print(optimizer.constraint_report())
spent = BUDGET + optimizer.metrics["value/transport"]
price = optimizer.multipliers["transport"]
print(f"mean transport cost {spent:.3f} (budget {BUDGET}), learned price {price:.2f}")
result = evaluate(model, (test_x, test_y), Perturbation("l2", BUDGET**0.5, bounds=(0, 1)))
print(f"clean accuracy {result.clean_accuracy:.1%}, robust accuracy {result.robust_accuracy:.1%}")
