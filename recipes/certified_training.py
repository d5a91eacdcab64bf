"""Training on digits for proofs: most of what the attack leaves is then certified."""

import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from minimax_torch import FALOptimizer, Indexed, Perturbation, certify, evaluate
from minimax_torch.formulations import certified_loss

EPOCHS = 30

torch.manual_seed(0)
digits = load_digits()
images, labels = torch.tensor(digits.data / 16).float(), torch.tensor(digits.target)
train_x, test_x, train_y, test_y = train_test_split(images, labels, test_size=0.2, random_state=0)
loader = DataLoader(Indexed(TensorDataset(train_x, train_y)), batch_size=64, shuffle=True)
model = nn.Sequential(
    nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU(), nn.Linear(128, 10)
)

attack = Perturbation("linf", eps=0.1, bounds=(0, 1))
# The intervals' radius rises over the first half of total_steps.
optimizer = FALOptimizer(model.parameters(), attack, total_steps=EPOCHS * len(loader))
schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-2, total_steps=optimizer.total_steps)

for epoch in range(1, EPOCHS + 1):
    for inputs, targets, index in loader:
        loss = optimizer.step(lambda: certified_loss(model, attack, inputs, targets, index))
        schedule.step()
    if epoch % 10 == 0:
        print(f"epoch {epoch}: loss {loss:.3f}")

attacked = evaluate(model, (test_x, test_y), attack)
proved = certify(model, (test_x, test_y), attack)
print(f"clean accuracy {attacked.clean_accuracy:.1%}")
print(f"robust accuracy from {proved.certified_accuracy:.1%} to {attacked.robust_accuracy:.1%}")
