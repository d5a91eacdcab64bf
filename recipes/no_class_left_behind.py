"""A bound on every class's robust loss, so that the mean hides no weak class."""

import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from minimax_torch import FALOptimizer, Indexed, Perturbation, evaluate
from minimax_torch.formulations import class_loss_bound, robust_loss

EPOCHS, BOUND = 40, 0.7

torch.manual_seed(0)
digits = load_digits()
images, labels = torch.tensor(digits.data / 16).float(), torch.tensor(digits.target)
train_x, test_x, train_y, test_y = train_test_split(images, labels, test_size=0.2, random_state=0)
loader = DataLoader(Indexed(TensorDataset(train_x, train_y)), batch_size=64, shuffle=True)
model = nn.Sequential(nn.Linear(64, 256), nn.ReLU(), nn.Linear(256, 10))

attack = Perturbation("linf", eps=0.15, bounds=(0, 1))
optimizer = FALOptimizer(model.parameters(), attack, total_steps=EPOCHS * len(loader))
optimizer.add_constraint(class_loss_bound(BOUND), name="class_loss")
schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-2, total_steps=optimizer.total_steps)

for _ in range(EPOCHS):
    for inputs, targets, index in loader:
        optimizer.step(lambda: robust_loss(model, attack, inputs, targets, index))
        schedule.step()

print(optimizer.constraint_report())
result = evaluate(model, (test_x, test_y), attack)
for label, accuracy in result.robust_by_class.items():
    multiplier = optimizer.multipliers["class_loss"][label]
    print(f"class {label}: robust accuracy {accuracy:.1%}, multiplier {multiplier:.2f}")
print(f"clean accuracy {result.clean_accuracy:.1%}, robust accuracy {result.robust_accuracy:.1%}")
