"""A Trainer's default ramp of eps, and its watch for a constant prediction."""

from __future__ import annotations

import collections
import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from accelerate.utils import gather_object
from torch import Tensor, nn

from .._adversary.perturbation import Perturbation
from .._evaluation import finetuning
from .._evaluation.tasks import is_right
from .._model.modes import eval_mode
from .._torch_internals import uncompiled
from .inputs import Inputs
from .labels import IGNORED
from .optimizer import TrainerOptimizer
from .robust_metrics import BatchAttack

AUTO = "auto"
RECENT = 128  # training examples that are kept, to check the model on; fewer show too little
CONSTANT = (
    "The trained model is no better than a constant prediction, even on its last training "
    "examples. Ramp eps for longer, as with ramp=(0.25, 1); lower eps; or change the learning rate "
    "or train for longer until a run with an eps of 0 learns."
)


def checked_setting(ramp: Any) -> Any:
    """Return the trainer's `ramp` argument: "auto", None, or two shares."""
    if ramp is None or ramp is False:
        return None
    return AUTO if ramp == AUTO else Perturbation("linf", 0.0, ramp=ramp).ramp


@contextlib.contextmanager
def ramped(
    trainer: Any,
    optimizer: TrainerOptimizer,
    setting: Any,
    attack: BatchAttack,
    batches: list[Inputs],
) -> Iterator[None]:
    """Lend the run's ramp to the attacks without their own. A new run chooses it by `batches`."""
    attacks = [a for a, _ in attack.target.attacks if a.ramp is None and not a.threat_model.idle]
    total, notes = optimizer.plan_for(trainer), optimizer.notes
    if attacks and optimizer.steps == trainer.state.global_step == 0:
        notes.ramp, notes.planned_steps = None if setting == AUTO else setting, total
        if setting == AUTO and _is_pretrained(attack.target.model):
            choice = _measured_choice(attack, batches)
            notes.ramp = choice.ramp
            trainer.accelerator.print(
                f"{choice} To decide yourself, pass ramp=(start, end) or None."
            )
    with contextlib.ExitStack() as stack:
        for own in attacks:
            stack.callback(setattr, own, "ramp", None)
            own.ramp = finetuning.refitted(notes.ramp, notes.planned_steps, total)
        yield


def _is_pretrained(model: nn.Module) -> bool:
    """Say whether the model, or a part of it, came from ``from_pretrained``."""
    return any(getattr(module, "name_or_path", None) for module in model.modules())


def _measured_choice(attack: BatchAttack, batches: list[Inputs]) -> finetuning.RampChoice:
    """Choose the ramp by these batches, those of all ranks together."""
    sums, seen = torch.zeros(2, dtype=torch.float64, device="cpu"), 0
    # A user's `compute_loss` need not return outputs, nor an output have logits, and there may be
    # several attacked tensors. The choice then says that it is not measured.
    with contextlib.suppress(Exception), uncompiled():
        for batch in batches:
            own, count = attack.pull_sums(_without_index(batch))
            sums, seen = sums + own, seen + count
            if seen >= finetuning.SAMPLE:
                break
    moved, distance = torch.stack(gather_object([sums])).sum(0)
    return finetuning.RampChoice(float(moved / distance))


class RecentBatches:
    """A classifier's latest training batches, which every run has, unlike an evaluation set."""

    def __init__(self) -> None:
        self._batches: collections.deque[tuple[Inputs, int]] = collections.deque()

    def add(self, batch: Inputs, labels: Any) -> None:
        """Keep a batch that has one class for each example, and drop those no longer needed."""
        if not isinstance(labels, Tensor) or labels.is_floating_point() or not labels.ndim:
            return
        if labels.numel() == len(labels):
            self._batches.append((_without_index(batch), len(labels)))
            while self._examples() - self._batches[0][1] >= RECENT:
                self._batches.popleft()

    def show_a_constant(self, attack: BatchAttack) -> bool:
        """Say whether the model does no better on them than a constant. All ranks must ask."""
        pairs: list[tuple[bool, int]] = []
        batches = self._batches if self._examples() >= RECENT else ()
        with (
            contextlib.suppress(Exception),  # as in `_measured_choice`
            eval_mode(attack.target.model),
            torch.no_grad(),
            torch.random.fork_rng([]),
            uncompiled(),
        ):
            for batch, _ in batches:
                classified = attack.labels.classified(attack.compute_loss(dict(batch))[1], batch)
                if classified is not None:
                    pairs += zip(
                        is_right(*classified).tolist(), classified[1].tolist(), strict=True
                    )
        pairs = [pair for pair in gather_object(pairs) if pair[1] != IGNORED]
        if not pairs:
            return False
        right, labels = torch.tensor(pairs, device="cpu").T
        return finetuning.is_constant(right.bool(), labels)

    def _examples(self) -> int:
        return sum(count for _, count in self._batches)


def _without_index(batch: Inputs) -> Inputs:
    return {key: value for key, value in batch.items() if key != "index"}
