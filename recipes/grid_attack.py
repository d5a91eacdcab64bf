"""An attacker lowers the ratings of power lines, and the operator then dispatches at least cost.

x is the rating that each line loses, within a budget. y is the operator's DC power flow: outputs
and shed load in MW, and bus angles in radians. The multipliers of the power balance are the prices
at the buses, which show where the attack hurts.
"""

from pathlib import Path

import torch
from matplotlib.figure import Figure

from minimax_torch import FALOptimizer, prox

ROWS, COLUMNS, RATING, BUDGET = 3, 4, 130.0, 80.0
SHEDDING_PRICE = 300.0  # dollars per MWh; shedding keeps the dispatch feasible under any attack

# A meshed grid, with cheap plants in the west and a dear one in the east.
torch.manual_seed(0)
buses = [(east, north) for east in range(COLUMNS) for north in range(ROWS)]
lines = [(a, b) for a in buses for b in buses if (b[0] - a[0], b[1] - a[1]) in ((1, 0), (0, 1))]
plants = [(0, 0), (0, 2), (3, 1)]
leaving = torch.tensor([[(bus == a) - (bus == b) for a, b in lines] for bus in buses]).double()
sites = torch.tensor([[bus == plant for plant in plants] for bus in buses]).double()
susceptance = torch.empty(len(lines)).double().uniform_(500, 2000)  # MW per radian
load = torch.empty(len(buses)).double().uniform_(20, 50)
most, fuel = torch.tensor([[300.0, 300.0, 100.0], [20.0, 25.0, 60.0]]).double()

derating, output, shed, angles = (
    torch.zeros(size, dtype=torch.float64, requires_grad=True)
    for size in (len(lines), len(plants), len(buses), len(buses) - 1)  # the first bus has angle 0
)
optimizer = FALOptimizer(
    [{"params": [derating], "prox": prox.Box(0, 0.9 * RATING)}],
    [
        {"params": [output], "prox": prox.Box(0, most)},
        {"params": [shed], "prox": prox.Box(0, load)},
        {"params": [angles]},
    ],
)


def flows() -> torch.Tensor:
    return susceptance * (angles @ leaving[1:])


def cost() -> torch.Tensor:
    return (fuel + 0.02 * output) @ output + (SHEDDING_PRICE + shed) @ shed


optimizer.add_constraint(lambda: derating.sum() - BUDGET, name="budget")
optimizer.add_adversary_constraint(
    lambda: load + leaving @ flows() - sites @ output - shed, name="balance", equality=True
)
# Two linear constraints, since abs(flows) would not be smooth.
optimizer.add_adversary_constraint(
    lambda: torch.stack((flows(), -flows())) + derating - RATING, name="rating"
)

result = optimizer.solve(lambda: -cost(), starts=4)
prices = result.multipliers["balance"]
print(f"{result.status} after {result.evaluations} evaluations")
print("dollars per hour from each start:", [round(-value) for _, value in result.starts])
print(f"{shed.sum():.1f} MW shed; prices from {prices.min():.0f} to {prices.max():.0f} $/MWh")

figure = Figure(figsize=(6.5, 4), layout="constrained")
axes = figure.subplots()
for (a, b), power, lost in zip(lines, flows().tolist(), derating.tolist(), strict=True):
    line, color = ((a[0], b[0]), (a[1], b[1])), "tab:red" if lost > 0.1 else "gray"
    axes.plot(*line, color=color, linewidth=0.5 + abs(power) / 20, zorder=0)
    if lost > 0.1:
        axes.text(sum(line[0]) / 2 + 0.06, sum(line[1]) / 2 + 0.08, f"-{lost:.0f} MW", color=color)
axes.scatter(*zip(*plants, strict=True), s=700, marker="s", color="white", edgecolor="black")
dots = axes.scatter(*zip(*buses, strict=True), c=prices, s=250)
figure.colorbar(dots, label="price, $/MWh")
axes.set_title(
    f"The attacked grid costs {-result.value:,.0f} $/h\nSquares are plants; width shows the flow"
)
axes.margins(0.12)
axes.axis("off")
folder = Path("runs/recipes")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "grid_attack.png")
print(f"the picture is in {folder}")
