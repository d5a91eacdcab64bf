"""Muon, as a base optimizer that takes a whole model."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.adam import adam
from torch.optim.optimizer import ParamsT

from . import _checks
from ._tensors import is_sharded, upcast, without_tf32

# Five rounds of this odd polynomial take singular values near 1 (Jordan et al., 2024).
COEFFICIENTS, ROUNDS = (3.4445, -4.7750, 2.0315), 5
# A matrix with a shorter side, such as a classifier's head, has too few directions to even out.
SHORTEST_SIDE = 16
# The root mean square of Adam's usual update, so that one learning rate suits both.
ADAM_SIZE = 0.2


class Muon(torch.optim.Optimizer):
    """Orthogonalized momentum for weight matrices and convolution kernels, and AdamW for the rest.

    A tensor is read as a matrix with a row per output. With g its gradient, b = ``betas[0]`` and
    U S V' the singular value decomposition of (1 - b) g + b m:

        m <- b m + (1 - b) g
        w <- (1 - lr * weight_decay) w - lr * 0.2 * sqrt(max(rows, columns)) * U V'

    That scale (Liu et al., 2025) lets Adam's learning rate carry over. Vectors, and matrices with
    a side under 16, take AdamW's step. So does a group with ``"orthogonalize": False``, which
    suits embeddings and large heads. ``torch.optim.Muon`` takes matrices only.

    Args:
        params: Parameters or groups.
        lr: The learning rate.
        betas: The momentum, and the decay of AdamW's second moment.
        eps: Added to AdamW's denominator.
        weight_decay: Decoupled, as in AdamW.

    Examples:
        >>> from minimax_torch import FALOptimizer, Perturbation
        >>> model, attack = torch.nn.Conv2d(3, 32, 3), Perturbation("linf", 0.1)
        >>> optimizer = FALOptimizer(model.parameters(), attack, lr=5e-3, base=Muon)
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
    ) -> None:
        settings = {"lr": lr, "eps": eps, "weight_decay": weight_decay}
        for name, value in settings.items():
            _checks.positive(name, value, or_zero=True)
        if len(betas) != 2 or not all(0 <= beta < 1 for beta in betas):
            raise ValueError(f"betas must be two numbers in [0, 1), got {betas!r}")
        super().__init__(params, {**settings, "betas": betas, "orthogonalize": True})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, after calling the closure if there is one.

        Args:
            closure: Computes the loss and its gradients, as for torch's optimizers.
        """
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            others = []
            for weight in (weight for weight in group["params"] if weight.grad is not None):
                if weight.grad.is_sparse:
                    raise TypeError("Muon takes no sparse gradients. Use sparse=False, or SGD.")
                side = min(len(weight), math.prod(weight.shape[1:])) if weight.ndim > 1 else 0
                if group["orthogonalize"] and side >= SHORTEST_SIDE and not weight.is_complex():
                    self._step_matrix(weight, group)
                else:
                    others.append(weight)
            self._step_adamw(others, group)
        return loss

    def _step_matrix(self, weight: Any, group: dict[str, Any]) -> None:
        state, beta = self.state[weight], group["betas"][0]
        if not state:
            state["exp_avg"] = torch.zeros_like(weight)
        ahead = weight.grad.lerp(state["exp_avg"].lerp_(weight.grad, 1 - beta), beta)
        # Orthogonalizing is no elementwise operation, so each rank needs FSDP's whole matrix.
        whole = ahead.full_tensor() if is_sharded(ahead) else ahead
        matrix = upcast(whole).reshape(len(weight), -1)
        size = group["lr"] * ADAM_SIZE * math.sqrt(max(matrix.shape))
        if group["weight_decay"]:
            weight.mul_(1 - group["lr"] * group["weight_decay"])
        # The Gram matrix squares the condition number, so shorter mantissas make it diverge.
        with without_tf32(), torch.autocast(weight.device.type, enabled=False):
            update = orthogonalized(matrix).view(weight.shape)
        if is_sharded(weight):
            from torch.distributed.tensor import DTensor

            mesh = weight.device_mesh
            update = DTensor.from_local(update, mesh).redistribute(mesh, weight.placements)
        weight.sub_(update, alpha=size)

    def _step_adamw(self, weights: list[Any], group: dict[str, Any]) -> None:
        for weight in (weight for weight in weights if not self.state[weight]):
            moments = {key: torch.zeros_like(weight) for key in ("exp_avg", "exp_avg_sq")}
            self.state[weight] = {"step": torch.zeros((), device="cpu"), **moments}
        first, second, steps = (
            [self.state[weight][key] for weight in weights]
            for key in ("exp_avg", "exp_avg_sq", "step")
        )
        if group["weight_decay"] and weights:
            torch._foreach_mul_(weights, 1 - group["lr"] * group["weight_decay"])
        adam(
            weights,
            [weight.grad for weight in weights],
            first,
            second,
            [],
            steps,
            amsgrad=False,
            beta1=group["betas"][0],
            beta2=group["betas"][1],
            lr=group["lr"],
            weight_decay=0.0,
            eps=group["eps"],
            maximize=False,
            has_complex=any(weight.is_complex() for weight in weights),
        )


def orthogonalized(matrix: Tensor) -> Tensor:
    """Return about U V', by the Newton-Schulz iteration X <- (a + b XX' + c (XX')^2) X.

    The rounds work on the Gram matrix, which is small, and touch X once at the end. That is quick
    in float32, so it needs no bfloat16, which many processors only emulate.
    """
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalized(matrix.mT).mT.contiguous()
    a, b, c = COEFFICIENTS
    gram = matrix @ matrix.mT
    square_norm = gram.diagonal().sum().clamp(min=1e-30)
    gram = gram / square_norm
    product = square_norm.rsqrt()
    for done in range(1, ROUNDS + 1):
        factor = torch.addmm(gram, gram, gram, beta=b, alpha=c)
        factor.diagonal().add_(a)
        product = factor * product if done == 1 else factor @ product
        if done < ROUNDS:
            gram = factor @ gram @ factor
    return product @ matrix
