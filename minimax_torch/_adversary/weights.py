"""An adversary that moves the model's weights for the length of a step."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._tensors import divide, is_sharded, norm, upcast
from .base import Adversary, Block, GradientAt, PublicAdversary


class WeightPerturbation(PublicAdversary):
    """Perturbs the weights adversarially before their gradient is taken, which favours flat minima.

    Give it to `FALOptimizer`, alone or in a list beside a `Perturbation`; the closure does not
    mention it. It takes one more pass per step. With g the gradient at the attacked inputs:

        "tensor" (AWP, Wu et al. 2020):    w + radius * |w| * g / |g|, for each tensor w apart
        "global" (SAM, Foret et al. 2021): w + radius * g / |g|, all parameters as one vector

    The weights are back, bit for bit, before the base optimizer steps and after an exception.

    Args:
        radius: The size of the move. It may be reassigned between steps; zero switches it off.
        ball: ``"tensor"`` moves tensors of two or more dimensions, each relative to its own L2
            norm. ``"global"`` moves all parameters within one ball of an absolute radius.
        params: The parameters that move, or ``(name, parameter)`` pairs. By default all do.

    Examples:
        >>> from minimax_torch import FALOptimizer
        >>> model, inputs = torch.nn.Linear(4, 1), torch.rand(8, 4)
        >>> optimizer = FALOptimizer(model.parameters(), WeightPerturbation(0.01), lr=0.0)
        >>> loss = lambda: model(inputs).square().mean()
        >>> bool(optimizer.step(loss) > loss())
        True
    """

    _adversary: WeightAdversary

    def __init__(
        self, radius: float, *, ball: str = "tensor", params: Iterable[Any] | None = None
    ) -> None:
        if ball not in ("tensor", "global"):
            raise ValueError(f"ball must be 'tensor' (AWP) or 'global' (SAM), got {ball!r}")
        self._adversary = WeightAdversary(ball, None if params is None else _listed(params))
        self.radius = radius

    @property
    def radius(self) -> float:
        """The size of the move."""
        return self._adversary.radius

    @radius.setter
    def radius(self, value: float) -> None:
        self._adversary.radius = _checks.positive("radius", value, or_zero=True)

    def __repr__(self) -> str:
        return f"WeightPerturbation({self.radius}, ball={self._adversary.ball!r})"


def _listed(params: Iterable[Any]) -> list[Tensor]:
    given = [params] if isinstance(params, Tensor) else params
    tensors = [entry[1] if isinstance(entry, tuple) else entry for entry in given]
    if not tensors or not all(isinstance(tensor, Tensor) for tensor in tensors):
        raise ValueError(
            "params must hold at least one parameter, and no names. To choose by name, pass "
            "[p for name, p in model.named_parameters() if ...]."
        )
    return tensors


class WeightAdversary(Adversary):
    """Takes one step of steepest ascent to the edge of its ball. It stores nothing."""

    kind = "weights"

    def __init__(self, ball: str, chosen: list[Tensor] | None) -> None:
        self.ball, self.chosen, self.radius = ball, chosen, 0.0

    @property
    def idle(self) -> bool:
        return not self.radius

    @contextlib.contextmanager
    def response(self, x: Sequence[Tensor], gradient_at: GradientAt) -> Iterator[None]:
        if not self.idle and any(map(is_sharded, x)):
            raise ValueError("WeightPerturbation does not work on FSDP's sharded weights. Use DDP.")
        moves = {} if self.idle else self._moves(gradient_at(self._moving(x)))
        # Subtracting the move again would leave its rounding behind.
        before = [weight.clone() for weight in moves]
        try:
            for weight, move in moves.items():
                weight.add_(move)
            torch.clear_autocast_cache()
            yield
        finally:
            for weight, value in zip(moves, before, strict=True):
                weight.copy_(value)

    def variables(self) -> Sequence[Block]:
        raise ValueError(
            "solve() and certificate() cannot take a WeightPerturbation: a loss is not concave in "
            "its weights. Use step(), or an optimizer without it."
        )

    def layout(self) -> Any:
        return f"WeightPerturbation({self.ball})"

    def _moving(self, x: Sequence[Tensor]) -> list[Tensor]:
        if self.chosen is None:
            return [weight for weight in x if weight.requires_grad]
        chosen = set(map(id, self.chosen))
        moving = [weight for weight in x if weight.requires_grad and id(weight) in chosen]
        if not moving:
            raise ValueError(
                "None of WeightPerturbation's params is trained. Choose among the optimizer's "
                "parameters that require gradients."
            )
        return moving

    def _moves(self, gradients: dict[Tensor, Tensor]) -> dict[Tensor, Tensor]:
        if self.ball == "global":
            factor = divide(self.radius, norm(list(gradients.values())))
            return {weight: factor * gradient for weight, gradient in gradients.items()}
        moves = {
            weight: divide(self.radius * upcast(weight).norm(), gradient.norm()) * gradient
            for weight, gradient in gradients.items()
            if weight.ndim >= 2
        }
        if not moves:
            raise ValueError(
                "WeightPerturbation moves tensors of two or more dimensions, and none is trained. "
                "Pass ball='global' to move all parameters."
            )
        return moves
