"""Decides, between a step's passes and its updates, whether the step may be kept."""

from __future__ import annotations

import warnings
from collections.abc import Iterable

import torch
from torch import Tensor

from ..._problem.game import Game
from ..._tensors import norm
from ..dual.values import BatchValue
from .deferred_checks import CheckResults, DeferredChecks
from .passes import Passes

MAX_SKIPS = 50


def gradient_norm(passes: Passes) -> Tensor:
    """Return the norm of x's gradient, still scaled. It must be finite."""
    checks = passes.checks
    gradients = [tensor.grad for tensor in passes.x if tensor.grad is not None]
    if not gradients:
        raise ValueError(
            "No parameter received a gradient. Check that the closure uses the parameters that "
            "the optimizer was given, and that they require gradients."
        )
    result = norm(gradients)
    names = ", ".join(repr(constraint.name) for constraint in passes.game.constraints)
    source = f"the loss or of a constraint ({names})" if names else "the loss"
    checks.expect_finite(f"the parameters' gradient of {source}", result)
    return result


def read_checks(
    passes: Passes, loss: Tensor | None, batch_values: Iterable[BatchValue]
) -> CheckResults:
    """Make the step's one read from the device."""
    _check_batches(passes.game, passes.checks)
    per_example = [m for m in batch_values if m.constraint.per_example]
    for batch_value in per_example:
        if batch_value.index is not None:
            passes.checks.note_index(batch_value.index)
    examples = len(per_example[0].value) if per_example else 0
    device = passes.x[0].device
    passes.checks.means["loss"] = torch.zeros((), device=device) if loss is None else loss
    return passes.checks.read(passes.ranks, examples, device)


def report_skip(passes: Passes, skips: int) -> None:
    """Say why the step was skipped, and give up after too many `skips` in a row."""
    source = passes.checks.first_non_finite()
    message = (
        f"Found a non-finite value (NaN or inf) in {source}, so the step was skipped: weights, "
        "multipliers and perturbations are as they were. Check the data, or lower lr."
    )
    if source.startswith("constraint"):
        message += " A mean over no examples is NaN: return (means, counts), or zero for it."
    if skips >= MAX_SKIPS:
        raise FloatingPointError(f"{message} The last {skips} steps were all skipped.")
    # Under loss scaling, a gradient that overflows now and then is how the scale is found.
    if passes.scaler is None or "gradient" not in source:
        warnings.warn(message, RuntimeWarning, stacklevel=2)


def _check_batches(game: Game, checks: DeferredChecks) -> None:
    for batch in game.batches:
        overshoot = batch.overshoot()
        checks.expect_finite("the inputs", overshoot, first=True)
        checks.expect_not(overshoot, batch.bounds_error)
        if batch.index is not None:
            checks.note_index(batch.index)
    for check in game.usage_checks():
        checks.expect_not(*check)
