"""Hand-written adversarial training: the loops that FALOptimizer is measured against.

Each attack takes a function from inputs to the loss, a batch, its indices and the present radius.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

Loss = Callable[[Tensor], Tensor]
Attack = Callable[[Loss, Tensor, Tensor, float], Tensor]


def gradient_sign(loss: Loss, point: Tensor) -> Tensor:
    point = point.detach().requires_grad_()
    return torch.autograd.grad(loss(point), point)[0].sign_()


def noisy(inputs: Tensor, size: float) -> Tensor:
    return torch.empty_like(inputs).uniform_(-size, size).add_(inputs).clamp_(0, 1)


def ascend(loss: Loss, inputs: Tensor, start: Tensor, eps: float, lengths: list[float]) -> Tensor:
    """Take projected sign steps, with lengths in units of eps."""
    low, high = (inputs - eps).clamp_(min=0), (inputs + eps).clamp_(max=1)
    for length in lengths:
        start = start.add(gradient_sign(loss, start), alpha=length * eps).clamp_(low, high)
    return start


def pgd10(loss: Loss, inputs: Tensor, index: Tensor, eps: float) -> Tensor:
    """Madry et al. (2018)."""
    return ascend(loss, inputs, noisy(inputs, eps), eps, [0.25] * 10)


def fast_fgsm(loss: Loss, inputs: Tensor, index: Tensor, eps: float) -> Tensor:
    """Wong, Rice and Kolter (2020)."""
    return ascend(loss, inputs, noisy(inputs, eps), eps, [1.25])


def n_fgsm(loss: Loss, inputs: Tensor, index: Tensor, eps: float) -> Tensor:
    """De Jorge et al. (2022): noise of twice eps, a step of eps, and no projection."""
    start = noisy(inputs, 2 * eps)
    return start.add_(gradient_sign(loss, start), alpha=eps).clamp_(0, 1)


def warm(images: Tensor, length: float) -> Attack:
    """Return one sign step from each example's last perturbation, at first a random one."""
    stored = torch.empty_like(images).uniform_(-1, 1)  # in units of eps

    def attack(loss: Loss, inputs: Tensor, index: Tensor, eps: float) -> Tensor:
        start = inputs.add(stored[index], alpha=eps).clamp_(0, 1)
        found = ascend(loss, inputs, start, eps, [length])
        stored[index] = (found - inputs).div_(eps)
        return found

    return attack


def divergence(clean: Tensor, attacked: Tensor) -> Tensor:
    return F.kl_div(
        attacked.log_softmax(1), clean.log_softmax(1), reduction="none", log_target=True
    ).sum(1)
