"""The ramp of eps that a new run trains under."""

from __future__ import annotations

from typing import Any

import torch

from ..._adversary.perturbation import Perturbation
from ..._evaluation import finetuning
from ..config import ramp
from ..config.schema import Config
from ..data.examples import Examples
from ..models import text
from .processes import Processes


def chosen(
    config: Config, model: Any, attack: Any, examples: Examples, processes: Processes
) -> tuple[float, float] | None:
    """Return the stated ramp; or by default, for a pretrained model, the one that suits it."""
    if not ramp.is_automatic(config.attack):
        return ramp.stated(config.attack)
    attacked = isinstance(attack, Perturbation) and not attack.threat_model.idle
    if not (model.pretrained and attacked) or config.class_weights.enabled:
        return None

    def measure() -> finetuning.RampChoice:
        sample = examples.sample(finetuning.SAMPLE)
        # Batches of the training's size fit into memory, but a mean takes two examples.
        pairs = sample.batches(torch.arange(len(sample)).split(max(2, config.batch_size)))
        return finetuning.choose_ramp(model, text.batches(model, pairs), attack)

    choice = processes.on_rank_zero(measure)
    processes.say(f"{choice} To decide yourself, set attack.ramp=START,END or attack.ramp=off.")
    return choice.ramp
