"""Predicts how the adversary's best reply moves with x, to warm-start the inner loop."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._tensors import solved

MEMORY = 12


class Response:
    """A least-squares fit of y's moves to x's most recent ones."""

    def __init__(self, x: Tensor, y: Tensor) -> None:
        self._moves, self._replies = x.new_zeros((MEMORY, len(x))), y.new_zeros((MEMORY, len(y)))
        self._ridge = 1e-3 * torch.eye(MEMORY, dtype=x.dtype, device=x.device)
        self._count = 0

    def learn(self, move: Tensor, reply: Tensor) -> None:
        """Remember that y moved by `reply` when x moved by `move`."""
        length = torch.linalg.vector_norm(move).item()
        if length > 0:
            row = self._count % MEMORY
            torch.div(move, length, out=self._moves[row])
            torch.div(reply, length, out=self._replies[row])
            self._count += 1

    def predict(self, move: Tensor) -> Tensor:
        """Return y's likely move after this one of x."""
        gram = torch.addmm(self._ridge, self._moves, self._moves.t())
        weights = solved(gram, self._moves.mv(move))
        return self._replies.t().mv(weights)
