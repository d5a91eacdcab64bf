"""The adversary that makes discrete edits, such as typos, to each example."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ... import _checks
from ..base import Mode, PublicAdversary
from .adversary import EditAdversary
from .threat_model import Candidates, EditThreatModel


class Edits(PublicAdversary):
    """Up to `budget` edits to each example: the threat model of a discrete attacker.

    It goes where a `Perturbation` goes. For each edit, a step tries four random candidates of each
    example, or the optimizer's `inner_steps`, and keeps the one with the highest loss. `evaluate`
    searches all candidates greedily. For text, the model takes a list of strings.

    Args:
        candidates: Lists what is one edit away from an example: strings for a string, and tensors
            of its shape for a tensor. `minimax_torch.edits` has ready-made ones.
        budget: The most edits to one example. It may be reassigned between steps.
        warm_up: The share of the optimizer's `total_steps` that trains on clean examples first.
            Without `total_steps` there is none.
        seed: Seeds the draws of candidates in training. The default is ``torch.initial_seed()``.

    Examples:
        >>> attack = Edits(lambda text: [text + "!"], budget=2)
        >>> attack(["fine", "dull"])
        ['fine!!', 'dull!!']
    """

    _adversary: EditAdversary

    def __init__(
        self,
        candidates: Candidates,
        budget: int = 1,
        *,
        warm_up: float = 0.25,
        seed: int | None = None,
    ) -> None:
        if not callable(candidates):
            raise TypeError(
                "candidates must be a function of one example, such as edits.typos(); got "
                f"{type(candidates).__name__}."
            )
        if getattr(candidates, "__module__", None) == "minimax_torch.edits" and (
            name := getattr(candidates, "__name__", None)
        ):
            raise TypeError(f"Call edits.{name}, as in Edits(edits.{name}(...)).")
        if _checks.positive("warm_up", warm_up, or_zero=True) >= 1:
            raise ValueError(f"warm_up is a share of the run below 1, such as 0.25; got {warm_up}")
        seed = torch.initial_seed() if seed is None else _checks.count("seed", seed, least=0)
        self._adversary = EditAdversary(EditThreatModel(candidates, 0), seed, float(warm_up))
        self.budget = budget

    def as_player(self) -> EditAdversary:
        """Return the part of y that `FALOptimizer` moves. The result's interface is not public."""
        return self._adversary

    @property
    def threat_model(self) -> EditThreatModel:
        """The candidates and the budget, as `evaluate` reads them. Its interface is not public."""
        return self._adversary.threat

    @property
    def budget(self) -> int:
        """The most edits to one example."""
        return self._adversary.threat.budget

    @budget.setter
    def budget(self, value: int) -> None:
        self._adversary.threat.budget = _checks.count("budget", value, least=0)

    @property
    def ascending(self) -> bool:
        """Whether the present call of the closure is an inner pass that tries candidates."""
        return self._adversary.mode is Mode.SEARCH

    def __call__(
        self, inputs: Any, index: Tensor | Sequence[int] | None = None, *, mask: Any = None
    ) -> Any:
        """Return the edited batch. Outside `step`, the edits are random.

        Args:
            inputs: A list of strings, or a tensor with the examples along its first dimension.
            index: Each example's index in the dataset, as `Indexed` gives it. With it, an example
                draws the same candidates in any batch and on any rank.
            mask: Must be None. The candidates say what may change.
        """
        if mask is not None:
            raise ValueError("Edits takes no mask. Let its candidates leave those entries alone.")
        return self._adversary.edited(inputs, index)

    def cached(self, compute: Callable[[], Tensor]) -> Tensor:
        """Return ``compute()``, which all inner passes of a step share, without a graph.

        Args:
            compute: Gives a tensor that does not depend on the edits, such as the clean logits.
        """
        return self._adversary.cached(compute)

    def __repr__(self) -> str:
        return f"Edits(budget={self.budget})"
