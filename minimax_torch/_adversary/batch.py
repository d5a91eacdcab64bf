"""One batch of inputs with its perturbations, for the length of a step."""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from .._tensors import upcast
from .norms.base import Region

# Resizing and colour transforms overshoot their range by rounding; that is no error.
BOUNDS_SLACK = 1e-5


class Batch:
    """`delta` is the perturbation; `leaf` is the tensor whose gradient is the gradient for it."""

    def __init__(
        self,
        region: Region,
        index: Tensor | None,
        mask: Tensor | None,
        normalized_in: torch.dtype | None = None,
    ) -> None:
        """`normalized_in` is the dtype of inputs that arrive normalized, and else None."""
        self.region, self.index, self.mask = region, index, mask
        self.normalized_in = normalized_in
        self.inputs, self.bounds = region.inputs, region.bounds
        self.position = 0  # among the inputs of the same examples
        self.delta = self.inputs.new_zeros(())
        self.warm: Tensor | None = None  # which examples have a stored start; None if none can
        self.leaf: Tensor | None = None
        self.concavity = 0.0
        self.partly_fixed = mask is not None  # whether some entries cannot move

    def __len__(self) -> int:
        return len(self.inputs)

    def perturbed(self, inputs: Tensor, differentiable: bool) -> Tensor:
        """Return inputs + delta in the inputs' dtype. Gradients still flow back to the inputs."""
        clean = upcast(inputs.detach())
        result = clean + self.region.rounded(self.delta)
        if self.bounds is not None:
            low, high = self.bounds
            if self.normalized_in is not None:
                # The loader rounds otherwise than we do, which must not count as a perturbation.
                low, high = clean.clamp(max=low), clean.clamp(min=high)
            result = result.clamp_(low, high)
        if result.dtype != inputs.dtype:
            result = _round_towards(result, inputs.detach())
        if self.mask is not None:  # not even into the bounds, which padding may lie outside
            result = torch.where(self.mask, result, inputs.detach())
        if differentiable and self.leaf is None:
            self.leaf = result.requires_grad_()
            if self.partly_fixed:
                self.leaf.register_hook(functools.partial(_finite_where_fixed, self.region))
            result = result.clone()  # the model may change its input in place
        elif differentiable and self.leaf is not None:
            result = result + (self.leaf - self.leaf.detach())
        return result + (inputs - inputs.detach()) if inputs.requires_grad else result

    def overshoot(self) -> Tensor:
        """Return a number that is positive only if the inputs are not valid."""
        malformed = self.region.malformed(self.mask)
        return self._past_bounds() if malformed is None else self._past_bounds() + malformed.any()

    def _past_bounds(self) -> Tensor:
        if self.bounds is None:
            return self.inputs.sum() * 0  # still shows a non-finite input
        low, high = self.bounds
        inputs = self.inputs
        if self.mask is not None:
            inputs = torch.where(self.mask, inputs, inputs.clamp(low, high))
        least, most = (inputs, inputs) if isinstance(low, Tensor) else inputs.aminmax()
        slack = BOUNDS_SLACK
        if self.normalized_in is not None:  # normalizing rounds twice, perhaps in half precision
            slack = max(slack, 2 * torch.finfo(self.normalized_in).eps)
        low, high = low - slack * (1 + abs(low)), high + slack * (1 + abs(high))
        over = torch.maximum(low - least, most - high)
        return (over.amax() if over.ndim else over).clamp_(min=0)

    def bounds_error(self) -> ValueError:
        """Describe inputs that are not valid."""
        malformed = self.region.malformed(self.mask)
        if malformed is not None and malformed.any():
            example, group = malformed.nonzero()[0].tolist()
            return ValueError(
                f"The features one_hot[{group}] must be zeros and at most one 1, but are not in "
                f"row {example} of a batch. Check the positions. If these features are "
                "standardized, give Perturbation their mean= and std=."
            )
        assert self.bounds is not None
        low, high = (torch.as_tensor(bound, device="cpu") for bound in self.bounds)
        advice = (
            ". If they are normalized, give Perturbation their mean= and std=. Otherwise divide "
            "8-bit images by 255, or correct `bounds`."
            if self.normalized_in is None
            else " after normalization, in at least one channel. Check that mean= and std= are the "
            "loader's, and that `bounds` is in the raw units."
        )
        return ValueError(
            f"The inputs range from {self.inputs.min():.4g} to {self.inputs.max():.4g}, outside "
            f"the bounds ({low.min():g}, {high.max():g}){advice}"
        )


def _finite_where_fixed(region: Region, gradient: Tensor) -> Tensor:
    """Ignore an undefined gradient where nothing can move, as on silent padding."""
    gradient = gradient.to_dense()
    return torch.where(region.upper > region.lower, gradient, gradient.nan_to_num(0, 0, 0))


def _round_towards(exact: Tensor, inputs: Tensor) -> Tensor:
    """Round to half precision without moving further from the inputs, so as to stay in the ball."""
    rounded = exact.to(inputs.dtype)
    too_far = (rounded.float() - inputs).abs() > (exact - inputs).abs()
    return torch.where(too_far, torch.nextafter(rounded, inputs), rounded)
