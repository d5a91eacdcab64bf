"""MART on digits: a margin loss under attack that stresses misclassified examples."""

import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from minimax_torch import FALOptimizer, Indexed, Perturbation, evaluate
from minimax_torch.formulations import mart_loss

EPOCHS, BETA = 40, 5.0

torch.manual_seed(0)
digits = load_digits()
images, labels = torch.tensor(digits.data / 16).float(), torch.tensor(digits.target)
train_x, test_x, train_y, test_y = train_test_split(images, labels, test_size=0.2, random_state=0)
loader = DataLoader(Indexed(TensorDataset(train_x, train_y)), batch_size=64, shuffle=True)
model = nn.Sequential(nn.Linear(64, 256), nn.ReLU(), nn.Linear(256, 10))

attack = Perturbation("linf", eps=0.1, bounds=(0, 1))
optimizer = FALOptimizer(model.parameters(), attack, total_steps=EPOCHS * len(loader))
schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-2, total_steps=optimizer.total_steps)

for epoch in range(1, EPOCHS + 1):
    for inputs, targets, index in loader:
        loss = optimizer.step(lambda: mart_loss(model, attack, inputs, targets, index, BETA))
        schedule.step()
    if epoch % 10 == 0:
        print(f"epoch {epoch}: loss {loss:.3f}")

result = evaluate(model, (test_x, test_y), attack)
print(f"clean accuracy {result.clean_accuracy:.1%}, robust accuracy {result.robust_accuracy:.1%}")
