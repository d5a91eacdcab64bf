"""Muon, as a base optimizer that takes a whole model."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from . import _checks
from ._tensors import is_sharded, upcast, without_tf32

# Five rounds of this odd polynomial take singular values near 1 (Jordan et al., 2024).
COEFFICIENTS, ROUNDS = (3.4445, -4.7750, 2.0315), 5
# A matrix with a shorter side, such as a classifier's head, has too few directions to even out.
SHORTEST_SIDE = 16
# The root mean square of Adam's usual update, so that one learning rate suits both.
ADAM_SIZE = 0.2
# Weights share operations, which a GPU launches one by one. This many entries cap the memory.
BATCH_ENTRIES = 2**24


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
            weights = [weight for weight in group["params"] if weight.grad is not None]
            if any(weight.grad.is_sparse for weight in weights):
                raise TypeError("Muon takes no sparse gradients. Use sparse=False, or SGD.")
            for side, batch in _batches(weights, group["orthogonalize"]):
                if group["weight_decay"]:
                    torch._foreach_mul_(batch, 1 - group["lr"] * group["weight_decay"])
                if side:
                    self._step_matrices(batch, group)
                else:
                    self._step_adamw(batch, group)
        return loss

    def _step_matrices(self, weights: list[Any], group: dict[str, Any]) -> None:
        for weight in (weight for weight in weights if not self.state[weight]):
            self.state[weight]["exp_avg"] = torch.zeros_like(weight)
        gradients = [weight.grad for weight in weights]
        moments, beta = [self.state[weight]["exp_avg"] for weight in weights], group["betas"][0]
        torch._foreach_lerp_(moments, gradients, 1 - beta)
        sharded = is_sharded(weights[0])
        if sharded:  # orthogonalizing is not elementwise, so each rank needs FSDP's whole matrix
            ahead = [g.lerp(m, beta).full_tensor() for g, m in zip(gradients, moments, strict=True)]
        else:
            ahead = list(torch._foreach_lerp(gradients, moments, beta))
        matrices = [upcast(_as_matrix(tensor)) for tensor in ahead]
        sizes = [float(group["lr"]) * ADAM_SIZE * math.sqrt(max(m.shape)) for m in matrices]
        # The Gram matrix squares the condition number, so shorter mantissas make it diverge.
        with without_tf32(cudnn=False), torch.autocast(weights[0].device.type, enabled=False):
            updates = list(map(_shaped_like, orthogonalized(matrices, sizes), ahead))
        if sharded:
            updates = list(map(_sharded_like, updates, weights))
        torch._foreach_sub_(weights, updates)

    def _step_adamw(self, weights: list[Any], group: dict[str, Any]) -> None:
        for weight in (weight for weight in weights if not self.state[weight]):
            moments = {key: torch.zeros_like(weight) for key in ("exp_avg", "exp_avg_sq")}
            self.state[weight] = {"step": torch.zeros((), device="cpu"), **moments}
        first, second, steps = (
            [self.state[weight][key] for weight in weights]
            for key in ("exp_avg", "exp_avg_sq", "step")
        )
        gradients, (beta1, beta2) = [weight.grad for weight in weights], group["betas"]
        if weights[0].is_complex():
            weights, gradients, first, second = (
                [*map(torch.view_as_real, part)] for part in (weights, gradients, first, second)
            )
        # torch's own Adam reads each step count twice, in an operation of its own.
        torch._foreach_add_(steps, 1)
        counts = torch.stack(steps).tolist()
        torch._foreach_lerp_(first, gradients, 1 - beta1)
        torch._foreach_mul_(second, beta2)
        torch._foreach_addcmul_(second, gradients, gradients, 1 - beta2)
        roots = torch._foreach_sqrt(second)
        torch._foreach_div_(roots, [math.sqrt(1 - beta2**count) for count in counts])
        torch._foreach_add_(roots, group["eps"])
        rates = [-float(group["lr"]) / (1 - beta1**count) for count in counts]
        torch._foreach_addcdiv_(weights, first, roots, rates)


def orthogonalized(matrices: list[Tensor], sizes: list[float]) -> list[Tensor]:
    """Return about size * U V' for each of some matrices whose shorter sides are equal.

    The Newton-Schulz iteration is X <- (a + b XX' + c (XX')^2) X. Its rounds work on the Gram
    matrices, which are small and stack, and touch X once at the end. That is quick in float32, so
    it needs no bfloat16, which many processors only emulate.
    """
    a, b, c = COEFFICIENTS
    gram = torch.stack([x @ x.mT if _is_wide(x) else x.mT @ x for x in matrices])
    square_norm = gram.diagonal(dim1=1, dim2=2).sum(1).clamp(min=1e-30).view(-1, 1, 1)
    gram /= square_norm
    product = square_norm.rsqrt()
    for done in range(1, ROUNDS + 1):
        factor = torch.baddbmm(gram, gram, gram, beta=b, alpha=c)
        factor.diagonal(dim1=1, dim2=2).add_(a)
        product = factor * product if done == 1 else factor.bmm(product)
        if done < ROUNDS:
            gram = factor.bmm(gram).bmm(factor)
    products = torch._foreach_mul(product.unbind(), sizes)
    return [p @ x if _is_wide(x) else x @ p.mT for p, x in zip(products, matrices, strict=True)]


def _is_wide(matrix: Tensor) -> bool:
    return matrix.shape[0] <= matrix.shape[1]


def _gram_side(weight: Tensor) -> int:
    """Return the weight's shorter side as a matrix, or 0 if it is not to be orthogonalized."""
    side = min(weight.shape[0], math.prod(weight.shape[1:])) if weight.ndim > 1 else 0
    return side if side >= SHORTEST_SIDE and not weight.is_complex() else 0


def _batches(weights: list[Tensor], orthogonalize: bool) -> Iterator[tuple[int, list[Tensor]]]:
    """Yield the weights that can share operations, with the side of their Gram matrices."""
    batches: dict[tuple[Any, ...], list[Tensor]] = {}
    entries: Counter[tuple[Any, ...]] = Counter()
    for weight in weights:
        side = _gram_side(weight) if orthogonalize else 0
        kind = side, weight.device, weight.dtype, is_sharded(weight)
        batches.setdefault(kind, []).append(weight)
        entries[kind] += weight.numel()
        if entries[kind] >= BATCH_ENTRIES:
            del entries[kind]
            yield side, batches.pop(kind)
    yield from ((kind[0], batch) for kind, batch in batches.items())


def _has_channels_last(tensor: Tensor) -> bool:
    return tensor.ndim > 2 and tensor.stride(1) == 1


def _as_matrix(tensor: Tensor) -> Tensor:
    """Return a row per output. The order of the columns does not matter, so it is the memory's."""
    return (tensor.movedim(1, -1) if _has_channels_last(tensor) else tensor).flatten(1)


def _shaped_like(matrix: Tensor, tensor: Tensor) -> Tensor:
    """Undo `_as_matrix`."""
    if _has_channels_last(tensor):
        return matrix.view(tensor.movedim(1, -1).shape).movedim(-1, 1)
    return matrix.view(tensor.shape)


def _sharded_like(whole: Tensor, weight: Any) -> Tensor:
    from torch.distributed.tensor import DTensor

    mesh = weight.device_mesh
    return DTensor.from_local(whole, mesh).redistribute(mesh, weight.placements)
