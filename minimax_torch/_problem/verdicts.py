"""An audit's result: what it shows of each bound, and what training should aim at."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Literal

Verdict = Literal["holds", "fails", "undecided"]


@dataclass(frozen=True)
class Finding:
    """One bound's worst entry, in the terms that the bound was stated in.

    Attributes:
        level: The measured value, such as a rate. NaN without any example.
        interval: Its lower and its upper one-sided limit.
        examples: The examples in the entry, such as the positive ones for recall.
        verdict: ``"holds"``, ``"fails"`` or ``"undecided"``.
        more_examples: If undecided, how many more at this level would settle it; None if the level
            is at the bound itself.
        bound: The stated bound.
        quantity: What the level measures, with its class or group.
        attack: The attack and the threat model; None on clean inputs.
        exact: Whether the limits hold at any sample size. Otherwise they are a normal law's.
        confidence: Of each limit.
    """

    level: float
    interval: tuple[float, float]
    examples: int
    verdict: Verdict
    more_examples: int | None
    bound: float
    quantity: str
    attack: str | None
    exact: bool
    confidence: float
    at_least: bool = field(repr=False)  # whether the bound is a floor
    largest: float = field(repr=False)  # of all entries' levels, as the constraint counts them
    # Each entry's excess over the bound, margin included, as `FALOptimizer.tighten` takes it.
    excesses: tuple[float, ...] = field(repr=False)

    def __str__(self) -> str:
        low, high = self.interval
        if self.verdict == "undecided":
            limit = f"between {low:.3g} and {high:.3g}"
        elif (self.verdict == "holds") == self.at_least:
            limit = f"at least {low:.3g}"
        else:
            limit = f"at most {high:.3g}"
        confidence = f"{100 * self.confidence:g}%"
        if not self.exact:
            confidence = f"an approximate {confidence}"
        parts = [f"{self.verdict} at {confidence}"]
        if self.examples:
            parts.append(f"{self.quantity} {self.level:.3g}, {limit}, on {self.examples} examples")
        else:
            parts.append(f"no examples to measure the {self.quantity} on")
        if self.more_examples is not None:
            parts.append(f"about {self.more_examples} more such examples would settle it")
        elif self.verdict == "undecided":
            parts.append("more examples are unlikely to settle it")
        return "; ".join([*parts, self.attack or "on clean inputs"])


class Audit(Mapping[str, Finding]):
    """A `Finding` for each bound, by name."""

    def __init__(self, findings: Mapping[str, Finding]) -> None:
        self._findings = dict(findings)

    @property
    def holds(self) -> bool:
        """Whether every bound holds. That claim has the same confidence as each one."""
        return all(finding.verdict == "holds" for finding in self.values())

    def __getitem__(self, name: str) -> Finding:
        return self._findings[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._findings)

    def __len__(self) -> int:
        return len(self._findings)

    def __repr__(self) -> str:
        return "\n".join(f"{name}: {finding}" for name, finding in self.items())
