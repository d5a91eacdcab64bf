"""Arithmetic on tensors and lists of tensors."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor


def upcast(tensor: Tensor) -> Tensor:
    """Return the tensor in float32 or better; bookkeeping in half precision loses too much."""
    exact = tensor.dtype in (torch.float32, torch.float64) or tensor.is_complex()
    return tensor if exact else tensor.float()


def norm(tensors: Sequence[Tensor]) -> Tensor:
    """Return the Euclidean norm of all the tensors taken as one vector."""
    dense = [upcast(t.coalesce().values() if t.is_sparse else t) for t in tensors]
    shards: list[Any] = [tensor for tensor in dense if is_sharded(tensor)]
    if shards:
        whole: Any = torch.nn.utils.get_total_norm(shards)
        dense = [whole.full_tensor(), *(tensor for tensor in dense if not is_sharded(tensor))]
    norms = torch._foreach_norm(dense)
    if len({n.device for n in norms}) > 1:
        norms = tuple(n.to(norms[0].device) for n in norms)
    return torch.linalg.vector_norm(torch.stack(norms))


def dot(left: Sequence[Tensor], right: Sequence[Tensor]) -> Tensor:
    """Return the inner product of two lists taken as two vectors."""
    return torch.stack([upcast(part).sum() for part in torch._foreach_mul([*left], [*right])]).sum()


def flatten(tensors: Sequence[Tensor]) -> Tensor:
    """Join tensors into one vector, which may share memory with a lone tensor."""
    if len(tensors) == 1:
        return tensors[0] if tensors[0].ndim == 1 else tensors[0].reshape(-1)
    return torch.cat([tensor.reshape(-1) for tensor in tensors])


def unflatten(vector: Tensor, shapes: Sequence[torch.Size]) -> list[Tensor]:
    """Cut a vector into views of the given shapes."""
    if len(shapes) == 1 and vector.shape == shapes[0]:
        return [vector]
    if not shapes:
        return []
    parts = vector.split([shape.numel() for shape in shapes])
    return [part.view(shape) for part, shape in zip(parts, shapes, strict=True)]


def per_example(values: Tensor, like: Tensor) -> Tensor:
    """Shape one value per example so that it broadcasts against the batch `like`."""
    return values.view(-1, *[1] * (like.ndim - 1))


def example_dot(left: Tensor, right: Tensor) -> Tensor:
    """Return each example's inner product, shaped to broadcast against the batch."""
    return per_example((left * right).reshape(len(left), -1).sum(1), left)


def example_norm(batch: Tensor, order: float = 2) -> Tensor:
    """Return each example's norm, shaped to broadcast against the batch."""
    return per_example(torch.linalg.vector_norm(batch.reshape(len(batch), -1), order, 1), batch)


def slice_norm(point: Tensor, dim: int | tuple[int, ...] | None) -> Tensor:
    """Return the Euclidean norms along `dim`, shaped to broadcast against the point."""
    return torch.linalg.vector_norm(point, dim=dim, keepdim=True)


def sphere_normal(point: Tensor, radius: float, dim: int | tuple[int, ...] | None) -> Tensor:
    """Return the outward unit normal of each slice that lies on the sphere; zero for the rest."""
    length = slice_norm(point, dim)
    return divide(point, length) * (length >= radius * (1 - 16 * torch.finfo(point.dtype).eps))


def divide(numerator: Tensor | float, denominator: Tensor) -> Tensor:
    """Divide, with zero wherever the (non-negative) denominator vanishes."""
    tiny = torch.finfo(denominator.dtype).tiny
    return torch.where(denominator > tiny, numerator / denominator, 0.0)


def grown(table: Tensor, rows: int, fill: float = 0) -> Tensor:
    """Return the table with filled rows added until it has `rows` of them."""
    if rows <= len(table):
        return table
    larger = table.new_full((rows, *table.shape[1:]), fill)
    larger[: len(table)] = table
    return larger


@contextlib.contextmanager
def frozen(tensors: Iterable[Tensor]) -> Iterator[None]:
    """Switch `requires_grad` off for a while."""
    live = [tensor for tensor in tensors if tensor.requires_grad and tensor.is_leaf]
    try:
        for tensor in live:
            tensor.requires_grad = False
        yield
    finally:
        for tensor in live:
            tensor.requires_grad = True


def is_sharded(tensor: Tensor) -> bool:
    """Say whether this is a DTensor, as FSDP makes them, without importing that package."""
    return type(tensor) not in (Tensor, torch.nn.Parameter) and hasattr(tensor, "device_mesh")


def solved(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Solve linear systems without waiting to check them."""
    if matrices.device.type == "mps":  # which lacks the kernel in torch 2.6
        return solved(matrices.cpu(), vectors.cpu()).to(matrices.device)
    return torch.linalg.solve_ex(matrices, vectors[..., None])[0][..., 0]


def moved(tensor: Tensor, device: torch.device | None, copy: bool = False) -> Tensor:
    """Return the tensor on the device, and in float32 if that has no float64, as MPS has none."""
    try:
        return tensor.to(device, copy=copy)
    except TypeError:
        if tensor.dtype != torch.float64:
            raise
        return tensor.float().to(device)


@contextlib.contextmanager
def without_tf32(cudnn: bool = True) -> Iterator[None]:
    """Switch TF32 off for a while, in matrix products and in `cudnn`: it rounds to about 1e-3.

    torch has two sets of switches and forbids a mix, so this uses the set that the user did.
    """
    backends: Any = torch.backends
    with contextlib.ExitStack() as stack:

        def switch(owner: Any, name: str, value: Any) -> None:
            if getattr(owner, name) != value:
                stack.callback(setattr, owner, name, getattr(owner, name))
                setattr(owner, name, value)

        if _has_newer_precisions():
            # Parents come first, so that a switch which only follows its parent goes on doing so.
            owners = [backends, backends.cudnn, backends.cuda.matmul]
            for owner in owners + [backends.cudnn.conv, backends.cudnn.rnn] * cudnn:
                switch(owner, "fp32_precision", "ieee")
        else:
            if (matmul := torch.get_float32_matmul_precision()) != "highest":
                stack.callback(torch.set_float32_matmul_precision, matmul)
                torch.set_float32_matmul_precision("highest")
            if cudnn:
                switch(backends.cudnn, "allow_tf32", False)
        yield


def _has_newer_precisions() -> bool:
    """Say whether the user has set an `fp32_precision`, which torch has from 2.9."""
    try:
        torch.get_float32_matmul_precision(), torch.backends.cudnn.allow_tf32
    except RuntimeError:
        return True
    return getattr(torch.backends.cudnn, "fp32_precision", "none") != "none"
