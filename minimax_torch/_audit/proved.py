"""The worst logits that proofs leave possible, for an audit that covers every attack."""

from __future__ import annotations

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._certification.methods import Request
from .._certification.network import NotCertifiable
from .._certification.proofs import Proofs, proofs_for
from .._certification.smoothing import Smoothed
from .._evaluation.search import Search
from ..formulations._model_bound import Goal


class ProvedLogits:
    """Keeps the model's captured graph from batch to batch."""

    def __init__(self, model: nn.Module) -> None:
        self.model = model
        self._proofs: dict[Request, Proofs] = {}

    def logits(self, whole: Search, rows: Tensor, goal: Goal) -> Tensor:
        """Return the batch's logits, with these rows as bad for the goal as no proof rules out."""
        logits = whole.clean.read.clone()
        if not len(rows):
            return logits
        request = Request(every_class=goal.target is not None)
        if goal.loss:
            if isinstance(self.model, Smoothed):
                raise NotCertifiable("Smoothing proves a decision, not a loss. Bound an error.")
            request = Request(every_class=True, enough=math.inf, optimize=False)
        proofs = self._proofs.setdefault(request, proofs_for(self.model, request))
        part = whole.narrowed(rows, torch.ones_like(whole.loss[rows]))
        lower = proofs.prove(self.model, part).lower[0].to(logits)
        at_label = F.one_hot(part.batch.targets, logits.shape[1]).bool()
        if goal.loss:
            logits[rows] = (-lower).nan_to_num().masked_fill(at_label, 0.0)
            return logits
        possible = lower <= 0
        if goal.target is not None:
            possible &= torch.arange(logits.shape[1], device=logits.device) == goal.target
        logits[rows] = torch.where(possible, 1.0, -1.0).masked_fill(at_label, 0.0).to(logits)
        return logits
