"""The attack's warm-up, its probes, and warm starts."""

import pytest
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn

from minimax_torch import FALOptimizer, Perturbation
from minimax_torch._training.inner.attack_schedule import PROBE, SETTINGS, AttackSchedule


def take_warm_steps(schedule, probes, gain, missed):
    for _ in range(probes * SETTINGS.probe_period):
        measured = dict(zip(PROBE, (1.0, gain, 1.0, missed, 1.0, gain - 1), strict=True))
        schedule.advance(measured if schedule.plan(None).probing else {})
    return schedule.plan(None)


def test_passes_follow_the_gap_and_length_follows_the_gain():
    schedule = AttackSchedule()
    for gain, missed, steps, length in ((1.1, 0.1, 1, 1), (0.1, 0.8, 8, 0.4), (0.9, 0.0, 1, 1)):
        plan = take_warm_steps(schedule, 20, gain, missed)
        assert (plan.steps, plan.warm_step, plan.restart) == (steps, length, gain > 1)


def test_random_starts_warm_up_unless_the_passes_are_fixed():
    schedule, lengths = AttackSchedule(), []
    assert schedule.plan(2).cold_step > 1
    for _ in range(SETTINGS.warm_up):
        lengths.append(schedule.plan(None).cold_step)
        schedule.advance({})
    assert lengths == sorted(lengths)
    assert 0 < lengths[0] < 0.2 < 1 < lengths[-1]


def test_the_warm_up_takes_a_share_of_a_short_run():
    def length(step, total_steps):
        return AttackSchedule(count=step - 1).plan(None, total_steps).cold_step

    assert length(3, 40) < length(20, 40) == length(100, 10_000) > length(99, 10_000)


def test_warm_up_keeps_more_of_a_young_networks_units_alive():
    digits = load_digits()
    inputs, labels = torch.tensor(digits.data / 16).float(), torch.tensor(digits.target)

    def active_share(**settings):
        torch.manual_seed(0)
        model = nn.Sequential(
            nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10)
        )
        attack = Perturbation("linf", 0.3, bounds=(0, 1))
        optimizer = FALOptimizer(model.parameters(), attack, lr=3e-3, **settings)
        for i in torch.arange(len(inputs)).split(32):
            optimizer.step(lambda: F.cross_entropy(model(attack(inputs[i], i)), labels[i]))
        return (model[:4](inputs) > 0).any(0).float().mean()

    assert active_share() > active_share(inner_steps=2) + 0.15


def gain_of_pgd(loss, inputs, eps):
    point = inputs + eps * (2 * torch.rand_like(inputs) - 1)
    for _ in range(10):
        (gradient,) = torch.autograd.grad(loss(point.requires_grad_()), point)
        point = (point.detach() + eps / 4 * gradient.sign()).clamp(inputs - eps, inputs + eps)
    return (loss(point) - loss(inputs)).item()


def share_of_pgds_gain(kind, warm):
    torch.manual_seed(0)
    data, labels = torch.rand(128, 96), torch.arange(128) % 6
    model = nn.Sequential(nn.Linear(96, 64), nn.GELU(), nn.Linear(64, 6))
    embeddings, attack = model(data).detach(), Perturbation("linf", 0.03)
    optimizer = FALOptimizer(model.parameters(), attack, lr=1e-3)
    found = possible = 0.0
    for step, rows in enumerate(torch.cat([torch.randperm(128) for _ in range(60)]).split(32)):

        def loss(points):
            if kind == "drift":
                return F.mse_loss(model(points), embeddings[rows])
            return F.cross_entropy(model(points), labels[rows])

        inputs = data[rows].roll(step % 7, 1) if kind == "augmented" else data[rows]
        late = step >= 220
        clean, best = (loss(inputs).item(), gain_of_pgd(loss, inputs, 0.03)) if late else (0, 0)
        attacked = optimizer.step(lambda: loss(attack(inputs, rows if warm else None)))
        found, possible = found + late * (attacked.item() - clean), possible + best
    return found / possible


@pytest.mark.parametrize("kind", ["drift", "augmented"])
def test_a_warm_start_is_no_weaker_than_a_random_one(kind):
    warm, cold = (share_of_pgds_gain(kind, warm) for warm in (True, False))
    assert warm > max(0.88, cold - 0.01)
