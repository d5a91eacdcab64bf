"""Lowers the learning rate while growing multipliers make the gradient grow.

Adam divides by the gradient's size over about 1,000 steps. A multiplier can grow tenfold in ten,
and the steps then get several times longer than `lr` says. That violates the bound further, and so
raises the multiplier again. Update clipping, as in Adafactor, ends this. Here it acts on
the learning rate and not on the gradient, so it moves no stationary point.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from ..dual.rule import is_scheduled
from ..dual.values import BatchValue
from ..runtime.deferred_checks import CheckResults, DeferredChecks

SHORT, LONG = 10, 1000  # in steps: the memories of Adam's two moments


@dataclass
class UpdateClipping:
    """Two running means of the gradient's squared norm."""

    steps: int = 0
    short: float = 0.0
    long: float = 0.0

    @staticmethod
    def defer_reads(values: Iterable[BatchValue], norm: Tensor, checks: DeferredChecks) -> None:
        """Have the step's one read fetch the gradient's norm, if a multiplier has a schedule."""
        estimates = [cast(Tensor, found.estimate).any() for found in values if is_scheduled(found)]
        if estimates:
            checks.means["gradient_norm"] = norm
            checks.means["active"] = functools.reduce(torch.logical_or, estimates)

    def factor(self, results: CheckResults) -> float:
        """Return the share of the learning rate to use: all of it while every bound is slack."""
        if "gradient_norm" not in results.means:
            return 1.0
        self.steps, square = self.steps + 1, results.means["gradient_norm"] ** 2
        self.short += (square - self.short) / min(self.steps, SHORT)
        self.long += (square - self.long) / min(self.steps, LONG)
        growing = results.means["active"] and self.short > self.long
        return math.sqrt(self.long / self.short) if growing else 1.0

    @contextlib.contextmanager
    def applied(self, base: torch.optim.Optimizer, results: CheckResults) -> Iterator[None]:
        """Scale every group's learning rate for one step. Schedulers never see it."""
        factor = self.factor(results)
        rates = [(group, group["lr"]) for group in base.param_groups]
        if factor < 1:
            for group, lr in rates:
                group["lr"] = lr * factor
        try:
            yield
        finally:
            for group, lr in rates:
                group["lr"] = lr
