"""A report's certified accuracy, and its curve."""

from __future__ import annotations

import time
from typing import Any

import torch
from torch import Tensor

from ..._certification.margins import NotCertifiable
from ..._evaluation.results import fraction, interval
from ..data.examples import Examples
from ..runs import proofs
from .curve import Sweep
from .subject import Subject

LEAST_CURVE_SECONDS = 3.0  # since capturing the model's graph alone may take one


class Certificates:
    """The proofs for the test examples, within ``evaluation.certify_seconds`` in all."""

    def __init__(self, subject: Subject, test: Examples, robust: Tensor) -> None:
        """Only the examples that survived the attack can have a proof."""
        self.subject, self.limit = subject, subject.config.evaluation.certify_seconds
        self.certified, self.metrics = torch.zeros_like(robust), dict[str, Any]()
        start = time.monotonic()
        try:
            found, timed_out = proofs.proved(
                subject.model, subject.threat, test.part(robust), self.limit
            )
        except NotCertifiable as error:
            self.metrics["not_certified"] = str(error)
            return
        self.certified[robust], self.seconds = found[0], time.monotonic() - start
        self.metrics = {
            "certified_accuracy": fraction(self.certified),
            "certified_interval": list(interval(self.certified)),
            "certified_seconds": self.seconds,
            "certified_timed_out": timed_out,
        }

    def curve(self, sweep: Sweep) -> list[dict[str, float]]:
        """Return the certified accuracy of the sweep's examples, in about as much time again."""
        if "not_certified" in self.metrics:
            return []
        threat, factors = self.subject.threat, sorted(self.subject.threat.factors)
        certified = torch.zeros(len(factors), sweep.count, dtype=torch.bool)
        certified[factors.index(1)] = self.certified[: sweep.count]
        seconds = min(self.limit - self.seconds, max(self.seconds, LEAST_CURVE_SECONDS))
        certified[factors.index(0)] = right = sweep.clean[: sweep.count]  # nothing changes at 0
        others = [number for number, factor in enumerate(factors) if factor not in (0, 1)]
        rows = right.nonzero()[:, 0]
        if seconds > 0:
            scales, examples = [factors[number] for number in others], sweep.examples.part(rows)
            found, _ = proofs.proved(self.subject.model, threat, examples, seconds, scales)
            certified[torch.tensor(others)[:, None], rows] = found
        # A proof for one size holds for every smaller one.
        return [
            {"eps": factor * threat.size, "accuracy": fraction(certified[number:].any(0))}
            for number, factor in enumerate(factors)
        ]
