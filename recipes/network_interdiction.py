"""An attacker closes lanes of a road network, and the traffic then takes its cheapest routes.

x is the capacity that the attacker removes from each road, within a budget, and y is the flow on
each road. Both are in vehicles per hour. x enters only through the flow's capacity constraints.
A road with spare capacity gives the attacker no gradient, so one start may end at a poor attack.
"""

from pathlib import Path

import torch
from matplotlib.figure import Figure

from minimax_torch import FALOptimizer, prox

ROWS, COLUMNS, DEMAND, BUDGET = 3, 5, 2000.0, 2000.0
DETOUR_MINUTES = 90.0  # a way round without a capacity, so that every attack leaves a route

# One-way roads lead east and north through a grid of junctions, from one corner to the other.
torch.manual_seed(1)
junctions = [(east, north) for east in range(COLUMNS) for north in range(ROWS)]
roads = [
    (a, b) for a in junctions for b in junctions if (b[0] - a[0], b[1] - a[1]) in ((1, 0), (0, 1))
]
leaving = torch.tensor([[(j == a) - (j == b) for a, b in roads] for j in junctions]).double()
trips = torch.tensor([1.0] + [0.0] * (len(junctions) - 2) + [-1.0]).double()
capacity = torch.empty(len(roads)).double().uniform_(2200, 3000)
minutes = torch.empty(len(roads)).double().uniform_(2, 10)

removed, flow = (torch.zeros_like(capacity, requires_grad=True) for _ in range(2))
detour = torch.zeros(1, dtype=torch.float64, requires_grad=True)
optimizer = FALOptimizer(
    [{"params": [removed], "prox": prox.Box(0, capacity)}],
    [{"params": [flow, detour], "prox": prox.Box(0, float("inf"))}],
)
optimizer.add_constraint(lambda: removed.sum() - BUDGET, name="budget")
optimizer.add_adversary_constraint(
    lambda: leaving @ flow + (detour - DEMAND) * trips, name="conservation", equality=True
)
optimizer.add_adversary_constraint(lambda: flow + removed - capacity, name="capacity")


def mean_minutes() -> torch.Tensor:
    congestion = 1 + 0.3 * flow / capacity
    return ((minutes * congestion) @ flow + DETOUR_MINUTES * detour.sum()) / DEMAND


# solve minimizes over x and maximizes over y, so the travel time takes a minus sign.
single = optimizer.solve(lambda: -mean_minutes())
single_flow, single_removed = flow.detach().clone(), removed.detach().clone()
result = optimizer.solve(lambda: -mean_minutes(), starts=8)

print(f"one start:    {single.status}, a trip takes {-single.value:.2f} minutes")
print(f"eight starts: {result.status}, a trip takes {-result.value:.2f} minutes")
print("each start:  ", [round(-value, 2) for _, value in result.starts])

figure = Figure(figsize=(9, 3), layout="constrained")
panels = (
    ("One start", single, single_flow, single_removed),
    ("Eight starts", result, flow.detach(), removed.detach()),
)
for axes, (title, solved, flows, cuts) in zip(figure.subplots(1, 2), panels, strict=True):
    for (a, b), vehicles, cut in zip(roads, flows.tolist(), cuts.tolist(), strict=True):
        line = (a[0], b[0]), (a[1], b[1])
        axes.plot(*line, color="lightgray", linewidth=1, zorder=0)
        axes.plot(*line, color="tab:blue", linewidth=vehicles / 200)
        if cut > 1:
            axes.plot(sum(line[0]) / 2, sum(line[1]) / 2, "X", color="tab:red", markersize=12)
            middle = sum(line[0]) / 2 + 0.1, sum(line[1]) / 2 + 0.12
            axes.text(*middle, f"-{cut:.0f}", color="tab:red")
    axes.scatter(*zip(*junctions, strict=True), color="black", zorder=3)
    axes.set(title=f"{title}: {-solved.value:.1f} minutes a trip", aspect="equal")
    axes.margins(0.1)
    axes.axis("off")
figure.supxlabel("Traffic goes from bottom left to top right. Width shows the flow.", size="medium")
folder = Path("runs/recipes")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "network_interdiction.png")
print(f"the picture is in {folder}")
