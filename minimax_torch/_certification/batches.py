"""One batch's proofs: its network, the attack that spares work, and the methods in small parts."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._evaluation.attacks.lists import default_attacks
from .._evaluation.search import Search
from .._model.outputs import tensor_of
from .._model.rows import take
from .._tensors import without_tf32
from .capture import Graph, batch_keys
from .intervals import Intervals
from .methods import OutOfTime, Prover, Request, rows_per_pass
from .network import Network, NotCertifiable

INTERVAL_ENTRIES = 2**23  # of all nodes together, for the examples that are bounded at once
ROWS_PER_EXAMPLE = 128  # that a pass has room for, at the least
AGREEMENT = 1e-3  # between the graph's outputs and the model's, as a share of the largest


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Switch TF32 and autocast off, which round more than the bounds allow for."""
    with without_tf32(), torch.autocast(device.type, enabled=False):
        yield


class Captures:
    """Captures the model anew when the examples' shapes, or the shared arguments, change."""

    def __init__(self) -> None:
        self._key: Any = None

    @torch.no_grad()
    def network(self, model: nn.Module, search: Search) -> tuple[Network, list[Tensor]]:
        """Return the batch's network and its further inputs, once that reproduces the model."""
        batch = search.batch
        if batch.call.layers:
            raise NotCertifiable(
                "Bounds need floating-point inputs, not token ids or `at`. Smoothed(model, sigma) "
                "certifies token embeddings under L2."
            )
        arguments, source = batch.arguments, batch.call.source
        keys = batch_keys(arguments, source)
        key = {
            name: (own.shape[1:], own.dtype) if name in keys else _plain(own)
            for name, own in arguments.items()
        }
        if key != self._key:
            self._graph, self._key = Graph(model, arguments, source), key
        is_probability = search.task.sigmoid and self._graph.head is None
        network = self._graph.network(model, threshold=0.5 if is_probability else 0.0)
        further = [arguments[name].to(batch.inputs) for name in keys[1:]]

        wanted = tensor_of(batch(batch.inputs)).reshape(len(batch), -1)
        parts = zip(
            *(v.split(_examples_at_once(network)) for v in (batch.inputs, *further)), strict=True
        )
        found = torch.cat([network.extend(list(part))[-1] for part in parts])[:, -wanted.shape[1] :]
        if self._graph.head is not None:
            found = self._graph.head(found)
        tolerance = AGREEMENT * wanted.nan_to_num(0, 0, 0).abs().max().item()
        if search.settings.random or not found.allclose(wanted, 0, tolerance, equal_nan=True):
            raise NotCertifiable(
                "The captured graph does not give the model's outputs. The model must be a fixed "
                "function of each example alone, whatever the size of the batch."
            )
        return network, further


def _plain(argument: Any) -> Any:
    """Return an argument in a form that `==` compares by value."""
    if isinstance(argument, dict):
        return {key: _plain(entry) for key, entry in argument.items()}
    if isinstance(argument, (list, tuple)):
        return [_plain(entry) for entry in argument]
    return argument.tolist() if hasattr(argument, "tolist") else argument


def _examples_at_once(network: Network) -> int:
    return max(1, INTERVAL_ENTRIES // sum(shape.numel() for shape in network.shapes))


class BatchProof:
    """`lower` has the bounds so far, as (scales, examples, classes), on the CPU. Scales rise."""

    def __init__(
        self,
        network: Network,
        further: Sequence[Tensor],
        search: Search,
        request: Request,
    ) -> None:
        self.network, self.further, self.request = network, further, request
        batch, self.threat = search.batch, search.settings.threat
        self.inputs, self.labels, self.mask = batch.inputs, batch.targets, batch.mask
        at_label = F.one_hot(self.labels, search.clean.read.shape[1]).bool().cpu()
        self.lower = torch.where(at_label, torch.inf, -torch.inf).to(self.inputs.dtype)
        self.lower = self.lower.repeat(len(request.scales), 1, 1)
        self._broken = torch.zeros_like(self.lower, dtype=torch.bool)
        self._note_broken(0, search.rows, search.clean.read)

    def attack(self, search: Search) -> None:
        """Run the quick attack on what is open, so that no proof is tried where none exists."""
        if self.request.enough == math.inf:
            return
        for number, scale in enumerate(self.request.scales):
            self._check_time()
            rows = self._open(number).any(1).nonzero()[:, 0].to(search.rows.device)
            rows = search.remaining(rows)
            if scale and len(rows):
                part = search.narrowed(rows, torch.full_like(search.loss[rows], scale))
                part.run(default_attacks(self.threat, quick=True))
                self._note_broken(number, rows, part.logits())

    @torch.no_grad()
    def run(self, method: Callable[[Prover], None]) -> None:
        """Run a method on the open margins."""
        size = _examples_at_once(self.network)
        if method is not Prover.by_intervals:
            room = rows_per_pass(self.network, self.inputs.device) // ROWS_PER_EXAMPLE
            size = max(1, min(size, room))
        for number in range(len(self.request.scales)):
            wanted = self._open(number)
            if number > 0:  # what fails in a smaller ball fails in this one
                wanted = self._without(wanted, self.lower[number - 1] < self.request.enough)
            rows = wanted.any(1).nonzero()[:, 0]
            for start in range(0, len(rows), size):
                self._check_time()
                with full_precision(self.inputs.device):
                    self._run_on(method, number, rows[start : start + size], wanted)

    def _run_on(
        self, method: Callable[[Prover], None], number: int, rows: Tensor, wanted: Tensor
    ) -> None:
        device = self.inputs.device
        inputs, labels, mask, *further = (
            take(value, rows, len(self.inputs))
            for value in (self.inputs, self.labels, self.mask, *self.further)
        )
        region = self.threat.batch(inputs, None, mask, self.request.scales[number]).region
        intervals = Intervals(self.network, region, further)
        lower = self.lower[number, rows].to(device)
        wanted = wanted[rows].to(device)
        try:
            method(Prover(intervals, labels, wanted, lower, self.request))
        finally:
            self.lower[number, rows] = lower.cpu()

    def _open(self, number: int) -> Tensor:
        return self._without(self.lower[number] < self.request.enough, self._broken[number])

    def _without(self, margins: Tensor, hopeless: Tensor) -> Tensor:
        if not self.request.every_class:
            hopeless = hopeless.any(1, keepdim=True)
        return margins & ~hopeless

    def _note_broken(self, number: int, rows: Tensor, logits: Tensor) -> None:
        """Note the classes that beat the label at a point, for this scale and the larger ones."""
        if self.request.enough == math.inf:  # negative bounds are wanted too
            return
        beaten = logits > logits.gather(1, self.labels[rows, None])
        self._broken[number:, rows.cpu()] |= beaten.cpu()

    def _check_time(self) -> None:
        if time.monotonic() > self.request.deadline:
            raise OutOfTime
