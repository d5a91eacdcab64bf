"""The middle loop on minibatches: Algorithm 1's proximal-point method, one step at a time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..._tensors import norm
from ...prox import Operator

# Steps spent on one proximal subproblem before the anchor moves to the current x.
ANCHOR_PERIOD = 20
DEFAULT_WEIGHT = 0.004


@dataclass
class Parameter:
    """One tensor of x that has a gradient in this step."""

    position: int
    tensor: Tensor
    gradient: Tensor
    lr: float | Tensor
    prox: Operator | None


@dataclass
class ProximalPoint:
    """Approximates min over x of H(x) + p(x) + |x - anchor|^2 / (2 t), then moves the anchor.

    The quadratic is applied through its own proximal operator, which moves x the fraction
    `weight` of the way back to the anchor. That is independent of the loss's scale and of the
    base optimizer, and it damps the cycles that descent against an ascending player falls into.
    """

    age: int = 0
    # anchor - x, by position. Unlike the anchor, it stays right if the user overwrites x.
    offsets: dict[int, Tensor] = field(default_factory=dict)

    def step(self, base: torch.optim.Optimizer, weight: float) -> Tensor | None:
        """Take one step of the base optimizer on the subproblem, then apply p's operator.

        Returns the gradient mapping's norm if there is an operator.
        """
        pairs = [(tensor, group) for group in base.param_groups for tensor in group["params"]]
        parameters = [
            Parameter(position, tensor, tensor.grad, group["lr"], group.get("prox"))
            for position, (tensor, group) in enumerate(pairs)
            if tensor.grad is not None
        ]
        moving = [p for p in parameters if isinstance(p.lr, Tensor) or p.lr > 0]
        subgradients = [(p, p.prox, _add_subgradient(p, p.prox)) for p in moving if p.prox]
        if weight and moving:
            self._anchored_step(moving, base.step, weight)
        else:
            base.step()
        for parameter, prox, shift in subgradients:
            parameter.tensor.copy_(prox(parameter.tensor + shift, parameter.lr))
        return norm([p.gradient for p in parameters]) if any(p.prox for p in parameters) else None

    def _anchored_step(
        self, parameters: Sequence[Parameter], base_step: Callable[[], object], weight: float
    ) -> None:
        for parameter in parameters:
            if parameter.position not in self.offsets:
                self.offsets[parameter.position] = torch.zeros_like(parameter.tensor)
        x = [parameter.tensor for parameter in parameters]
        anchor = [self.offsets[parameter.position] for parameter in parameters]
        torch._foreach_add_(anchor, x)
        try:
            base_step()
            torch._foreach_lerp_(x, anchor, weight)
        finally:
            torch._foreach_sub_(anchor, x)
        self.age = (self.age + 1) % ANCHOR_PERIOD
        if self.age == 0:
            torch._foreach_zero_(list(self.offsets.values()))


def _add_subgradient(parameter: Parameter, prox: Operator) -> Tensor:
    """Turn the gradient into the gradient mapping, and return lr times the subgradient added.

    A base such as Adam rescales each coordinate, so a Euclidean prox after its step would settle
    on the wrong point. The gradient mapping vanishes exactly at stationary points, whatever the
    scaling. With plain SGD the two halves add up to the usual proximal gradient step.
    """
    parameter.tensor.copy_(prox(parameter.tensor, 0.0))
    shifted = parameter.tensor - parameter.lr * parameter.gradient
    shift = shifted - prox(shifted, parameter.lr)
    parameter.gradient.add_(shift / parameter.lr)
    return shift
