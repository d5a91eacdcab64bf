"""Problems with known answers, shared by the tests of every solver."""

from dataclasses import dataclass, field

import torch

from minimax_torch import FALOptimizer, prox


def vector(*values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, device="cpu")


@dataclass
class Known:
    """Functions take x and y; `c` ignores y. `e` holds equalities."""

    f: object
    x0: tuple
    x: tuple
    value: float
    y0: tuple = ()
    y: tuple = ()
    c: object = None
    e: object = None
    d: object = None
    p: object = None
    q: object = None
    multipliers: dict = field(default_factory=dict)

    def build(self, dtype=torch.float64, f_scale=1.0, c_scale=1.0, **settings):
        x, y = (vector(*start, dtype=dtype).requires_grad_() for start in (self.x0, self.y0))
        adversary = [{"params": [y], "prox": self.q}] if self.y0 else None
        optimizer = FALOptimizer([{"params": [x], "prox": self.p}], adversary, **settings)
        if self.c:
            optimizer.add_constraint(lambda: c_scale * self.c(x), name="c")
        if self.e:
            optimizer.add_constraint(lambda: c_scale * self.e(x), name="e", equality=True)
        if self.d:
            optimizer.add_adversary_constraint(lambda: c_scale * self.d(x, y), name="d")
        return optimizer, lambda: f_scale * self.f(x, y), x, y


def stack(*entries):
    return torch.stack(entries)


# With y = 1 - x on its constraint, the max-function is x^2 / 2 - 2 x + 2.5 + (x - 2)^2 - ..., and
# falls until c stops it; the multipliers follow from the two stationarity conditions.
COUPLED = Known(
    f=lambda x, y: ((x - 2) ** 2 + x * y - (y - 2) ** 2 / 2).sum(),
    c=lambda x: x - 0.5,
    d=lambda x, y: x + y - 1,
    x0=(0.0,),
    y0=(0.0,),
    x=(0.5,),
    y=(0.5,),
    value=1.375,
    multipliers={"c": (4.5,), "d": (2.0,)},
)

# The adversary's disc has radius 1 + x^2 / 2, so the max-function is (x - 3)^2 + 5 (1 + x^2 / 2)
# - (1 + x^2 / 2)^2 / 20, whose derivative 2 (x - 3) + 5 x - x (1 + x^2 / 2) / 10 vanishes at X.
X = 0.87440991
RADIUS = 1 + X**2 / 2
NONLINEAR_COUPLED = Known(
    f=lambda x, y: (x[0] - 3) ** 2 + 3 * y[0] + 4 * y[1] - y.square().sum() / 20,
    d=lambda x, y: y.square().sum() - (1 + x[0] ** 2 / 2) ** 2,
    x0=(2.0,),
    y0=(0.0, 0.0),
    x=(X,),
    y=(0.6 * RADIUS, 0.8 * RADIUS),
    value=(X - 3) ** 2 + 5 * RADIUS - RADIUS**2 / 20,
    multipliers={"d": (5 - RADIUS / 10) / (2 * RADIUS)},
)

# Numbered problems and their optima are from Hock and Schittkowski, "Test Examples for Nonlinear
# Programming Codes" (1981).
KNOWN = {
    "coupled": COUPLED,
    "nonlinear_coupled": NONLINEAR_COUPLED,
    "saddle": Known(
        f=lambda x, y: (x**2 / 2 + x * y - y**2 / 2 - 2 * x).sum(),
        x0=(5.0,),
        y0=(-3.0,),
        x=(1.0,),
        y=(1.0,),
        value=-1.0,
    ),
    "rosenbrock": Known(
        f=lambda x, y: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2,
        x0=(-1.2, 1.0),
        x=(1.0, 1.0),
        value=0.0,
    ),
    "outside_a_disc": Known(
        f=lambda x, y: (x[0] - 0.3) ** 2 + (x[1] - 0.4) ** 2,
        c=lambda x: 1 - x.square().sum(),
        x0=(0.1, 0.0),
        x=(0.6, 0.8),
        value=0.25,
        multipliers={"c": 0.5},
    ),
    "concave_cubic": Known(
        f=lambda x, y: -(x**3).sum(),
        c=lambda x: x - 1,
        x0=(0.5,),
        x=(1.0,),
        value=-1.0,
        multipliers={"c": (3.0,)},
    ),
    "linear_on_a_disc": Known(
        f=lambda x, y: 3 * x[0] + 4 * x[1],
        c=lambda x: x.square().sum() - 1,
        x0=(0.0, 0.0),
        x=(-0.6, -0.8),
        value=-5.0,
        multipliers={"c": 2.5},
    ),
    "hs6": Known(
        f=lambda x, y: (1 - x[0]) ** 2,
        e=lambda x: 10 * (x[1] - x[0] ** 2),
        x0=(-1.2, 1.0),
        x=(1.0, 1.0),
        value=0.0,
    ),
    "hs21": Known(
        f=lambda x, y: 0.01 * x[0] ** 2 + x[1] ** 2 - 100,
        c=lambda x: 10 - 10 * x[0] + x[1],
        p=prox.Box(vector(2, -50), vector(50, 50)),
        x0=(-1.0, -1.0),
        x=(2.0, 0.0),
        value=-99.96,
    ),
    "hs35": Known(
        f=lambda x, y: (
            9
            - 8 * x[0]
            - 6 * x[1]
            - 4 * x[2]
            + 2 * x[0] ** 2
            + 2 * x[1] ** 2
            + x[2] ** 2
            + 2 * x[0] * x[1]
            + 2 * x[0] * x[2]
        ),
        c=lambda x: x[0] + x[1] + 2 * x[2] - 3,
        p=prox.Box(0, float("inf")),
        x0=(0.5, 0.5, 0.5),
        x=(4 / 3, 7 / 9, 4 / 9),
        value=1 / 9,
        multipliers={"c": 2 / 9},
    ),
    "hs39": Known(
        f=lambda x, y: -x[0],
        e=lambda x: stack(x[1] - x[0] ** 3 - x[2] ** 2, x[0] ** 2 - x[1] - x[3] ** 2),
        x0=(2.0, 2.0, 2.0, 2.0),
        x=(1.0, 1.0, 0.0, 0.0),
        value=-1.0,
    ),
    "hs43": Known(
        f=lambda x, y: x.square().sum() + x[2] ** 2 - 5 * x[0] - 5 * x[1] - 21 * x[2] + 7 * x[3],
        c=lambda x: stack(
            x.square().sum() + x[0] - x[1] + x[2] - x[3] - 8,
            x.square().sum() + x[1] ** 2 + x[3] ** 2 - x[0] - x[3] - 10,
            2 * x[0] ** 2 + x[1] ** 2 + x[2] ** 2 + 2 * x[0] - x[1] - x[3] - 5,
        ),
        x0=(0.0,) * 4,
        x=(0.0, 1.0, 2.0, -1.0),
        value=-44.0,
        multipliers={"c": (1.0, 0.0, 2.0)},
    ),
    "hs71": Known(
        f=lambda x, y: x[0] * x[3] * x[:3].sum() + x[2],
        c=lambda x: 25 - x.prod(),
        e=lambda x: x.square().sum() - 40,
        p=prox.Box(1, 5),
        x0=(1.0, 5.0, 5.0, 1.0),
        x=(1.0, 4.7429996, 3.8211500, 1.3794083),
        value=17.0140173,
    ),
    "hs100": Known(
        f=lambda x, y: (
            (x[0] - 10) ** 2
            + 5 * (x[1] - 12) ** 2
            + x[2] ** 4
            + 3 * (x[3] - 11) ** 2
            + 10 * x[4] ** 6
            + 7 * x[5] ** 2
            + x[6] ** 4
            - 4 * x[5] * x[6]
            - 10 * x[5]
            - 8 * x[6]
        ),
        c=lambda x: stack(
            2 * x[0] ** 2 + 3 * x[1] ** 4 + x[2] + 4 * x[3] ** 2 + 5 * x[4] - 127,
            7 * x[0] + 3 * x[1] + 10 * x[2] ** 2 + x[3] - x[4] - 282,
            23 * x[0] + x[1] ** 2 + 6 * x[5] ** 2 - 8 * x[6] - 196,
            4 * x[0] ** 2 + x[1] ** 2 - 3 * x[0] * x[1] + 2 * x[2] ** 2 + 5 * x[5] - 11 * x[6],
        ),
        x0=(1.0, 2.0, 0.0, 4.0, 0.0, 1.0, 1.0),
        x=(2.330499, 1.951372, -0.4775414, 4.365726, -0.6244870, 1.038131, 1.594227),
        value=680.6300573,
    ),
}


def matrix_game(rows, columns, seed):
    """Return the optimizer, the closure, both strategies and the payoffs."""
    generator = torch.Generator().manual_seed(seed)
    payoffs = torch.randn(rows, columns, dtype=torch.float64, generator=generator)
    x, y = (torch.full((n,), 1 / n, dtype=torch.float64).requires_grad_() for n in (rows, columns))
    groups = ([{"params": [v], "prox": prox.Simplex()}] for v in (x, y))
    return FALOptimizer(*groups), lambda: x @ payoffs @ y, x, y, payoffs


def zeros(size, dtype=torch.float64):
    return torch.zeros(size, dtype=dtype, requires_grad=True)


def ladder(nodes):
    """Return the incidence matrix of a network whose edges skip up to two nodes."""
    edges = [(a, b) for a in range(nodes) for b in range(a + 1, min(a + 4, nodes))]
    return torch.tensor([[(n == a) - (n == b) for a, b in edges] for n in range(nodes)]).double()


class Interdiction:
    """x removes capacity, and y ships the demand. `units` multiply x, y, f, c and both of d."""

    def __init__(self, nodes, seed=0, budget=0.9, demand=1.0, units=(1.0,) * 6):
        generator = torch.Generator().manual_seed(seed)
        self.leaving = ladder(nodes)
        edges = self.leaving.shape[1]
        draws = torch.rand(2, edges, dtype=torch.float64, generator=generator)
        self.capacity, self.price, self.budget = 0.7 + 0.5 * draws[0], 1 + 3 * draws[1], budget
        self.supply = demand * vector(1, *[0] * (nodes - 2), -1)
        ux, uy, uf, uc, ud, ue = self.units = units
        x, y = self.x, self.y = zeros(edges), zeros(edges)
        self.optimizer = optimizer = FALOptimizer(
            [{"params": [x], "prox": prox.Box(0, ux * self.capacity)}],
            [{"params": [y], "prox": prox.Box(0, float("inf"))}],
        )
        optimizer.add_constraint(lambda: uc * (x.sum() / ux - self.budget))
        optimizer.add_adversary_constraint(lambda: ud * (x / ux + y / uy - self.capacity))
        optimizer.add_adversary_constraint(
            lambda: ue * (self.leaving @ y / uy - self.supply), equality=True
        )
        self.closure = lambda: -uf * (self.price + y / uy) @ y / uy


class Dispatch:
    """DC power flow in angles, along a feeder whose reactances span a factor of 100."""

    def __init__(self, buses, power=1.0, money=1.0, demand=1.0):
        generator = torch.Generator().manual_seed(0)
        leaving = ladder(buses)
        draws = torch.rand(leaving.shape[1], dtype=torch.float64, generator=generator)
        self.by_angle = (100**draws)[:, None] * leaving[1:].T
        self.leaving, self.sites = leaving, torch.eye(buses).double()[:, [0, buses // 2, -1]]
        self.load, self.limit, self.price = 3 * demand / buses, 1.0, vector(1, 3, 2)
        output, angles = self.output, self.angles = zeros(3), zeros(buses - 1)
        groups = [{"params": [output], "prox": prox.Box(0, 2 * power)}, {"params": [angles]}]
        self.optimizer = optimizer = FALOptimizer(groups)
        optimizer.add_constraint(
            lambda: self.sites @ output - power * (self.load + leaving @ (self.by_angle @ angles)),
            equality=True,
        )
        both_ways = torch.cat((self.by_angle, -self.by_angle))
        optimizer.add_constraint(lambda: power * (both_ways @ angles - self.limit))
        self.closure = lambda: money * (self.price + output / power) @ output / power
