"""The adversary of robust training: one bounded perturbation per example."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from typing import Any

import torch
from torch import Tensor, nn

from .. import _checks
from .base import Mode, PublicAdversary
from .examples import ExampleAdversary, Perturb
from .hidden_layers import LayerAttack
from .limits import Bound
from .tables.rules import TableRules
from .threat_model import ThreatModel


class Perturbation(PublicAdversary):
    """One perturbation per example, in a ball around its input: the threat model.

    Give it to `FALOptimizer` as the adversary, and call it inside the closure.

    Args:
        norm: ``"linf"``, ``"l2"`` or ``"l1"``.
        eps: The ball's radius: a number, or a tensor that broadcasts against one example. It may
            be reassigned between steps.
        bounds: The valid range ``(low, high)`` of inputs, as numbers or such tensors. Inputs
            outside it raise an error.
        concavity: The adversary pays ``concavity / 2 * |delta|^2`` for each example, against a
            loss that is a mean over the batch. A value above the loss's curvature makes the inner
            problem strongly concave.
        max_bytes: The cap on stored perturbations, which take a byte per feature and four per
            example. Past it, training goes on from random starts.
        seed: Seeds the random starts. The default is ``torch.initial_seed()``.
        mean: With `std`, says that inputs arrive as ``(raw - mean) / std``, while `eps` and
            `bounds` are in the raw units. A sequence has a value for each entry of dimension 1, as
            in torchvision's ``Normalize``.
        std: See `mean`.
        per_token: Gives each vector along the last dimension a ball of its own.
        relative: Makes `eps` a share of the norm of the clean values in the ball. Masked entries
            do not count.
        integer: For each feature, or for all: whether it changes by whole raw numbers only.
        direction: For each feature, or for all: 1 if it can only rise, -1 if only fall, else 0.
        one_hot: Lists of feature positions. Each encodes a category that the attacker may switch,
            whatever `eps` is.
        max_switches: How many categories may switch at once. By default all may.
        changes: The least and the greatest change ``(low, high)``, in raw units, as numbers or for
            each feature. It cuts the ball, as ``(-2, 5)`` does one with an `eps` of 5.
        ramp: Shares ``(start, end)`` of the optimizer's `total_steps`. In `step`, eps is 0 until
            the first, and rises linearly to be full from the second. Elsewhere it is always full.

    Examples:
        >>> attack = Perturbation("linf", eps=0.1, bounds=(0, 1))
        >>> inputs = torch.rand(4, 3)
        >>> bool((attack(inputs) - inputs).abs().max() <= 0.1 + 1e-7)
        True
    """

    _adversary: ExampleAdversary

    def __init__(
        self,
        norm: str,
        eps: Bound,
        *,
        bounds: tuple[Bound, Bound] | None = None,
        concavity: float = 0.0,
        max_bytes: int = 2**30,
        seed: int | None = None,
        mean: Bound | None = None,
        std: Bound | None = None,
        per_token: bool = False,
        relative: bool = False,
        integer: Bound | None = None,
        direction: Bound | None = None,
        one_hot: Sequence[Sequence[int]] | None = None,
        max_switches: int | None = None,
        changes: tuple[Bound, Bound] | None = None,
        ramp: tuple[float, float] | None = None,
    ) -> None:
        rules, table = (integer, direction, one_hot, max_switches, changes), None
        if any(rule is not None for rule in rules):
            table = TableRules(*rules)
        self._adversary = ExampleAdversary(
            ThreatModel(norm, eps, bounds, mean, std, per_token, relative, table),
            _checks.count("max_bytes", max_bytes, least=0),
            torch.initial_seed() if seed is None else _checks.count("seed", seed, least=0),
        )
        self.concavity, self.ramp = concavity, ramp

    def as_player(self) -> ExampleAdversary:
        """Return the part of y that `FALOptimizer` moves. The result's interface is not public."""
        return self._adversary

    @property
    def threat_model(self) -> ThreatModel:
        """The norm, radius and bounds, as `evaluate` reads them. Its interface is not public."""
        return self._adversary.threat

    @property
    def norm(self) -> str:
        """The ball's norm."""
        return self._adversary.threat.norm

    @property
    def bounds(self) -> tuple[Any, Any] | None:
        """The valid range of inputs."""
        return self._adversary.threat.bounds

    @property
    def eps(self) -> Any:
        """The ball's radius: a float, or a tensor if it differs between features."""
        return self._adversary.threat.eps

    @eps.setter
    def eps(self, value: Bound) -> None:
        self._adversary.threat.resize(value)

    @property
    def ramp(self) -> tuple[float, float] | None:
        """The shares of the run between which training's eps rises. It may be reassigned."""
        return self._adversary.ramp

    @ramp.setter
    def ramp(self, value: tuple[float, float] | None) -> None:
        self._adversary.ramp = None if value is None else _checked_ramp(value)

    @property
    def concavity(self) -> float:
        """The weight of the adversary's quadratic cost."""
        return self._adversary.concavity

    @concavity.setter
    def concavity(self, value: float) -> None:
        self._adversary.concavity = _checks.positive("concavity", value, or_zero=True)

    @property
    def ascending(self) -> bool:
        """Whether the present call of the closure is an inner pass that moves the perturbations.

        A closure may then return the loss to attack, in place of the loss to train on.
        """
        return self._adversary.mode is Mode.ASCEND

    def __call__(
        self,
        inputs: Tensor,
        index: Tensor | Sequence[int] | None = None,
        *,
        mask: Tensor | None = None,
    ) -> Tensor:
        """Return the perturbed batch.

        Outside `step`, nothing is optimized: the result is the inputs plus their stored
        perturbations, or plus a random start. To measure robustness, use `evaluate`.

        Args:
            inputs: A floating-point batch, examples along the first dimension.
            index: Each example's index in the dataset, as `Indexed` gives it. With it, an example
                resumes from its last perturbation; without, from a random start. Another input
                with the same index gets a perturbation of its own.
            mask: Broadcasts against the batch. Entries where it is false do not move.
        """
        return self._adversary.perturber(inputs, index, mask)(inputs)

    def at(
        self,
        module: nn.Module,
        index: Tensor | Sequence[int] | None = None,
        mask: Tensor | Callable[[Tensor], Tensor | None] | None = None,
    ) -> AbstractContextManager[None]:
        """Perturb a module's output inside a ``with`` block: latent adversarial training.

        Inner passes run no backward pass below the module. Each call of the module in the block
        counts as one call of the attack.

        Args:
            module: Its output, or the first entry of its tuple or dict, has the examples along
                the first dimension.
            index: As for a call of the attack.
            mask: As for a call of the attack, or a function of the output that returns it.

        Examples:
            >>> model = nn.Sequential(nn.Linear(4, 8), nn.ReLU(), nn.Linear(8, 2))
            >>> with Perturbation("l2", 0.1, relative=True).at(model[1]):
            ...     logits = model(torch.rand(3, 4))
        """

        def perturber(clean: Tensor) -> Perturb:
            return self._adversary.perturber(clean, index, mask(clean) if callable(mask) else mask)

        return LayerAttack(self._adversary, module, perturber).active()

    def cached(self, compute: Callable[[], Tensor]) -> Tensor:
        """Return ``compute()``, which all inner passes of a step share, without a graph.

        Args:
            compute: Gives a tensor that does not depend on the perturbations, such as the clean
                logits. Outside inner passes it is called as it is.
        """
        return self._adversary.cached(compute)

    def __repr__(self) -> str:
        threat = self._adversary.threat
        parts = [repr(self.norm), f"eps={self.eps}"]
        parts += [f"{name}=True" for name in ("per_token", "relative") if getattr(threat, name)]
        if threat.table is not None and threat.table.one_hot:
            parts.append(
                f"one_hot={threat.table.one_hot}, max_switches={threat.table.max_switches}"
            )
        if self.ramp is not None:
            parts.append(f"ramp={self.ramp}")
        return f"Perturbation({', '.join(parts)})"


def _checked_ramp(ramp: Any) -> tuple[float, float]:
    with suppress(TypeError, ValueError):
        start, end = map(float, ramp)
        if 0 <= start <= end <= 1:
            return start, end
    raise ValueError(f"ramp must be (start, end) with 0 <= start <= end <= 1, got {ramp!r}")
