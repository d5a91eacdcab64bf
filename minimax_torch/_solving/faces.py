"""Where each operator's term is smooth, and how it curves there. Quasi-Newton steps need both."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .. import prox
from .._tensors import divide, slice_norm, sphere_normal

# Projects directions, stacked along a new first dimension, onto the face a point lies on.
Face = Callable[[Tensor], Tensor]
CURVED = (prox.GroupLasso, prox.SquaredL2)


def face(operator: prox.Operator, shifted: Tensor, landed: Tensor) -> Face:
    """Return the directions along which the term is smooth at `landed`, the prox of `shifted`."""
    match operator:
        case prox.L2Ball(radius=radius, dim=dim):
            normal, dims = sphere_normal(landed, radius, dim), _from_end(landed, dim)
            return lambda v: v - normal * (v * normal).sum(dims, keepdim=True) if dims else 0 * v
        case prox.Simplex(dim=dim):
            return _level_face((landed > 0).to(landed.dtype), _from_end(landed, dim))
        case prox.L1Ball() if not torch.equal(shifted, landed):
            return _level_face(landed.sign(), _from_end(landed, None))
        case prox.L1Ball() | prox.SquaredL2():
            return lambda v: v
        case prox.L1():
            return landed.sign().abs().mul
        case prox.GroupLasso(dim=dim):
            return slice_norm(landed, dim).sign().mul
    return (landed == shifted).to(landed.dtype).mul


def bend(operator: prox.Operator | None, point: Tensor, move: Tensor) -> Tensor:
    """Return how the term's gradient on its face changed over the move that led to the point."""
    match operator:
        case prox.SquaredL2(weight=weight):
            return weight * move
        case prox.GroupLasso(weight=weight, dim=dim):
            before, after = (divide(v, slice_norm(v, dim)) for v in (point - move, point))
            return weight * (after - before) * slice_norm(before, dim) * slice_norm(after, dim)
    return torch.zeros_like(move)


def _from_end(like: Tensor, dim: int | tuple[int, ...] | None) -> tuple[int, ...]:
    """Count dimensions from the end, so that they still hold once directions are stacked."""
    dims = range(like.ndim) if dim is None else (dim,) if isinstance(dim, int) else dim
    return tuple(d % like.ndim - like.ndim for d in dims)


def _level_face(signs: Tensor, dims: tuple[int, ...]) -> Face:
    """Return the face on which sum(signs * x) is fixed and x is zero wherever `signs` is."""
    support = signs.abs()
    share = signs / support.sum(dims, keepdim=True)
    return lambda v: v * support - share * (v * signs).sum(dims, keepdim=True) if dims else 0 * v
