"""What a step and an evaluation cost beyond the user's own passes."""

from __future__ import annotations

import time
from collections.abc import Callable

import common
import cooper
import task
import torch
import torch.nn.functional as F
import trainers
from quadratics import Quadratic
from quick_conv import quicken
from torch import Tensor, nn

from minimax_torch import FALOptimizer, Perturbation, formulations

EXAMPLES, STEPS = 640, 50


def interleaved(steps: dict[str, trainers.Step], seed: int) -> dict[str, float]:
    """Return mean milliseconds per step. The methods take turns on the same batches."""
    images, labels = task.load("train")
    order = torch.randperm(EXAMPLES, generator=torch.Generator().manual_seed(seed))
    batches = [(images[i], labels[i], i) for i in order.split(task.BATCH_SIZE)]
    totals = dict.fromkeys(steps, 0.0)
    for number in range(-len(batches) - 1, STEPS):
        for name, step in steps.items():
            start = time.process_time()
            step(*batches[number % len(batches)])
            totals[name] += (time.process_time() - start) * (number >= 0)
    return {name: 1e3 * total / STEPS for name, total in totals.items()}


def bare_passes(model: nn.Module) -> trainers.Step:
    """One input-gradient pass and one weight step, and nothing else: the floor for our step."""
    _, plain = trainers.plain(model, 0.1)

    def step(inputs: Tensor, labels: Tensor, index: Tensor) -> None:
        leaf = inputs.detach().requires_grad_()
        torch.autograd.grad(F.cross_entropy(model(leaf), labels), leaf)
        plain(inputs, labels, index)

    return step


def by_hand(model: nn.Module) -> trainers.Step:
    """The same passes around one warm-started sign step, without checks, probes or an anchor."""
    _, plain = trainers.plain(model, 0.1)
    stored = torch.zeros(EXAMPLES, 1, 28, 28)

    def step(inputs: Tensor, labels: Tensor, index: Tensor) -> None:
        leaf = (inputs + stored[index]).clamp(0, 1).requires_grad_()
        (gradient,) = torch.autograd.grad(F.cross_entropy(model(leaf), labels), leaf)
        stored[index] = delta = (leaf.detach() - inputs + 0.1 * gradient.sign()).clamp(-0.1, 0.1)
        plain((inputs + delta).clamp(0, 1), labels, index)

    return step


def step_cost(network: Callable[[], nn.Module], seed: int) -> dict[str, float]:
    """Time 50 steps after the first epoch, which holds one of the default step's probes."""
    model, attack = network(), Perturbation("linf", 0.1, bounds=(0, 1))
    unprobed = FALOptimizer(model.parameters(), attack, inner_steps=1)
    steps = {
        "plain": trainers.plain(network(), 0.1)[1],
        "bare": bare_passes(network()),
        "by_hand": by_hand(network()),
        "default": trainers.fal(network(), 0.1)[1],
        "unprobed": lambda x, y, i: unprobed.step(lambda: F.cross_entropy(model(attack(x, i)), y)),
    }
    ms = interleaved(steps, seed)
    return {
        "default_over_plain": ms["default"] / ms["plain"],
        "one_pass_over_plain": ms["unprobed"] / ms["plain"],
        "floor_over_plain": ms["bare"] / ms["plain"],
        "percent_beyond_floor": 100 * (1 - ms["bare"] / ms["unprobed"]),
        "percent_beyond_by_hand": 100 * (1 - ms["by_hand"] / ms["unprobed"]),
    }


def against_cooper(seed: int) -> dict[str, float]:
    """Bound each class's loss, sharing the forward pass; Cooper's attack is torchattacks' FGSM."""
    ours, theirs = task.network("relu"), task.network("relu")
    bound = formulations.class_loss_bound(1.0)
    fgsm = trainers.torchattacks.FFGSM(theirs, eps=0.1, alpha=0.125)

    def outputs(model: nn.Module, x: Tensor, y: Tensor) -> tuple[Tensor, formulations.Outputs]:
        logits = model(x)
        losses = F.cross_entropy(logits, y, reduction="none")
        return losses.mean(), formulations.Outputs(x, x, y, logits, losses)

    class Problem(cooper.ConstrainedMinimizationProblem):
        def __init__(self) -> None:
            super().__init__()
            multiplier = cooper.multipliers.DenseMultiplier(num_constraints=10)
            self.bound = cooper.Constraint(
                cooper.ConstraintType.INEQUALITY, cooper.formulations.Lagrangian, multiplier
            )

        def compute_cmp_state(self, x: Tensor, y: Tensor) -> cooper.CMPState:
            loss, found = outputs(theirs, x, y)
            state = cooper.ConstraintState(violation=bound(found)[0])
            return cooper.CMPState(loss=loss, observed_constraints={self.bound: state})

    problem = Problem()
    peer = cooper.optim.SimultaneousOptimizer(
        cmp=problem,
        primal_optimizers=torch.optim.Adam(theirs.parameters()),
        dual_optimizers=cooper.optim.nuPI(
            problem.dual_parameters(), lr=1.0, Ki=0.005, Kp=1.0, ema_nu=0.95, maximize=True
        ),
    )
    attack = Perturbation("linf", 0.1, bounds=(0, 1))
    robust = FALOptimizer(ours.parameters(), attack, inner_steps=1)
    alone = FALOptimizer(ours.parameters())
    for optimizer in (robust, alone):
        optimizer.add_constraint(bound)
    ms = interleaved(
        {
            "ours": lambda x, y, i: robust.step(lambda: outputs(ours, attack(x, i), y)),
            "cooper": lambda x, y, i: peer.roll(compute_cmp_state_kwargs={"x": fgsm(x, y), "y": y}),
            "ours_alone": lambda x, y, i: alone.step(lambda: outputs(ours, x, y)),
            "cooper_alone": lambda x, y, i: peer.roll(compute_cmp_state_kwargs={"x": x, "y": y}),
        },
        seed,
    )
    return {
        "with_attack": ms["ours"] / ms["cooper"],
        "without_attack": ms["ours_alone"] / ms["cooper_alone"],
    }


def solve_overhead(seed: int) -> dict[str, float]:
    """Return the share of a solve at n = m = 400 outside the closure and its backward pass."""
    problem, inside = Quadratic((400, 400), seed), 0.0
    optimizer, x, y = problem.optimizer()

    def timed(function: Callable) -> Callable:
        def call(*arguments: object, **keywords: object) -> object:
            nonlocal inside
            start = time.perf_counter()
            result = function(*arguments, **keywords)
            inside += time.perf_counter() - start
            return result

        return call

    backward, torch.autograd.grad = torch.autograd.grad, timed(torch.autograd.grad)
    start = time.perf_counter()
    optimizer.solve(timed(lambda: problem.f(x, y)))
    total, torch.autograd.grad = time.perf_counter() - start, backward
    return {"outside_percent": 100 * (1 - inside / total)}


PARTS = {
    "step": lambda seed: step_cost(lambda: task.network("relu"), seed),
    "step_quick": lambda seed: step_cost(lambda: quicken(task.network("relu")), seed),
    "step_resnet": lambda seed: step_cost(lambda: task.network("resnet"), seed),
    "cooper": against_cooper,
    "solve": solve_overhead,
}

if __name__ == "__main__":
    options = common.arguments(
        __doc__, parts={"nargs": "*", "default": list(PARTS), "choices": PARTS}
    )
    for part in options.parts:
        for seed in range(3):
            torch.manual_seed(seed)
            common.record("costs", {"part": part, "seed": seed, **PARTS[part](seed)})
    for (part,), rows in common.grouped(common.recorded("costs", ["part", "seed"]), "part").items():
        for key in list(rows[0])[2:]:
            common.print_row(part, key, common.spread((row[key] for row in rows), 2))
