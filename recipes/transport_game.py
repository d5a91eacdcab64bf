"""A Wasserstein-robust logistic classifier, solved to a certificate.

The adversary moves probability mass from each example to a fixed set of places around it, with a
mean squared distance of at most RADIUS^2. The loss is linear in that transport plan, so the game
is convex-concave and the KKT point is its solution. wasserstein.py trains a network instead.
"""

import math
from pathlib import Path

import torch
import torch.nn.functional as F
from matplotlib.figure import Figure

from minimax_torch import FALOptimizer, prox

COUNT, RADIUS, RIDGE = 60, 0.3, 1e-3


def sample(count: int) -> tuple[torch.Tensor, torch.Tensor]:
    """The second feature separates the classes, but narrowly. The first is wide and noisy."""
    labels = torch.arange(count).double() % 2 * 2 - 1
    noise = torch.randn(count, 2).double() * torch.tensor([0.8, 0.05])
    return labels[:, None] * torch.tensor([1.0, 0.2]) + noise, labels


torch.manual_seed(0)
inputs, labels = sample(COUNT)
turns = torch.arange(8).double() * math.pi / 4
ring = torch.stack((turns.cos(), turns.sin()), 1)
shifts = torch.cat([ring[:1] * 0] + [RADIUS * multiple * ring for multiple in (1, 2, 3)])

weights = torch.zeros(2, dtype=torch.float64, requires_grad=True)
ridge = [{"params": [weights], "prox": prox.SquaredL2(RIDGE)}]
FALOptimizer(ridge).solve(lambda: F.softplus(-labels * (inputs @ weights)).mean())
plain = weights.detach().clone()

# Row i of the plan says how example i's mass is divided among the shifts. At first none moves.
plan = torch.eye(len(shifts), dtype=torch.float64)[[0] * COUNT].requires_grad_()
optimizer = FALOptimizer(ridge, [{"params": [plan], "prox": prox.Simplex(dim=1)}])
optimizer.add_adversary_constraint(
    lambda: (plan @ shifts.square().sum(1)).mean() - RADIUS**2, name="transport"
)


def expected_loss() -> torch.Tensor:
    margins = labels[:, None] * ((inputs[:, None] + shifts) @ weights)
    return (plan * F.softplus(-margins)).sum(1).mean()


result = optimizer.solve(expected_loss)
print(f"{result.status} after {result.evaluations} evaluations, worst loss {result.value:.4f}")

# Test on new examples, each moved by RADIUS towards the classifier's boundary.
test_inputs, test_labels = sample(2000)
accuracy = {}
for name, w in (("plain", plain), ("robust", weights.detach())):
    distances = test_labels * (test_inputs @ w) / w.norm()
    accuracy[name] = [(distances > eps).double().mean().item() for eps in (0, RADIUS)]
    print(f"{name}: {accuracy[name][0]:.1%} clean, {accuracy[name][1]:.1%} moved")

figure = Figure(figsize=(8, 3.6), layout="constrained")
axes = figure.subplots()
moves = plan.detach() @ shifts
axes.quiver(*inputs.T, *moves.T, angles="xy", scale_units="xy", scale=1, width=0.002, color="gray")
axes.scatter(*inputs.T, c=labels, cmap="coolwarm", s=18, zorder=3)
for name, w, style in (("plain", plain, "--"), ("robust", weights.detach(), "-")):
    label = f"{name}: {accuracy[name][1]:.0%} right when moved"
    axes.axline((0, 0), (-w[1].item(), w[0].item()), color="black", linestyle=style, label=label)
axes.set(xlim=(-3, 3), ylim=(-1.1, 1.1), aspect="equal", xlabel="wide feature")
axes.set(ylabel="narrow feature", title="Decision boundaries, and the adversary's mean moves")
axes.legend(loc="lower right")
folder = Path("runs/recipes")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "transport_game.png")
print(f"the picture is in {folder}")
