import re

import pytest
import torch
from problems import vector
from rigs import Rig, assert_same
from torch import nn

from minimax_torch import FALOptimizer, formulations


def line(**settings):
    x = vector(0.0).requires_grad_()
    return FALOptimizer([x], **{"lr": 0.05, **settings}), x


def test_value_drives_the_multiplier_and_gradient_drives_x():
    optimizer, x = line(base=torch.optim.SGD)
    optimizer.add_constraint(lambda: formulations.with_surrogate(x - 1, 2 * x), name="c")
    for _ in range(400):
        optimizer.step(lambda: (x - 3).square().sum())
    assert (x.item(), optimizer.multipliers["c"].item()) == pytest.approx((1, 2), abs=1e-3)


def test_per_example_constraints_on_x():
    x, target = torch.zeros(6, requires_grad=True), torch.arange(6.0)
    optimizer = FALOptimizer([x], lr=0.5, base=torch.optim.SGD)
    optimizer.add_constraint(lambda: x[index] - 2.5, name="cap", index=lambda: index)
    for step in range(400):
        index = torch.arange(step % 2, 6, 2)
        optimizer.step(lambda: (x - target)[index].square().mean() / 2)
    assert x.tolist() == pytest.approx([0, 1, 2, 2.5, 2.5, 2.5], abs=1e-3)
    assert optimizer.multipliers["cap"].tolist() == pytest.approx(
        [0, 0, 0, 0.5, 1.5, 2.5], abs=1e-3
    )


def test_an_absent_class_keeps_its_multiplier():
    rig = Rig(coupled=False)
    rig.optimizer.add_constraint(formulations.class_loss_bound(0.01), name="tight")
    rig.train(5)
    before = rig.optimizer.multipliers["tight"]
    for _ in range(25):
        rig.optimizer.step(rig.closure((rig.labels != 1).nonzero()[:, 0]))
    assert before[1] > 0
    assert (rig.optimizer.multipliers["tight"] == before).tolist() == [False, True, False]


def test_infeasible_constraints_are_reported_with_bounded_penalties():
    optimizer, x = line()
    optimizer.add_constraint(lambda: x.square() + 1, name="never")
    optimizer.add_constraint(lambda: x - 5, name="easy")
    with pytest.warns(RuntimeWarning, match="'never' looks infeasible") as caught:
        for _ in range(1200):
            optimizer.step(lambda: (x - 1).square().sum())
    assert len(caught) == 1
    never, easy = optimizer.constraint_report().splitlines()
    assert never.startswith("never: violated by 1, and looks infeasible (value 1 +- ")
    assert easy.startswith("easy: holds (value -5")
    assert max(optimizer.metrics["penalty/never"], optimizer.metrics["multiplier/never"]) < 1e8


@pytest.mark.parametrize(
    ("constraint", "settings", "message"),
    [
        (lambda x: lambda: (x > -1).double(), {}, "'c' has no gradient.*surrogate"),
        (lambda x: lambda: x > 0, {}, "'c' must return a floating-point tensor"),
        (lambda x: lambda outputs: x, {}, "Return .loss, outputs."),
        (lambda x: lambda a, b: x, {}, "no argument, or one"),
        (lambda x: x, {}, "must be a callable"),
        (lambda x: lambda: x, {"penalty": 0}, "penalty.*> 0"),
        (lambda x: lambda: x, {"penalty": -1}, "penalty.*> 0"),
        (lambda x: lambda: x, {"per_example": True}, "index=lambda"),
        (lambda x: lambda sizes=iter((1, 2)): x.expand(next(sizes)), {}, "shape"),  # noqa: B008
    ],
)
def test_mistakes_are_named(constraint, settings, message):
    optimizer, x = line()
    with pytest.raises((ValueError, TypeError), match=message):
        optimizer.add_constraint(constraint(x), name="c", **settings)
        for _ in range(2):
            optimizer.step(x.sum)


class NanGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx, tensor):
        return tensor.clone()

    @staticmethod
    def backward(ctx, gradient):
        return gradient * torch.nan


@pytest.mark.parametrize(
    "source",
    ["the loss", "the inputs", "the adversary's gradient", "parameters' gradient", "'extra'"],
)
def test_a_non_finite_value_changes_nothing_and_is_named(source):
    rig, broken = Rig(nn.BatchNorm1d(8)), False
    rig.optimizer.add_constraint(
        lambda o: o.losses.mean() - (torch.inf if broken and "extra" in source else 9), name="extra"
    )
    rig.train(3)
    before, broken = rig.snapshot(), True
    if source == "the inputs":
        rig.inputs[0, 0] = torch.nan

    def closure():
        loss, outputs = rig.closure(torch.arange(16))()
        culprit = {
            "the adversary's gradient": outputs.perturbed,
            "parameters' gradient": rig.model[0].bias,
        }
        if source in culprit:
            loss = loss + NanGradient.apply(culprit[source]).sum()
        return loss * (torch.nan if source == "the loss" else 1), outputs

    with pytest.warns(RuntimeWarning, match=source):
        rig.optimizer.step(closure)
    assert_same(rig.snapshot(), before)


def test_a_tensor_adversary_is_rolled_back_and_endless_nans_raise():
    x, y = (vector(1.0).requires_grad_() for _ in range(2))
    optimizer = FALOptimizer([x], [y])
    with pytest.warns(RuntimeWarning, match="the loss"), pytest.raises(FloatingPointError):
        for _ in range(100):
            optimizer.step(lambda: (x * y).sum() + torch.nan)
    assert (x.item(), y.item()) == (1, 1)


@pytest.mark.parametrize(
    ("level", "noise", "outcome"),
    [
        (0.1, 0.3, "violated by"),
        (-0.2, 0.3, "holds ("),
        (-0.01, 0.3, "holds up"),
        (3e-8, 0, "holds"),
    ],
)
def test_the_report_gives_a_value_within_its_stated_error(level, noise, outcome):
    optimizer, x = line(lr=0.0)
    rare = lambda: (x + level + noise * torch.randn(())) * (noise == 0 or torch.rand(()) < 0.5)
    optimizer.add_constraint(lambda: rare().float(), name="c")
    for _ in range(603):
        optimizer.step(x.sum)
    report = optimizer.constraint_report()
    value, error = map(float, re.search(r"value (\S+) \+- (\S+),", report).groups())
    assert report.startswith(f"c: {outcome}")
    assert value == pytest.approx(level, abs=2.5 * error + 1e-9)
    assert error == pytest.approx(noise / 57**0.5, rel=0.3)


def test_the_multiplier_follows_held_out_values_and_x_follows_the_training_gradient():
    optimizer, x = line(base=torch.optim.SGD)
    optimizer.add_constraint(lambda value: value, name="c")
    for _ in range(400):
        optimizer.step(
            lambda: ((x - 3).square().sum(), 2 * x - 4), held_out=lambda: (x.sum(), x - 1)
        )
    assert (x.item(), optimizer.multipliers["c"].item()) == pytest.approx((1, 2), abs=5e-3)


def test_noisy_held_out_values_keep_a_margin_of_a_fifth_of_their_deviation():
    optimizer, x = line(base=torch.optim.SGD, lr=0.5)
    optimizer.add_constraint(lambda value: value)
    noise, path = torch.randn(50), []
    noise = 0.5 * (noise - noise.mean()) / noise.std()
    for shift in torch.cat([noise[torch.randperm(50)] for _ in range(50)]):
        optimizer.step(
            lambda: ((x - 1.5).square().sum() / 10, x - 1), held_out=lambda: (x[0], x - 1 + shift)
        )
        path.append(x.item())
    assert torch.tensor(path[-500:]).mean() == pytest.approx(1 - 0.5 / 5, abs=0.035)


@pytest.mark.parametrize("attacked", [True, False])
def test_a_held_out_batch_is_attacked_but_never_trained_on(attacked):
    rig, twin, seen = (
        Rig(nn.BatchNorm1d(8), coupled=False),
        Rig(nn.BatchNorm1d(8), coupled=False),
        [],
    )
    rows = torch.arange(24, 48)

    def held_out():
        attack = rig.attack if attacked else None
        seen.append(
            formulations.robust_loss(rig.model, attack, rig.inputs[rows], rig.labels[rows], rows)
        )
        return seen[-1]

    rig.optimizer.step(rig.closure(torch.arange(24)), held_out=held_out)
    twin.optimizer.step(twin.closure(torch.arange(24)))
    assert_same(rig.model.state_dict(), twin.model.state_dict())
    assert (seen[-1][0] > seen[0][0]) == attacked
    worst = formulations.class_loss_bound(0.8)(seen[-1][1])[0].max()
    assert rig.optimizer.metrics["value/classes"] == pytest.approx(worst.item())
