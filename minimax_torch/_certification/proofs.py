"""The two kinds of proof, by bounds and by smoothing, behind one interface for each batch."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._adversary.norms.l2 import L2Region
from .._adversary.threat_model import ThreatModel
from .._evaluation import tasks
from .._evaluation.coupling import JointSearch
from .._evaluation.search import Search
from .._model.modes import overridden
from .._model.outputs import logits_of
from .._tensors import example_norm
from .batches import BatchProof, Captures, full_precision
from .methods import OutOfTime, Prover, Request
from .network import NotCertifiable
from .smoothing import ABSTAIN, Smoothed, Votes

WAITING_ENTRIES = 2**26  # of the inputs that may wait for the slowest method


class Proved(NamedTuple):
    """One batch's results, as `MarginBounds` describes them."""

    lower: Tensor
    clean: Tensor
    abstained: Tensor


class Proofs:
    """The proofs of one pass over the data. The model must stay in eval mode until `finish`."""

    failure_probability = 0.0

    def __init__(self, request: Request) -> None:
        self.request = request
        self.results: list[Proved] = []
        self.timed_out = False

    def prove(self, model: nn.Module, search: Search) -> Proved:
        """Bound a batch's margins. Under a time limit, `finish` may still raise the bounds."""
        if not isinstance(search.settings.threat, ThreatModel):
            raise NotCertifiable("Proofs need a Perturbation as the threat model.")
        if isinstance(search, JointSearch):
            raise NotCertifiable(
                "An example's output depends on the others in its batch, as under batch "
                "statistics, so it has no proof of its own. Give BatchNorm its running statistics."
            )
        if not isinstance(search.task, tasks.Classification):
            raise NotCertifiable("Proofs need a classifier with one label for each example.")
        self.results.append(self._prove(model, search))
        return self.results[-1]

    def finish(self) -> None:
        """Do the work that was put off."""

    def _prove(self, model: nn.Module, search: Search) -> Proved:
        raise NotImplementedError

    def _in_time(self, work: Callable[..., None], *arguments: Any) -> None:
        try:
            if not self.timed_out:
                work(*arguments)
        except OutOfTime:
            self.timed_out = True


def proofs_for(model: nn.Module, request: Request) -> Proofs:
    """Return the kind of proof that suits the model."""
    return _BySmoothing(request, model) if isinstance(model, Smoothed) else _ByBounds(request)


class _ByBounds(Proofs):
    """Under a time limit, alpha-CROWN waits until the cheaper methods have seen many batches."""

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self._captures = Captures()
        self._waiting: list[BatchProof] = []

    def _prove(self, model: nn.Module, search: Search) -> Proved:
        request = self.request
        with full_precision(search.rows.device):
            network, further = self._captures.network(model, search)
        proof = BatchProof(network, further, search, request)
        self._in_time(proof.run, Prover.by_intervals)
        self._in_time(proof.attack, search)
        if request.optimize and request.deadline == math.inf:
            proof.run(Prover.by_optimized_slopes)
        else:
            self._in_time(proof.run, Prover.by_crown)
            if request.optimize and not self.timed_out:
                self._waiting.append(proof)
        if sum(own.inputs.numel() for own in self._waiting) > WAITING_ENTRIES:
            self.finish()
        clean = search.clean.score.bool().cpu()
        return Proved(proof.lower, clean, torch.zeros_like(clean))

    def finish(self) -> None:
        while self._waiting:
            self._in_time(self._waiting.pop(0).run, Prover.by_optimized_slopes)


class _BySmoothing(Proofs):
    def __init__(self, request: Request, smoothed: Smoothed) -> None:
        super().__init__(request)
        self.smoothed, self.failure_probability = smoothed, smoothed.failure_probability

    def _prove(self, model: nn.Module, search: Search) -> Proved:
        batch, region = search.batch, search.ball(search.rows).region
        if type(region) is not L2Region:
            raise NotCertifiable(
                "Smoothed proves robustness in an L2 ball only. Pass Perturbation('l2', eps), or "
                "certify the model within, `smoothed.model`."
            )
        labels, classes = batch.targets.cpu(), search.clean.read.shape[1]
        longest_axes = region.norm(torch.zeros_like(region.inputs) + region.eps, torch.inf)
        radii = example_norm(longest_axes).flatten().cpu().double()  # over all of its balls
        radii = (
            torch.tensor(self.request.scales, dtype=torch.float64, device="cpu")[:, None] * radii
        )
        votes = Votes(self.smoothed, len(batch), classes)

        def draw(rows: Tensor) -> Tensor:
            part = batch[rows.to(batch.rows.device)]
            return logits_of(part(part.inputs)).argmax(1)

        with overridden([(self.smoothed, "samples", 1)]):
            entries = batch.inputs[0].numel()
            self._in_time(votes.count, draw, entries, labels, radii, self.request.deadline)
        proved = (votes.radii(labels) > radii)[..., None].expand(-1, -1, classes)
        lower = torch.where(proved, 1.0, -torch.inf)
        lower = lower.masked_fill(F.one_hot(labels, classes).bool(), torch.inf)
        predictions = votes.predictions()
        return Proved(lower, predictions == labels, predictions == ABSTAIN)
