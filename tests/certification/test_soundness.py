"""No bound is above the true least margin, which an attack, enumeration or a MILP finds."""

import itertools

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from bounded_networks import NETWORKS, SHAPE, labelled, logits, mlp
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint, milp
from torch import nn

from minimax_torch import Perturbation, certify, evaluate
from minimax_torch._certification import nonlinear
from minimax_torch._certification.affine import Value
from minimax_torch._certification.capture import Graph
from minimax_torch._certification.intervals import Intervals
from minimax_torch._certification.methods import Prover, Request

METHODS = Prover.by_intervals, Prover.by_crown, Prover.by_optimized_slopes


def bounds_by_method(network, attack, inputs, labels, mask=None):
    """Return each method's best bounds, whatever their sign, and those with optimized units."""
    region = attack.threat_model.batch(inputs, None, mask).region
    wanted, found = ~F.one_hot(labels, network.shapes[-1][0]).bool(), []
    request = Request(every_class=True, enough=torch.inf)

    def with_units(prover):
        prover.by_crown()
        prover._optimize_units()
        prover._optimize_margins()

    for method in (*METHODS, with_units):
        lower = torch.where(wanted, -torch.inf, torch.inf).to(inputs)
        with torch.no_grad():
            method(Prover(Intervals(network, region, []), labels, wanted, lower, request))
        found.append(lower.amin(1))
    return found


def least_margins(values, labels):
    margins = values.gather(1, labels[:, None]) - values
    return margins.scatter(1, labels[:, None], torch.inf).amin(1)


@pytest.mark.parametrize("name", NETWORKS)
def test_no_method_bounds_a_margin_above_the_attacks(name):
    model = NETWORKS[name]()
    inputs, labels = labelled(model, torch.rand(2, *SHAPE).round(decimals=1))
    network = Graph(model, {0: inputs}, 0).network(model)
    threats = [("linf", 0.001), ("linf", 0.1 * torch.rand(SHAPE)), ("l2", 0.4), ("l1", 1.5)]
    for norm, eps in threats:
        attack, mask = Perturbation(norm, eps, bounds=(0, 1)), torch.rand(2, *SHAPE) < 0.8

        def score(output, targets):
            return least_margins(output["logits"] if isinstance(output, dict) else output, targets)

        attacked = evaluate(
            model, (inputs, labels), attack, mask=mask, score=score, steps=15
        ).robust
        ibp, crown, *optimized = bounds_by_method(network, attack, inputs, labels, mask)
        assert all((lower <= attacked).all() for lower in (ibp, crown, *optimized)), norm
        assert ibp.sum() < crown.sum() <= optimized[0].sum()
        if eps is threats[0][1]:  # where the network is nearly linear
            assert (attacked - crown).max() < 0.01


def exact_margin(model, low, high, row):
    """Minimize row . logits over a box, with a binary variable for each ReLU."""
    layers = [(m.weight.detach().numpy(), m.bias.detach().numpy()) for m in model[::2]]
    hidden = sum(len(bias) for _, bias in layers[:-1])
    size, big = len(low) + 2 * hidden, 50.0
    unit, start, rules = np.eye(size), len(low), []
    previous = unit[:start]
    for weight, bias in layers[:-1]:
        value, active = (unit[s : s + len(bias)] for s in (start, start + hidden))
        excess = value - weight @ previous
        rules += [
            LinearConstraint(excess, bias, np.inf),
            LinearConstraint(excess + big * active, -np.inf, bias + big),
            LinearConstraint(value - big * active, -np.inf, 0),
        ]
        previous, start = value, start + len(bias)
    limits = Bounds([*low, *[0] * 2 * hidden], [*high, *[big] * hidden, *[1] * hidden])
    whole = np.arange(size) >= size - hidden
    weight, bias = layers[-1]
    result = milp(row @ weight @ previous, constraints=rules, bounds=limits, integrality=whole)
    return result.fun + row @ bias


def test_bounds_lie_below_the_exact_margins_and_each_method_comes_closer():
    model, gaps = mlp(3, 6, 6, 2).double(), []
    graph = Graph(model, {0: torch.rand(2, 3).double()}, 0)
    for eps in (0.05, 0.2, 0.5):
        for weight in model.parameters():
            nn.init.normal_(weight, std=0.8)
        inputs, labels = labelled(model, torch.rand(6, 3).double())
        boxes = zip((inputs - eps).clamp(0, 1), (inputs + eps).clamp(0, 1), labels, strict=True)
        exact = torch.tensor(
            [exact_margin(model, a, b, np.array([1, -1]) * (1 - 2 * int(y))) for a, b, y in boxes]
        )
        attack = Perturbation("linf", eps, bounds=(0, 1))
        gaps.append(
            exact - torch.stack(bounds_by_method(graph.network(model), attack, inputs, labels))
        )
    gaps = torch.cat(gaps, 1)
    assert gaps.min() > -1e-6
    assert (gaps.mean(1).diff() < 0).all()
    assert not (certify(model, (inputs, labels), attack).certified & (exact <= 0)).any()


@pytest.mark.parametrize(("norm", "dual"), [("linf", 1), ("l2", 2), ("l1", torch.inf)])
def test_a_linear_model_is_certified_exactly_and_in_raw_units(norm, dual):
    model, std = nn.Linear(5, 2), torch.tensor([0.5, 1, 2, 1, 3])
    inputs, labels = labelled(model, torch.randn(300, 5))
    slope = (model.weight[0] - model.weight[1]) / std
    radii = least_margins(model(inputs), labels) / torch.linalg.vector_norm(slope, dual)
    result = certify(model, (inputs, labels), Perturbation(norm, 0.5, mean=0 * std, std=std))
    assert torch.equal(result.certified, radii > 0.5) and 0.1 < result.certified_accuracy < 0.9


def test_a_table_is_certified_only_where_every_move_keeps_the_label():
    model = mlp(7, 8, 2)
    categories = [F.one_hot(torch.randint(size, (200,)), size) for size in (3, 2)]
    rows = torch.cat([torch.randint(5, (200, 2)), *categories], 1).float()
    model[2].bias.data[0] -= (model(rows) @ torch.tensor([1.0, -1.0])).median().item()
    rows, labels = labelled(model, rows)
    safe = torch.ones(200, dtype=torch.bool)
    for up, either, group, choice in itertools.product((0, 1), (-1, 0, 1), (0, 1), range(3)):
        moved, columns = (
            rows + torch.tensor([up, either, *[0] * 5]),
            (slice(2, 5), slice(5, 7))[group],
        )
        moved[:, columns] = torch.eye(3 - group)[choice % (3 - group)]
        safe &= model(moved).argmax(1) == labels
    attack = Perturbation(
        "linf",
        torch.tensor([1.5, 1.0, *[0] * 5]),
        integer=[True, True, *[False] * 5],
        direction=[1, *[0] * 6],
        one_hot=[[2, 3, 4], [5, 6]],
        max_switches=1,
    )
    certified = certify(model, (rows, labels), attack).certified
    assert not (certified & ~safe).any()
    assert 0 < 0.7 * safe.sum() < certified.sum() < 150


def test_rounding_that_flips_a_decision_is_not_certified():
    """In real numbers the margin is 0.25 or more, but float32 loses the input's fraction."""

    class Cancelling(nn.Module):
        def forward(self, x):
            return (x + 1e7) - 1e7

    model, inputs = Cancelling(), torch.tensor([[0.75]])
    assert logits(model, inputs - 0.5) == 0
    data = inputs, torch.ones(1)
    assert not certify(model, data, Perturbation("linf", 0.5)).certified.any()
    region = Perturbation("linf", 0.5).threat_model.batch(inputs).region
    intervals = Intervals(Graph(model, {0: inputs}, 0).network(model), region, [])
    intervals.propagate()
    assert intervals.of[max(intervals.of)].lower[0, 1] <= 0


ends = st.floats(-30, 30, width=32)


@pytest.mark.parametrize("kind", [nonlinear.ReLU, nonlinear.Tanh, nonlinear.Sigmoid])
@given(st.lists(st.tuples(ends, ends, st.floats(0, 1)), min_size=8, max_size=8))
def test_lines_of_any_slope_enclose_their_activation(kind, cases):
    first, second, share = torch.tensor(cases).T
    lower, upper, function = first.minimum(second), first.maximum(second), kind(None)
    points = torch.lerp(lower, upper, torch.linspace(0, 1, 400)[:, None])
    for slope in (None, torch.lerp(*function.slope_range(lower, upper), share)):
        a, b, c, d = function.lines(lower, upper, slope)
        assert (a * points + b <= function(points) + 1e-5).all()
        assert (c * points + d >= function(points) - 1e-5).all()


@given(st.integers(1, 5), st.integers(0, 1000))
def test_planes_enclose_a_maximum(width, seed):
    torch.manual_seed(seed)
    lower = torch.randint(3, (20, width)).float()
    upper, real = lower + torch.randint(4, (20, width)) / 2, torch.rand(20, width) < 0.8
    real[:, 0] = True
    function = nonlinear.Maximum(Value(0, lower.shape), real)
    points = torch.lerp(lower, upper, (3 * torch.rand(200, 20, width) - 1).clamp(0, 1))
    a, b, c, d = function.lines(lower, upper)
    assert ((a * points).sum(-1) + b <= function(points) + 1e-5).all()
    assert ((c * points).sum(-1) + d >= function(points) - 1e-5).all()
