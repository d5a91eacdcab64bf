"""The reference network's strided convolution with a quicker gradient for its input.

On some CPUs the stock input gradient of a 4x4, stride-2 convolution costs several times its
forward pass. The same numbers come from a 2x2 convolution and a pixel shuffle. Runs that report
accuracy alone use this layer, for every method alike; runs that report time never do.
"""

from __future__ import annotations

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn


class _InputGradient(torch.autograd.Function):
    """Pass the convolution's output on, and route its gradient to the convolution's input."""

    @staticmethod
    def forward(ctx: Any, output: Tensor, inputs: Tensor, weight: Tensor) -> Tensor:
        ctx.save_for_backward(weight)
        ctx.mark_dirty(output)
        return output

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        weight = ctx.saved_tensors[0].to(gradient.dtype)
        wide, narrow = weight.shape[:2]
        kernel = weight.reshape(wide, narrow, 2, 2, 2, 2).flip(2, 4).permute(3, 5, 1, 0, 2, 4)
        phases = F.conv2d(gradient, kernel.reshape(4 * narrow, wide, 2, 2), padding=1)
        batch, _, height, width = phases.shape
        pixels = phases.permute(0, 2, 3, 1).reshape(batch, height, width, 2, 2 * narrow)
        pixels = pixels.transpose(2, 3).reshape(batch, 2 * height, 2 * width, narrow)
        return gradient, pixels[:, 1:-1, 1:-1].permute(0, 3, 1, 2), None


class QuickConv(nn.Conv2d):
    def forward(self, inputs: Tensor) -> Tensor:
        output = super().forward(inputs.detach())
        if not inputs.requires_grad:
            return output
        return _InputGradient.apply(output, inputs, self.weight.detach())


def quicken(model: nn.Module) -> nn.Module:
    """Switch the model's first convolution, where the gain lies, to `QuickConv`, in place."""
    for layer in model.modules():
        if isinstance(layer, nn.Conv2d) and layer.kernel_size == (4, 4) and layer.in_channels < 4:
            layer.__class__ = QuickConv
    return model.to(memory_format=torch.channels_last)
