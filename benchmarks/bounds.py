"""Stated bounds on the reference task: our defaults, and Cooper's dual ascent at some rates.

Every run has our adversary, so only the multipliers differ. A bound is measured at the end on the
whole training set; one under attack, at the perturbations that the last epoch stored.
"""

from __future__ import annotations

from typing import Any

import common
import cooper
import torch
import trainers
import yardsticks
from quick_conv import quicken
from task import REFERENCE
from torch import Tensor, nn

from minimax_torch import FALOptimizer, Perturbation, formulations

BOUNDS = {
    "clean error 12": lambda model: formulations.clean_error_bound(model, 0.12),
    "clean error 14.5": lambda model: formulations.clean_error_bound(model, 0.145),
    "class loss 100": lambda model: formulations.class_loss_bound(1.0),
    "class error 50": lambda model: formulations.class_error_bound(0.5),
}


def values(found: Any) -> tuple[Tensor, Tensor]:
    """Return a bound's entries and their counts, which a plain value leaves out."""
    return found if isinstance(found, tuple) else (found.view(1), torch.ones(1))


def with_cooper(optimizer: FALOptimizer, bound: Any, entries: int, rate: float) -> Any:
    """Return what adds Cooper's term to a closure's loss. Its dual step follows our step."""
    multiplier = cooper.multipliers.DenseMultiplier(num_constraints=entries)
    constraint = cooper.Constraint(
        cooper.ConstraintType.INEQUALITY, cooper.formulations.Lagrangian, multiplier
    )
    ascent = torch.optim.SGD(multiplier.parameters(), lr=rate, maximize=True)

    def ascend(*_: object) -> None:
        ascent.step()
        ascent.zero_grad()
        multiplier.post_step_()

    def weighted(loss: Tensor, outputs: formulations.Outputs) -> Tensor:
        if optimizer.in_inner_pass:
            return loss
        value, count = values(bound(outputs))
        state = cooper.ConstraintState(violation=value * (count > 0))
        for_weights, for_multiplier = (
            constraint.compute_contribution_to_lagrangian(state, side).lagrangian_contribution
            for side in ("primal", "dual")
        )
        for_multiplier.backward()
        return loss + for_weights

    optimizer.register_step_post_hook(ascend)
    return weighted


@torch.no_grad()
def over(
    model: nn.Module, attack: Perturbation, bound: Any, images: Tensor, labels: Tensor
) -> float:
    parts = [
        values(bound(formulations.robust_loss(model, attack, images[rows], labels[rows], rows)[1]))
        for rows in torch.arange(len(images)).split(500)
    ]
    return 100 * (sum(v * n for v, n in parts) / sum(n for _, n in parts)).max().item()


def measure(name: str, method: str, seed: int) -> None:
    torch.manual_seed(seed)
    (train, test), model = REFERENCE.data(), quicken(REFERENCE.model())
    attack, bound = Perturbation("linf", REFERENCE.eps, bounds=(0, 1)), BOUNDS[name](model)
    optimizer, finish = FALOptimizer(model.parameters(), attack, lr=REFERENCE.lr), None
    if method == "ours":
        optimizer.add_constraint(bound)
    elif method != "free":
        finish = with_cooper(optimizer, bound, 10 if "class" in name else 1, float(method))

    def step(*batch: Tensor) -> None:
        def closure() -> Any:
            found = formulations.robust_loss(model, attack, *batch)
            return finish(*found) if finish else found

        with trainers.half_precision():
            optimizer.step(closure)

    trainers.Run((optimizer, step), train, REFERENCE.epochs, seed).advance()
    row = {
        "bound": name,
        "method": method,
        "seed": seed,
        "over": over(model, attack, bound, *train),
    }
    common.record("bounds", row | yardsticks.scores(model, test, REFERENCE.eps, seed))


if __name__ == "__main__":
    options = common.arguments(
        __doc__,
        bounds={"nargs": "*", "default": list(BOUNDS), "choices": BOUNDS},
        methods={"nargs": "*", "default": ["ours"], "help": "ours, free, or one of Cooper's rates"},
        seeds={"type": int, "nargs": "*", "default": [0, 1, 2]},
    )
    for seed in options.seeds:
        for name in options.bounds:
            for method in options.methods:
                measure(name, method, seed)
    rows = common.recorded("bounds", ["bound", "method", "seed"])
    for key, own in common.grouped(rows, "bound", "method").items():
        columns = ("over", "clean", "apgd", "worst_class")
        common.print_row(*key, *(common.by_seed(own, c) for c in columns))
