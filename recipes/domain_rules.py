"""Training against an adversary that obeys a table's domain constraints, on made-up records."""

import torch
from torch import Tensor, nn

from minimax_torch import FALOptimizer, Perturbation, evaluate
from minimax_torch.formulations import robust_loss

EPOCHS = 15

# The columns are the least, the mean and the largest payment, two fees, their total, and an age.
torch.manual_seed(0)
fees = 0.5 * torch.rand(4000, 2)
payments = torch.rand(4000, 3).sort(1).values
inputs = torch.cat((payments, fees, fees.sum(1, keepdim=True), torch.rand(4000, 1)), 1)
labels = (inputs[:, 5] + inputs[:, 6] + 0.5 * (inputs[:, 0] - inputs[:, 2]) > 0.75).long()
train, test = torch.arange(3000), torch.arange(3000, 4000)
movable = torch.arange(7) != 6  # nobody can change their age


def in_order(records: Tensor) -> Tensor:
    return records[:, :2] - records[:, 1:3]  # wanted <= 0


def adds_up(records: Tensor) -> Tensor:
    return records[:, 3] + records[:, 4] - records[:, 5]  # wanted == 0


scores = {}
for attacked in (False, True):
    model = nn.Sequential(nn.Linear(7, 32), nn.ReLU(), nn.Linear(32, 2))
    attack = Perturbation("linf", eps=0.15, bounds=(0, 1))
    optimizer = FALOptimizer(model.parameters(), attack if attacked else None, lr=1e-2)
    if attacked:
        optimizer.add_adversary_constraint(lambda out: in_order(out.perturbed), name="order")
        optimizer.add_adversary_constraint(
            lambda out: adds_up(out.perturbed), name="total", equality=True
        )
    used = attack if attacked else None
    for _ in range(EPOCHS):
        for index in train[torch.randperm(len(train))].chunk(30):
            batch = inputs[index], labels[index], index
            optimizer.step(lambda: robust_loss(model, used, *batch, mask=movable))

    result = evaluate(
        model,
        (inputs[test], labels[test]),
        attack,
        mask=movable,
        steps=15,
        constraint=lambda _, moved: in_order(moved),
        equality=lambda _, moved: adds_up(moved),
    )
    scores[attacked] = result.robust_accuracy
    print(f"attacked={attacked}: clean {result.clean_accuracy:.1%}, robust {scores[attacked]:.1%}")

stored = attack(inputs[train], train, mask=movable)  # to within the 1/127 of eps that is stored
obeyed = ((in_order(stored).amax(1) < 2e-3) & (adds_up(stored).abs() < 2e-3)).float().mean()
print(f"{obeyed:.1%} of the training points obey the constraints\n{optimizer.constraint_report()}")
