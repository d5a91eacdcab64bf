"""A small classifier with constraints on both players, and ways to compare optimizers."""

import copy
import os
import subprocess
import sys
from pathlib import Path

import torch
from torch import nn

from minimax_torch import FALOptimizer, Perturbation, WeightPerturbation, formulations, prox

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"


def blobs(count=48, dtype=torch.float64, device="cpu"):
    generator = torch.Generator("cpu").manual_seed(1)
    labels = torch.arange(count, device="cpu") % 3
    centres, noise = (torch.rand(n, 6, generator=generator, device="cpu") for n in (3, count))
    return (0.7 * centres[labels] + 0.3 * noise).to(device, dtype), labels.to(device)


def network(*middle, dtype=torch.float64, device="cpu"):
    torch.manual_seed(2)
    with torch.device("cpu"):
        return nn.Sequential(nn.Linear(6, 8), *middle, nn.Tanh(), nn.Linear(8, 3)).to(device, dtype)


class Rig:
    """Has a vector constraint on x, and a shared and a per-example one on the adversary."""

    def __init__(
        self, *middle, dtype=torch.float64, device="cpu", wrap=None, coupled=True, **settings
    ):
        self.inputs, self.labels = blobs(dtype=dtype, device=device)
        self.model = network(*middle, dtype=dtype, device=device)
        self.forward = wrap(self.model) if wrap else self.model
        self.attack = Perturbation("linf", 0.1, bounds=(0, 1), seed=3)
        settings = {"lr": 0.02, "inner_steps": 2 if coupled else None, **settings}
        self.optimizer = FALOptimizer(self.model.named_parameters(), self.attack, **settings)
        self.optimizer.add_constraint(formulations.class_loss_bound(0.8), name="classes")
        if coupled:
            self.optimizer.add_adversary_constraint(
                formulations.transport_budget(1e-3), name="budget"
            )
            self.optimizer.add_adversary_constraint(reach, name="reach")

    def batch(self, step):
        return (torch.arange(16, device=self.labels.device) * 5 + 7 * step) % 48

    def closure(self, index):
        inputs, labels = self.inputs[index], self.labels[index]
        return lambda: formulations.robust_loss(self.forward, self.attack, inputs, labels, index)

    def train(self, steps, start=0):
        for step in range(start, start + steps):
            loss = self.optimizer.step(self.closure(self.batch(step)))
        return loss

    def snapshot(self):
        return copy.deepcopy(
            {"model": self.model.state_dict(), "optimizer": self.optimizer.state_dict()}
        )


MIXES = ["two balls", "two inputs", "tensor", "weights", "two balls, tensor, weights"]


class Mix:
    """A model of two inputs against several adversaries, with constraints on both players."""

    def __init__(self, mix, wrap=None, dtype=torch.float64, **settings):
        (self.inputs, self.labels), self.model = blobs(dtype=dtype), network(dtype=dtype)
        self.forward = wrap(self.model) if wrap else self.model
        self.first = self.second = Perturbation("linf", 0.1, bounds=(0, 1), seed=3)
        self.shift = torch.zeros(6, dtype=dtype, requires_grad="tensor" in mix)
        adversaries = [self.first]
        if "two balls" in mix:
            self.second = Perturbation("l1", 0.3, bounds=(0, 1), seed=4)
            adversaries.append(self.second)
        elif mix != "two inputs":
            self.second = lambda inputs, index: inputs
        adversaries += [{"params": [self.shift], "prox": prox.L2Ball(0.1)}] * ("tensor" in mix)
        adversaries += [WeightPerturbation(0.02)] * ("weights" in mix)
        self.optimizer = FALOptimizer(self.model.parameters(), adversaries, lr=0.02, **settings)
        self.optimizer.add_constraint(lambda out: out[0].mean() - 0.9, name="loss")
        self.optimizer.add_adversary_constraint(lambda out: out[1].sum(1) - 0.05, name="sum")

    def step(self, index=None):
        index = torch.arange(48) if index is None else index
        left, right = self.inputs[index].split(3, 1)

        def closure():
            self.perturbed = torch.cat((self.first(left, index), self.second(right, index)), 1)
            logits = self.forward(self.perturbed + self.shift)
            losses = nn.functional.cross_entropy(logits, self.labels[index], reduction="none")
            return losses.mean(), (losses, self.perturbed - self.inputs[index])

        return self.optimizer.step(closure)


def reach(outputs):
    """Depends on both players."""
    distance = (outputs.perturbed - outputs.inputs).square().sum(1)
    return distance + 1e-3 * outputs.logits[:, 0].tanh() - 5e-3


def assert_same(first, second, tol=0.0, path=""):
    """Compare nested containers; with the default tolerance, bit for bit."""
    if isinstance(first, dict):
        assert first.keys() == second.keys(), path
        for key in first:
            assert_same(first[key], second[key], tol, f"{path}/{key}")
    elif isinstance(first, (list, tuple)):
        for position, pair in enumerate(zip(first, second, strict=True)):
            assert_same(*pair, tol, f"{path}/{position}")
    elif isinstance(first, torch.Tensor):
        torch.testing.assert_close(first, second, rtol=tol, atol=tol, msg=lambda m: f"{path}: {m}")
    else:
        assert first == second, path


def python(*arguments, wait=True):
    """Run a fresh interpreter that imports this checkout."""
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join((str(ROOT), str(ROOT / "tests")))}
    process = subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    if not wait:
        return process
    try:
        output = process.communicate(timeout=400)[0]
    finally:
        process.kill()
    assert process.returncode == 0, output
    return output
