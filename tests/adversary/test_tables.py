"""Whole numbers, one-way features and categories, against a plain loop over all moves."""

import copy
import itertools
import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from minimax_torch import FALOptimizer, Perturbation, evaluate, robustness_curve
from minimax_torch._evaluation.attacks.tables import exhaustive

ORDERS = {"linf": math.inf, "l2": 2, "l1": 1}
# Three whole numbers, a fixed number, and categories of three, four and two values.
GROUPS = [[4, 5, 6], [7, 8, 9, 10], [11, 12]]
MEAN = torch.tensor([2000.0, 3, 3, 0] + [0.3] * 9)
STD = torch.tensor([3.0, 2, 0.7, 1] + [0.45] * 9)
LOW, HIGH = torch.tensor([1995.0, 0, 0, -9] + [0] * 9), torch.tensor([2005.0, 6, 6, 9] + [1] * 9)
MASK = torch.arange(13) != 3
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def table(count=40):
    numbers = torch.randint(7, (count, 3)) + torch.tensor([1999, 0, 0])
    groups = [F.one_hot(torch.randint(len(group), (count,)), len(group)) for group in GROUPS]
    groups[1][0] = 0  # an unknown category
    return torch.cat((numbers, torch.randn(count, 1), *groups), 1)


def standardized(raw):
    return (raw - MEAN) / STD


def attacker(norm="linf", eps=2.0, max_switches=None, **settings):
    return Perturbation(
        norm,
        eps,
        bounds=(LOW, HIGH),
        mean=MEAN,
        std=STD,
        integer=[True] * 3 + [False] * 10,
        direction=[0, 1] + [0] * 11,
        changes=([-9, -9, -1] + [-9] * 10, 9),
        one_hot=GROUPS,
        max_switches=max_switches,
        **settings,
    )


def is_valid(raw, moved, norm="linf", eps=2.0, max_switches=None):
    """Say which raw rows the attacker can reach. The shapes broadcast."""
    change = moved - raw
    valid = ((change - change.round()).abs() < 2e-3).all(-1) & (change[..., 3].abs() < 1e-5)
    change, moved = change.round(), raw + change.round()
    valid &= ((moved >= LOW) & (moved <= HIGH)).all(-1)
    valid &= (change[..., 1] >= 0) & (change[..., 2] >= -1)
    valid &= change[..., :3].norm(ORDERS[norm], -1) <= eps + 1e-5
    switched = [change[..., group].any(-1) for group in GROUPS]
    for group, changed in zip(GROUPS, switched, strict=True):
        valid &= ~changed | (moved[..., group].sum(-1) == 1)
    return valid & (sum(switched) <= (3 if max_switches is None else max_switches))


def all_rows(raw):
    """Return (moves, examples, features), with all rows that any attacker here can reach."""
    rows = []
    for choices in itertools.product(*([None, *group] for group in GROUPS)):
        rows.append(raw.clone())
        for group, choice in zip(GROUPS, choices, strict=True):
            if choice is not None:
                rows[-1][:, group], rows[-1][:, choice] = 0, 1
    steps = torch.cartesian_prod(torch.arange(-2, 3), torch.arange(3), torch.arange(-1, 3))
    return (torch.stack(rows)[:, None] + F.pad(steps, (0, 10))[:, None]).flatten(0, 1)


class Bumpy(nn.Module):
    """A network whose gradients say little of its values a unit away, or that has none."""

    def __init__(self, gradients=True):
        super().__init__()
        self.first, self.second, self.gradients = nn.Linear(13, 24), nn.Linear(24, 1), gradients
        self.shift = 0.0

    def forward(self, inputs):
        lead = self.second((1.5 * self.first(inputs)).sin()) - self.shift
        return F.pad(lead if self.gradients else lead.detach(), (1, 0))


def half_broken(raw, allowed, gradients=True):
    """Return a model, and which rows of class 0 survive all the `allowed` moves: about half."""
    model, rows = Bumpy(gradients).requires_grad_(False), all_rows(raw)
    worst = model(standardized(rows))[..., 1].where(allowed(rows), -math.inf).amax(0)
    model.shift = float(worst.sort().values[len(raw) // 2 :][:2].mean())
    return model, worst < model.shift


def zeros(raw):
    return standardized(raw), torch.zeros(len(raw), dtype=torch.long)


THREATS = [("linf", 2.0, None), ("linf", 0.0, 2), ("l2", 2.3, 1), ("l1", 2.0, 2)]


@pytest.mark.parametrize("threat", THREATS)
@pytest.mark.parametrize("gradients", [True, False])
def test_evaluate_equals_trying_all_moves(threat, gradients):
    raw = table()
    model, robust = half_broken(raw, lambda rows: is_valid(raw, rows, *threat), gradients)
    result = evaluate(model, zeros(raw), attacker(*threat), mask=MASK, keep=True)
    assert torch.equal(result.robust, robust)
    assert torch.equal(model(result.adversarial).argmax(1) == 0, robust)
    assert is_valid(raw, result.adversarial * STD + MEAN, *threat).all()


@pytest.mark.parametrize("threat", THREATS)
def test_the_search_comes_close_where_moves_cannot_be_listed(threat, monkeypatch):
    monkeypatch.setattr(exhaustive, "FOR_CLOSE", 0)
    raw = table(100)
    model, robust = half_broken(raw, lambda rows: is_valid(raw, rows, *threat), gradients=False)
    result = evaluate(model, zeros(raw), attacker(*threat), mask=MASK, keep=True)
    assert (result.robust >= robust).all() and (result.robust != robust).sum() <= 1
    assert is_valid(raw, result.adversarial * STD + MEAN, *threat).all()


def at_most(_, moved):  # the second number is at most the third, plus 3 in the last category
    raw = moved * STD + MEAN
    return raw[:, 1] - raw[:, 2] - 3 * raw[:, 12]


def same_sum(inputs, moved):
    return ((moved - inputs) * STD)[:, :3].sum(1)


def obeying(raw, rule):
    def obeys(moved):
        flat, clean = standardized(moved).reshape(-1, 13), standardized(raw.expand_as(moved))
        values = rule(clean.reshape(-1, 13), flat).view(moved.shape[:-1])
        return (values.abs() if rule is same_sum else values) < 0.01

    return obeys


def feasible_table(count):
    raw = table(4 * count)
    return raw[obeying(raw, at_most)(raw)][:count]


@pytest.mark.parametrize("rule", [at_most, same_sum])
@pytest.mark.parametrize("how", [{}, {"quick": True}, {"steps": 6}])
def test_domain_constraints_hold_in_evaluation(rule, how):
    raw = feasible_table(30)
    obeys = obeying(raw, rule)
    model, robust = half_broken(raw, lambda rows: is_valid(raw, rows) & obeys(rows))
    rules = {"equality" if rule is same_sum else "constraint": rule}
    result = evaluate(model, zeros(raw), attacker(), mask=MASK, keep=True, **rules, **how)
    moved = result.adversarial * STD + MEAN
    assert is_valid(raw, moved).all() and obeys(moved).all()
    assert (result.robust >= robust).all() and result.robust_accuracy < result.clean_accuracy
    assert how or torch.equal(result.robust, robust)


def test_the_curve_steps_at_whole_radii():
    raw = table()
    model, _ = half_broken(raw, lambda rows: is_valid(raw, rows, max_switches=1))
    model.shift -= 0.1
    curve = robustness_curve(model, zeros(raw), attacker(max_switches=1), mask=MASK)
    rows = all_rows(raw)
    wrong = model(standardized(rows))[..., 1] > 0
    exact = [~(wrong & is_valid(raw, rows, "linf", eps, 1)).any(0) for eps in (0, 0.99, 1, 1.99, 2)]
    for eps, robust in zip((0, 0.99, 1, 1.99, 2), exact, strict=True):
        assert torch.equal(curve.radii > eps, robust)
    assert exact[0].sum() > exact[2].sum() > exact[4].sum()


@pytest.mark.parametrize("settings", [{}, {"one_hot": [[3, 4]]}])
@pytest.mark.filterwarnings("ignore:.*gradient masking")
def test_a_model_without_gradients_is_broken_inside_the_box(settings):
    class Cells(nn.Module):
        def forward(self, inputs):
            hits = ((inputs[:, :3].detach() - 0.35).abs() < 0.12).sum(1, keepdim=True)
            return F.pad(hits - 2.5, (1, 0))

    data = torch.zeros(5, 5), torch.zeros(5, dtype=torch.long)
    assert evaluate(Cells(), data, Perturbation("linf", 1.0, **settings)).robust_accuracy == 0
    assert evaluate(Cells(), data, Perturbation("linf", 0.2, **settings)).robust_accuracy == 1


@pytest.mark.parametrize("threat", THREATS)
def test_the_region_bounds_a_linear_function(threat):
    raw, weights = table(10), torch.randn(2, 10, 13)
    rows = all_rows(raw)
    gains = ((rows - raw) / STD * weights[:, None]).sum(-1)
    exact = gains.where(is_valid(raw, rows, *threat), -math.inf).amax(1)
    region = attacker(*threat).threat_model.batch(standardized(raw), None, MASK).region
    assert (region.maximum(weights) >= exact - 1e-4).all()
    if threat[0] == "linf":
        torch.testing.assert_close(region.maximum(weights), exact, atol=1e-4, rtol=0)


def trained_on(attack, raw, slope, steps, rule=None, state=None):
    """Ascend a fixed linear loss. Return the optimizer, and the raw rows of each weight pass."""
    inputs, weight, seen = standardized(raw), torch.ones((), requires_grad=True), []
    optimizer = FALOptimizer([weight], attack, lr=0.0, total_steps=steps)
    if rule is not None:
        optimizer.add_adversary_constraint(lambda z: rule(inputs, z), equality=rule is same_sum)
    if state is not None:
        optimizer.load_state_dict(state)

    def closure():
        moved = attack(inputs, torch.arange(len(raw)), mask=MASK)
        if not optimizer.in_inner_pass:
            seen.append(moved.detach() * STD + MEAN)
        return weight * (moved * STD * slope).sum(1).mean(), moved

    for _ in range(steps):
        optimizer.step(closure)
    return optimizer, torch.stack(seen)


@pytest.mark.parametrize("threat", THREATS)
@pytest.mark.parametrize("rule", [None, at_most, same_sum])
def test_training_sees_valid_rows_and_nears_the_worst(threat, rule):
    raw, slope = feasible_table(30), torch.randn(13)
    obeys = obeying(raw, rule) if rule else lambda rows: True
    _, seen = trained_on(attacker(*threat), raw, slope, 8, rule)
    assert (is_valid(raw, seen, *threat) & obeys(seen)).all()
    rows = all_rows(raw)
    best = ((rows - raw) @ slope).where(is_valid(raw, rows, *threat) & obeys(rows), 0).amax(0)
    share = ((seen[-1] - raw) @ slope).sum() / best.sum()
    assert share > (0.999 if threat[0] == "linf" and rule is None else 0.7)


@pytest.mark.parametrize("threat", THREATS)
def test_stored_rows_survive_a_state_dict(threat):
    raw, slope, first, second = table(), torch.randn(13), attacker(*threat), attacker(*threat)
    optimizer, seen = trained_on(first, raw, slope, 4)
    resumed = FALOptimizer([torch.ones((), requires_grad=True)], second, lr=0.0)
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    stored = second(standardized(raw), torch.arange(len(raw)), mask=MASK) * STD + MEAN
    assert ((stored - seen[-1]).abs() < 1e-3).all(1).float().mean() > 0.9  # a byte rounds


def test_a_masked_category_is_neither_left_nor_taken():
    inputs, mask = torch.eye(3), torch.tensor([True, True, False])
    data, attack = (inputs, torch.arange(3)), Perturbation("l2", 0, one_hot=[[0, 1, 2]])
    result = evaluate(nn.ConstantPad1d((0, 1), -1.0), data, attack, mask=mask, keep=True)
    assert torch.equal(result.adversarial, inputs[[1, 0, 2]])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"integer": [0, 2, 3]}, "True or False for each feature"),
        ({"integer": [True, False]}, "does not broadcast"),
        ({"direction": 0.5}, "1, -1 or 0"),
        ({"changes": (1, 2)}, "low <= 0 <= high"),
        ({"one_hot": [0, 1]}, "a list of feature positions for each"),
        ({"one_hot": [[0]]}, "at least two"),
        ({"one_hot": [[0, 1], [1, 2]]}, "once each"),
        ({"one_hot": [[2, 3]]}, "at least 4 features"),
        ({"one_hot": [[0, 1]]}, r"one_hot\[0\] must be zeros and at most one 1"),
        ({"one_hot": [[1, 2]]}, "mean= and std="),
        ({"max_switches": 1}, "needs one_hot"),
    ],
)
def test_bad_rules_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        Perturbation("linf", 1, **settings)(torch.tensor([[1.0, 1.0, 0.4]]))


def test_solve_refuses_whole_numbers_and_takes_a_direction():
    def solved(attack):
        weight = torch.zeros(1, dtype=torch.float64, requires_grad=True)
        inputs, slope = torch.zeros(1, 2).double(), torch.tensor([1.0, -1.0]).double()
        optimizer = FALOptimizer([weight], attack)
        return optimizer.solve(lambda: (attack(inputs) @ slope).sum() + weight.square().sum())

    found = solved(Perturbation("l2", 0.5, concavity=1.0, direction=1)).adversary[0]
    assert found[0].tolist() == pytest.approx([0.5, 0], abs=1e-4)
    with pytest.raises(ValueError, match="convex set"):
        solved(Perturbation("l2", 0.5, concavity=1.0, integer=True))


@pytest.mark.parametrize(("norm", "eps"), [("linf", 3), ("l1", 200)])
def test_whole_pixels_are_left_to_the_gradients(norm, eps):
    model = nn.Sequential(nn.Flatten(), nn.Linear(300, 2)).requires_grad_(False)
    pixels = torch.randint(256, (20, 3, 10, 10)) / 255
    model[1].bias -= model(pixels).mean(0)
    data = pixels, model(pixels).argmax(1)
    whole, any_size = (
        evaluate(model, data, Perturbation(norm, eps, std=255, integer=integer), keep=True)
        for integer in (True, None)
    )
    assert torch.equal(whole.robust, any_size.robust) and 0 < whole.robust_accuracy < 1
    torch.testing.assert_close(255 * whole.adversarial, (255 * whole.adversarial).round())
    assert whole.calls < 500
