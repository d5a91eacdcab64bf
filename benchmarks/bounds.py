"""Stated bounds on the reference task, beside fixed weights, TRADES and Cooper.

Every run here has the same warm-started adversary, so what differs is how the objective is formed.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import common
import cooper
import task
import torch
import torch.nn.functional as F
import trainers
from quick_conv import quicken
from torch import Tensor, nn

from minimax_torch import FALOptimizer, Perturbation, evaluate, formulations
from minimax_torch._app.data import augment

Findings = dict[str, float]
EPS = 0.1


def train(
    model: nn.Module,
    attack: Perturbation,
    optimizer: FALOptimizer,
    closure: Callable[[Tensor, Tensor, Tensor], object] | None = None,
) -> Findings:
    closure = closure or partial(formulations.robust_loss, model, attack)
    images, labels = task.load("train")
    step = lambda x, y, i: optimizer.step(lambda: closure(x, y, i))  # noqa: E731
    passes = trainers.inner_passes(optimizer)
    trainers.fit((optimizer, step), images, labels, 5, torch.initial_seed())
    error = 100 - common.percent(task.correct(model, images, labels))
    return {"train_error": error, "passes": sum(passes) / len(passes)}


def reference() -> tuple[nn.Module, Perturbation, FALOptimizer]:
    model, attack = quicken(task.network("relu")), Perturbation("linf", EPS, bounds=(0, 1))
    return model, attack, FALOptimizer(model.parameters(), attack)


def floor(bound: float) -> Findings:
    model, attack, optimizer = reference()
    optimizer.add_constraint(formulations.clean_error_bound(model, bound), name="error")
    found = train(model, attack, optimizer) | task.scores(model, EPS)
    return found | {"weight": optimizer.multipliers["error"].item()}


def fixed_weight(weight: float) -> Findings:
    model, attack, optimizer = reference()

    def closure(x: Tensor, y: Tensor, index: Tensor) -> Tensor:
        loss = F.cross_entropy(model(attack(x, index)), y)
        weight_pass = next(model.parameters()).requires_grad
        return loss + weight * F.cross_entropy(model(x), y) if weight and weight_pass else loss

    return train(model, attack, optimizer, closure) | task.scores(model, EPS)


def trades(beta: float) -> Findings:
    """The loss of Zhang et al. (2019): clean cross-entropy plus beta times a KL divergence."""
    model, attack, optimizer = reference()

    def closure(x: Tensor, y: Tensor, index: Tensor) -> Tensor:
        clean, attacked = model(x).log_softmax(1), model(attack(x, index)).log_softmax(1)
        divergence = F.kl_div(attacked, clean, reduction="batchmean", log_target=True)
        # The adversary ascends the divergence alone, so the clean term is no part of its gap.
        weight_pass = next(model.parameters()).requires_grad
        return F.nll_loss(clean, y) + beta * divergence if weight_pass else divergence

    return train(model, attack, optimizer, closure) | task.scores(model, EPS)


def with_cooper(bound: float, dual: str) -> Findings:
    """Cooper's multiplier and dual optimizer weigh the clean loss; we supply the attack."""
    model, attack, optimizer = reference()
    multiplier = cooper.multipliers.DenseMultiplier(num_constraints=1)
    constraint = cooper.Constraint(
        cooper.ConstraintType.INEQUALITY, cooper.formulations.Lagrangian, multiplier
    )
    settings = {"params": multiplier.parameters(), "maximize": True}
    ascent = (
        cooper.optim.nuPI(**settings, lr=1.0, Ki=0.005, Kp=5.0, ema_nu=0.95)
        if dual == "nuPI"
        else torch.optim.SGD(**settings, lr=0.005)
    )

    def closure(x: Tensor, y: Tensor, index: Tensor) -> Tensor:
        loss = F.cross_entropy(model(attack(x, index)), y)
        if not next(model.parameters()).requires_grad:
            return loss
        logits = model(x)
        state = cooper.ConstraintState(
            violation=F.cross_entropy(logits, y).view(1),
            strict_violation=((logits.argmax(1) != y).float().mean() - bound).view(1),
        )
        for_weights, for_multiplier = (
            constraint.compute_contribution_to_lagrangian(state, side).lagrangian_contribution
            for side in ("primal", "dual")
        )
        for_multiplier.backward()
        return loss + for_weights

    def ascend(*_: object) -> None:
        ascent.step()
        ascent.zero_grad()
        multiplier.post_step_()

    optimizer.register_step_post_hook(ascend)
    found = train(model, attack, optimizer, closure) | task.scores(model, EPS)
    return found | {"weight": multiplier.weight.item()}


def classes(excess: Callable) -> Findings:
    model, attack, optimizer = reference()
    optimizer.add_constraint(excess)
    return train(model, attack, optimizer) | task.scores(model, EPS)


def on_adversary(
    model: nn.Module, attack: Perturbation, excess: Callable
) -> tuple[Findings, Tensor]:
    """Train under a constraint on the adversary; return its values over the last epoch too."""
    optimizer, values = FALOptimizer(model.parameters(), attack), []

    def recorded(outputs: formulations.Outputs) -> Tensor:
        value = excess(outputs)
        if next(model.parameters()).requires_grad:
            values.append(value.detach().flatten())
        return value

    optimizer.add_adversary_constraint(recorded, name="d")
    found = train(model, attack, optimizer) | task.scores(model, EPS)
    test = tuple(tensor[:1000] for tensor in task.load("t10k"))
    in_l2 = evaluate(model, test, Perturbation("l2", 1.0, bounds=(0, 1)))
    found |= {"l2": 100 * in_l2.robust_accuracy, "weight": optimizer.multipliers["d"].mean().item()}
    return found, torch.cat(values[-len(values) // 5 :])


def wasserstein(budget: float) -> Findings:
    attack = Perturbation("l2", 4.0, bounds=(0, 1), concavity=0.1)
    found, values = on_adversary(
        quicken(task.network("silu")), attack, formulations.transport_budget(budget)
    )
    return found | {
        "spent": budget + values.mean().item(),
        "spent_at_end": budget + values[-50:].mean().item(),
    }


def perceptual(bound: float) -> Findings:
    model = quicken(task.network("relu"))
    excess = formulations.feature_distance_bound(model, bound)
    found, values = on_adversary(model, Perturbation("l2", 4.0, bounds=(0, 1)), excess)
    return found | {
        "within": common.percent(values <= 0.05 * bound),
        "tight": common.percent(values.abs() <= 0.05 * bound),
    }


def augmentation(warm_start: str) -> Findings:
    """Crop and flip after the attack ("carried"), or before it and without warm starts."""
    model, attack, optimizer = reference()

    def step(x: Tensor, y: Tensor, index: Tensor) -> None:
        move = augment.draw(x, 2, True)
        moved = move(x)
        perturbed = (
            (lambda: move(attack(x, index))) if warm_start == "carried" else (lambda: attack(moved))
        )
        optimizer.step(lambda: F.cross_entropy(model(perturbed()), y))

    passes = trainers.inner_passes(optimizer)
    trainers.fit((optimizer, step), *task.load("train"), 5, torch.initial_seed())
    return task.scores(model, EPS) | {"passes": sum(passes) / len(passes)}


RUNS: dict[str, Callable[[], Findings]] = {
    **{f"floor_{bound}": partial(floor, bound / 100) for bound in (12, 13, 14)},
    **{f"weight_{weight}": partial(fixed_weight, weight) for weight in (0, 0.3, 1)},
    **{f"trades_{beta}": partial(trades, beta) for beta in (1, 3, 6)},
    **{f"cooper_{dual}": partial(with_cooper, 0.13, dual) for dual in ("ascent", "nuPI")},
    "classes": partial(classes, formulations.class_loss_bound(1.0)),
    "classes_error": partial(classes, formulations.class_error_bound(0.5)),
    "wasserstein": partial(wasserstein, 1.0),
    "perceptual": partial(perceptual, 0.25),
    **{f"augment_{kind}": partial(augmentation, kind) for kind in ("carried", "none")},
}

if __name__ == "__main__":
    options = common.arguments(
        __doc__,
        runs={"nargs": "*", "default": list(RUNS), "choices": RUNS},
        seed={"type": int, "default": 0},
    )
    for name in options.runs:
        torch.manual_seed(options.seed)
        common.record("bounds", {"run": name, "seed": options.seed, **RUNS[name]()})
