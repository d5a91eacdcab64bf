"""The adversary behind a `Perturbation`: it serves the closure's calls, and stores the outcome."""

from __future__ import annotations

import collections
import contextlib
import contextvars
import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .base import GAME_IS_OPEN, Adversary, Block, Cache, Mode, UsageCheck
from .batch import Batch
from .calls import Calls, Request, checked_index, switched_error
from .store import Store
from .threat_model import ThreatModel

Perturb = Callable[[Tensor], Tensor]

# Whether some perturbation already takes a gradient in this call of the closure.
_UPSTREAM_LEAF = contextvars.ContextVar("upstream_leaf", default=False)


class ExampleAdversary(Adversary):
    """It has a store for each input that an example brings."""

    kind, per_example = "perturbation", True
    batches: list[Batch]

    def __init__(self, threat: ThreatModel, max_bytes: int, seed: int) -> None:
        self.threat, self.max_bytes = threat, max_bytes
        self.ramp: tuple[float, float] | None = None
        self.stores = [Store(seed)]
        self.mode: Mode | None = None  # None outside a step or solve
        self.batches = []
        self._calls: dict[int, Calls] = collections.defaultdict(Calls)  # by closure
        self._closure = 0
        self._cache = Cache()
        self._usage_checks: list[UsageCheck] = []
        self._warned, self._restart = False, 0
        self.until_next_call: list[Callable[[], None]] = []  # what to undo then, such as hooks

    @property
    def idle(self) -> bool:
        return self.threat.idle or (self.eps_share == 0 and not self.threat.switches)

    @property
    def eps_share(self) -> float:
        """The share of eps that the ramp gives the present step. Outside a step it is 1."""
        if self.ramp is None or self.progress is None:
            return 1.0
        (start, end), (steps, total_steps) = self.ramp, self.progress
        if total_steps is None:
            raise ValueError(
                "Perturbation's ramp is in shares of the run, so it needs the run's length. Pass "
                "total_steps to FALOptimizer."
            )
        done = steps / total_steps
        if done >= end or steps + 1 == total_steps:  # no run ends without meeting the full eps
            return 1.0
        return 0.0 if done <= start else (done - start) / (end - start)

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        self.mode = Mode.FIXED
        try:
            yield
        finally:
            self.mode, self.batches, self.used, self._usage_checks = None, [], [], []
            self._restart = 0
            self._calls.clear()
            self._cache.clear()
            self._end_call()

    def begin_call(self, closure: int, mode: Mode) -> None:
        self.mode, self.used, self._closure = mode, [], closure
        self._cache.begin_call(closure)
        self._end_call()
        self._calls[closure].present = []
        for request in self._calls[closure].first:
            request.batch.leaf = None

    def start(self, restart: int) -> None:
        self._restart, drawn = restart, 0
        for batch in self.batches:
            self._store(batch.position).read(batch, drawn, restart)
            drawn += len(batch)

    def perturber(self, inputs: Tensor, index: Any, mask: Tensor | None) -> Perturb:
        """Serve one call of the attack: return the function that perturbs these inputs.

        Gradient checkpointing applies it again, to the inputs that it has recomputed.
        """
        index = checked_index(inputs, index)
        if self.mode is Mode.SEARCH:
            return lambda clean: clean
        if self.mode is None:
            return functools.partial(
                self._outside_a_step(inputs, index, mask).perturbed, differentiable=False
            )
        batch, mode = self._batch_for(inputs, index, mask), self.mode
        if mode is Mode.SOLVE:
            if self.threat.relative and inputs.requires_grad:
                raise ValueError(
                    "solve() needs a ball that stays fixed, but with relative=True this one grows "
                    "with values that the parameters change. Give an absolute eps, or use step()."
                )
            return lambda clean: clean + batch.delta
        # An inner pass needs no gradient below its first perturbation.
        first = mode is Mode.ASCEND and not _UPSTREAM_LEAF.get()
        _UPSTREAM_LEAF.set(True)
        return lambda clean: batch.perturbed(
            clean.detach() if first else clean, differentiable=mode is not Mode.FIXED
        )

    def _end_call(self) -> None:
        _UPSTREAM_LEAF.set(False)
        while self.until_next_call:
            self.until_next_call.pop()()

    def _batch_for(self, inputs: Tensor, index: Tensor | None, mask: Tensor | None) -> Batch:
        calls = self._calls[self._closure]
        earlier = calls.earlier(inputs, index, self.mode is Mode.ASCEND)
        if earlier is None:
            self.batches.append(self._start(inputs, index, mask, calls.position(index)))
            earlier = Request(inputs.detach(), index, self.batches[-1])
            calls.first.append(earlier)
        batch, first = earlier.batch, earlier.index
        if batch.inputs.shape != inputs.shape:
            raise switched_error()
        if index is not None and first is not None and index is not first:
            self._usage_checks.append(
                UsageCheck((index.to(first.device) != first).any(), switched_error)
            )
        if batch not in self.used:
            self.used = [*self.used, batch]
            calls.present.append(Request(inputs.detach(), index, batch))
        return batch

    def cached(self, compute: Callable[[], Tensor]) -> Tensor:
        """Return what does not depend on the perturbations, computed once for all their passes."""
        if self.mode is not Mode.ASCEND:
            return compute()
        return self._cache.get(compute)

    def usage_checks(self) -> list[UsageCheck]:
        found, self._usage_checks = self._usage_checks, []
        return found

    def commit(self, rows: int) -> None:
        if self.idle:
            return
        for batch in self.batches:
            self.stores += map(self._store, range(len(self.stores), batch.position + 1))
            store = self.stores[batch.position]
            taken = sum(other.bytes for other in self.stores if other is not store)
            store.write(batch, rows, self.max_bytes - taken)

    def variables(self) -> Sequence[Block]:
        return [Block(b.delta.requires_grad_(), b.region.operator()) for b in self.batches]

    def layout(self) -> Any:
        return f"Perturbation({self.threat.norm})"

    def state(self) -> dict[str, Any]:
        first, *others = (store.state() for store in self.stores)
        state = {**first, "other_inputs": others}
        if any(store.overflowed for store in self.stores):
            state["max_bytes"] = self.max_bytes
        return state

    def load(self, state: dict[str, Any]) -> None:
        first = dict(state)
        others, old_cap = first.pop("other_inputs"), first.pop("max_bytes", 0)
        self.stores = [Store(**fields) for fields in (first, *others)]
        if self.max_bytes > old_cap:  # what did not fit then may fit now
            for store in self.stores:
                store.overflowed = False

    def _store(self, position: int) -> Store:
        """Return an input's store: a new one, which `commit` adds, when it is first seen."""
        known = position < len(self.stores)
        return self.stores[position] if known else Store(self.stores[0].seed + position)

    def _start(
        self, inputs: Tensor, index: Tensor | None, mask: Tensor | None, position: int
    ) -> Batch:
        index = None if index is None else index.to(inputs.device, torch.long)
        batch = self.threat.batch(inputs, index, mask, self.eps_share)
        batch.position, batch.concavity = position, self.concavity
        self._store(position).read(batch, sum(map(len, self.batches)), self._restart)
        return batch

    def _outside_a_step(self, inputs: Tensor, index: Tensor | None, mask: Tensor | None) -> Batch:
        if GAME_IS_OPEN.get() and not (self._warned or self.idle):
            warnings.warn(
                f"The closure calls a {self.layout()} that the optimizer was not given, so it only "
                "adds noise. List it, as in FALOptimizer(params, [first, second]).",
                RuntimeWarning,
                stacklevel=4,
            )
            self._warned = True
        batch = self._start(inputs, index, mask, 0)
        if batch.overshoot() > 0:
            raise batch.bounds_error()
        return batch
