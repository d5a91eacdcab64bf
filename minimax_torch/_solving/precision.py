"""Keeps float32 products exact to float32, which the tolerances of `solve` count on."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import torch


@contextlib.contextmanager
def without_tf32() -> Iterator[None]:
    """Switch TF32 off for a while: it rounds to about 1e-3."""
    cudnn: Any = torch.backends.cudnn
    with contextlib.ExitStack() as stack:
        try:
            matmul, convolutions = torch.get_float32_matmul_precision(), cudnn.allow_tf32
        except RuntimeError:  # the user has set torch's newer switches, and it forbids a mix
            for owner in (torch.backends.cuda.matmul, cudnn.conv, cudnn.rnn):
                stack.callback(setattr, owner, "fp32_precision", owner.fp32_precision)
                owner.fp32_precision = "ieee"
        else:
            if matmul != "highest":
                stack.callback(torch.set_float32_matmul_precision, matmul)
                torch.set_float32_matmul_precision("highest")
            stack.callback(setattr, cudnn, "allow_tf32", convolutions)
            cudnn.allow_tf32 = False
        yield
