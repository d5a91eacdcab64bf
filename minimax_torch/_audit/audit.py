"""Measures ready-made bounds on a whole split, with confidence limits."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .. import _checks
from .._evaluation.robustness import Data
from .._evaluation.search import Search
from .._problem.verdicts import Audit
from ..formulations._model_bound import Goal, ModelBound, Terms
from ..formulations._outputs import Outputs, cross_entropy
from .findings import finding
from .groups import Groups
from .passes import AuditPass, Options, require_classifier
from .proved import ProvedLogits


def audit(
    model: nn.Module,
    data: Data,
    attack: Any,
    bounds: Mapping[str, Any],
    *,
    confidence: float = 0.95,
    groups: Tensor | Sequence[int] | Any = None,
    certified: bool = False,
    **options: Any,
) -> Audit:
    """Say whether bounds hold on new data like this, under `evaluate`'s attack.

    A bound that does not hold gets the verdict "holds" with probability ``1 - confidence`` at most.
    That assumes independent examples which played no part in making or choosing the model. It
    covers this attack only, unless it is `certified`.

    Args:
        model: The model to judge, in place of any that a bound was made with.
        data: Examples, in any form that `evaluate` takes.
        attack: Gives the threat model, or None for clean inputs. A bound on clean inputs ignores
            it.
        bounds: Ready-made bounds from `formulations`, by name.
        confidence: Of each verdict, and of each one-sided limit.
        groups: Each example's group, for the bounds on gaps: in the data's order, or as a function
            of a batch's `Outputs`. By default a bound's own function gives them.
        certified: Counts every example as broken for which `certify` has no proof, so that the
            verdict covers every attack within the threat model.
        options: As in `evaluate`: `seed`, `mask`, `constraint`, `equality`, `samples`, `at`,
            `probabilities`, `batch_size`, `progress` and `quick`, which suits `tighten`.

    Returns:
        A mapping with `holds`, and for each name the worst entry's `level`, `interval`, `examples`
        and `verdict`: ``"holds"``, ``"fails"`` or ``"undecided"``. Print it for a line each.

    Examples:
        >>> from minimax_torch import Perturbation, formulations
        >>> data = torch.linspace(0, 1, 200)[:, None], torch.ones(200)
        >>> bounds = {"misses": formulations.recall_bound(0.8)}
        >>> result = audit(nn.Identity(), data, Perturbation("linf", 0.1), bounds)
        >>> result.holds, result["misses"].level, round(result["misses"].interval[0], 3)
        (True, 0.9, 0.858)
    """
    auditor = Auditor(model, attack, bounds, groups, certified, Options(**options))
    return auditor.run(data, checked_confidence(confidence))


def checked_confidence(confidence: float) -> float:
    """Return the confidence, or raise unless it is a probability that makes a claim."""
    if not 0.5 <= _checks.positive("confidence", confidence) < 1:
        raise ValueError(f"confidence must be from 0.5 to below 1, such as 0.95; got {confidence}")
    return float(confidence)


class Auditor:
    """Gathers each bound's terms, batch by batch. Bounds with one goal share their attack."""

    def __init__(
        self,
        model: nn.Module,
        attack: Any,
        bounds: Mapping[str, Any],
        groups: Any,
        certified: bool,
        options: Options,
    ) -> None:
        self.attack, self.certified = attack, certified
        self.passes, self.groups = AuditPass(model, attack, options), Groups(groups)
        self._proved = ProvedLogits(self.passes.evaluator.model)
        self.bounds = {name: self._own(name, bound) for name, bound in _named(bounds).items()}
        self._terms: dict[str, list[Terms]] = {name: [] for name in self.bounds}

    def run(
        self, data: Any, confidence: float, classes: Sequence[str] = (), groups: Sequence[str] = ()
    ) -> Audit:
        """Measure the bounds. Their findings call `classes` and `groups` by these names."""
        with self.groups.over(data):
            self.passes.run(data, self._measure)
        findings = {}
        for name, bound in self.bounds.items():
            terms = Terms(*(torch.cat(parts, -1) for parts in zip(*self._terms[name], strict=True)))
            names = groups if bound.grouped else classes
            findings[name] = finding(bound, terms, confidence, self._attack_name(bound), names)
        return Audit(findings)

    def _own(self, name: str, given: Any) -> ModelBound:
        """Return a copy of the bound that reads this model and these groups."""
        if not isinstance(given, ModelBound):
            raise TypeError(
                f"{name!r} is no ready-made bound on the model, such as recall_bound(0.9), but a "
                f"{type(given).__name__}. Pass the bound itself, without a function around it."
            )
        bound: Any = copy.copy(given)
        if bound.clean is not None:
            bound.clean = self.passes.evaluator.model
        if bound.grouped:
            bound.groups = self.groups.reader(name, bound.groups, bound.count)
            if self.certified and self._goal(bound):
                raise ValueError(
                    f"A proof does not say what the model predicts, so the gap {name!r} cannot be "
                    "certified. Bound it on clean inputs, with clean=model."
                )
        return bound

    def _goal(self, bound: ModelBound) -> Goal | None:
        return None if self.attack is None else bound.goal

    def _attack_name(self, bound: ModelBound) -> str | None:
        if self._goal(bound) is None:
            return None
        which = "the quick attack" if self.passes.options.quick else "the default attack"
        which = "any attack, by proof" if self.certified else which
        return f"under {which} ({self.attack.threat_model.label})"

    def _measure(self, search: Search) -> None:
        self.groups.batch = search.batch
        clean = _outputs(search, search.clean.read)
        with torch.no_grad():
            terms = {name: bound.terms(clean) for name, bound in self.bounds.items()}
        by_goal: dict[Goal, list[str]] = {}
        for name, bound in self.bounds.items():
            if bound.classifies:
                require_classifier(search, f"The bound {name!r}")
            goal = self._goal(bound)
            if goal is not None:
                if clean.logits.shape[1] == 2:  # where every error leads to the other class
                    goal = goal._replace(target=None)
                by_goal.setdefault(goal, []).append(name)
        for goal, names in by_goal.items():
            counted = torch.cat([terms[name].weights.view(-1, len(search.rows)) for name in names])
            attacked = _outputs(search, self._worst_logits(search, counted.any(0), goal))
            with torch.no_grad():
                terms |= {name: self.bounds[name].terms(attacked) for name in names}
        for name, own in terms.items():
            self._terms[name].append(Terms(*(part.cpu().double() for part in own)))

    def _worst_logits(self, search: Search, counted: Tensor, goal: Goal) -> Tensor:
        if self.certified:
            return self._proved.logits(search, search.rows[counted], goal)
        return self.passes.worst_logits(search, search.rows[counted], goal)


def _named(bounds: Mapping[str, Any]) -> Mapping[str, Any]:
    if not isinstance(bounds, Mapping) or not bounds:
        raise TypeError('bounds must name each bound, as in {"misses": recall_bound(0.9)}.')
    return bounds


def _outputs(search: Search, logits: Tensor) -> Outputs:
    batch = search.batch
    arguments: Any = batch.arguments
    inputs, losses = arguments[batch.call.source], cross_entropy(logits, batch.targets)
    return Outputs(inputs, inputs, batch.targets, logits, losses, arguments)
