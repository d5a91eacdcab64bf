"""The pass over the data that `evaluate` and `robustness_curve` share."""

from __future__ import annotations

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterator, Mapping, Sized
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import data as torch_data

from .. import _checks
from .._adversary.edits.edits import Edits
from .._adversary.perturbation import Perturbation
from .._adversary.threat_model import checked_mask
from .._model.batches import BatchAdapter
from .._model.calls import Examples
from .._model.modes import under_attack
from .._model.outputs import tensor_of
from . import coupling, detection, tasks
from .constraints import DomainConstraints
from .results import Columns
from .search import Search, Settings, clean_outcome, seeded

SAMPLES = 16  # draws of a model that is found to be random
PROGRESS_DELAY = 3  # seconds before the bar appears
SHUFFLERS = (
    torch_data.RandomSampler,
    torch_data.SubsetRandomSampler,
    torch_data.WeightedRandomSampler,
)


@dataclasses.dataclass
class Evaluator:
    """Prepares each batch for an attack, and collects the outcome. The fields are `evaluate`'s."""

    model: nn.Module
    attack: Perturbation | Edits | None  # None takes any inputs, and leaves them clean
    constraints: DomainConstraints
    seed: int
    mask: Any
    target: Any
    samples: int | None
    at: nn.Module | None
    task: tasks.Task | None = None  # detected by default
    undo_softmax: bool = True
    multilabel: bool | None = None
    probabilities: bool | None = None
    batch_size: int | None = None

    def __post_init__(self) -> None:
        if isinstance(self.model, torch.export.ExportedProgram):
            self.model = self.model.module()
        if not isinstance(self.model, nn.Module):
            raise TypeError(
                f"model must be an nn.Module, got {type(self.model).__name__}. Wrap it in one that "
                "holds its layers, so that they can be put in eval mode."
            )
        if not isinstance(self.attack, (Perturbation, Edits, type(None))):
            raise TypeError(
                f"attack must be one Perturbation or Edits, got {type(self.attack).__name__}."
            )
        limited = self.constraints or self.mask is not None or self.at is not None
        if limited and isinstance(self.attack, Edits):
            raise ValueError(
                "Edits takes no mask, at, constraint or equality: its candidates say what changes."
            )
        if self.at is not None and not isinstance(self.at, nn.Module):
            raise TypeError(
                f"at must be a module, such as model.get_submodule(name), got {self.at!r}."
            )
        if self.samples is not None:
            self.samples = _checks.count("samples", self.samples)
        if self.batch_size is not None:
            self.batch_size = _checks.count("batch_size", self.batch_size)
        discrete = not isinstance(self.attack, Perturbation)
        self.adapter = BatchAdapter(self.model, self.at, discrete, self.batch_size)
        self.columns = Columns()
        self._settings: Settings | None = None

    def run(
        self, data: Any, attack: Callable[[Search], None], progress: bool, stacklevel: int = 3
    ) -> tuple[str, ...]:
        """Call `attack` on every batch. Warn at the user's `stacklevel`, and return the texts."""
        try:
            done = self._attack_batches(data, attack, progress)
        except tasks.NotOneHotError:
            if self.multilabel is not None or self.task is not None or isinstance(data, Iterator):
                raise
            # The first batches had one label each by chance.
            self.multilabel, self._settings, self.adapter.calls = True, None, 0
            self.columns.parts.clear()
            done = self._attack_batches(data, attack, progress)
        if not self.columns.parts:
            raise ValueError("There are no examples to evaluate, or none with a label.")
        if self.target is not None and torch.as_tensor(self.target).numel() not in (1, done):
            raise ValueError(f"target has {len(self.target)} classes for {done} examples.")
        messages = (*self.adapter.warnings, *self.columns.warnings())
        for message in messages:
            warnings.warn(message, RuntimeWarning, stacklevel=stacklevel)
        return messages

    def _attack_batches(self, data: Any, attack: Callable[[Search], None], progress: bool) -> int:
        """Return the number of examples, with those that have no label."""
        from tqdm.auto import tqdm

        done = 0
        bar = tqdm(
            desc="Attack",
            total=_length(data),
            unit=" examples",
            leave=False,
            delay=PROGRESS_DELAY,
            disable=None if progress else True,  # None hides the bar unless on a terminal
        )
        with bar, under_attack(self.model), _without_autotuner():
            for batch in self.adapter.batches(data):
                # A random model's attack must not see the draws that judge it.
                with seeded(batch.rows.device, self.seed + done + 1):
                    if search := self._search(batch, data):
                        attack(search)
                        self.columns.add(infeasible=search.score == torch.inf)
                done += len(batch)
                bar.update(len(batch))
        return done

    def _search(self, batch: Examples, data: Any) -> Search | None:
        """Check a batch and note its clean outcome."""
        batch = dataclasses.replace(batch, mask=self._mask_for(batch, data))
        if isinstance(self.attack, Perturbation):
            ball = self.attack.threat_model.batch(batch.inputs, None, batch.mask)
            if ball.overshoot() > 0:
                raise ball.bounds_error()
        output = self.adapter.clean_output(batch)
        settings = self._settings = self._settings or self._detect(batch, output)
        task, like_probabilities = settings.task, False
        if task.sigmoid and not detection.in_unit_interval(tensor_of(output)):
            raise ValueError(
                "The outputs were taken for probabilities, but some lie outside [0, 1]. If they "
                "are logits, pass probabilities=False."
            )
        if isinstance(task, tasks.Classification) and not detection.is_yes_or_no(task, output):
            undecided = not task.sigmoid and self.probabilities is None
            like_probabilities = undecided and detection.like_probabilities(tensor_of(output))
            task.softmax = bool(self.probabilities) or (like_probabilities and self.undo_softmax)
        coupled = coupling.examples_interact(batch, settings.random)
        read = task.read(output)
        labels = task.targets(batch.targets, read)
        targets = labels if self.target is None else self._target_for(read, batch.start, data)
        batch, labelled = dataclasses.replace(batch, targets=targets), task.labelled(labels)
        if not labelled.any():
            return None
        if not labelled.all():
            batch, labels, read = batch[labelled], labels[labelled], read[labelled]
        clean = clean_outcome(batch, settings, read)
        if isinstance(task, tasks.Classification):
            self.columns.add(
                clean=tasks.is_right(clean.read, labels),
                predictions=clean.read.argmax(1),
                probabilities=torch.full_like(labels, like_probabilities),
            )
        else:
            self.columns.add(clean=clean.score)
        self.columns.add(labels=labels)
        if coupled and isinstance(self.attack, Edits):
            raise ValueError(
                "An example's output depends on the others in its batch, so Edits cannot judge its "
                "candidates. Look for padding without an attention mask, or for batch statistics."
            )
        if coupled:
            self.adapter.warnings[coupling.WARNING] = None
            return coupling.JointSearch(batch, settings, clean)
        return Search(batch, settings, clean)

    def _detect(self, batch: Examples, output: Any) -> Settings:
        task = self.task or self._detect_task(batch, output)
        if self.target is not None:
            if not isinstance(task, tasks.Classification):
                raise ValueError("target needs a classifier with one label for each example.")
            sigmoid, task = task.sigmoid, tasks.Targeted(task.one_hot)
            task.sigmoid = sigmoid
        random = (self.samples or 1) > 1 or detection.is_random(batch, task, output)
        if random and self.samples is None:
            self.adapter.warnings[
                f"The model is random in eval mode, so each gradient and each decision averages "
                f"{SAMPLES} draws (EOT). Pass `samples` to choose their number."
            ] = None
        samples = self.samples or (SAMPLES if random else 1)
        threat: Any = self.attack and self.attack.threat_model
        return Settings(task, threat, self.constraints, self.seed, random, samples, self.batch_size)

    def _detect_task(self, batch: Examples, output: Any) -> tasks.Task:
        next_token = self.adapter.predicts_next_token
        task = detection.detect_task(batch, output, self.multilabel, next_token)
        if self.probabilities is not None:
            task.sigmoid = self.probabilities and detection.is_yes_or_no(task, output)
            return task
        sigmoid = detection.detect_sigmoid(batch, task, output)
        if sigmoid is None:
            self.adapter.warnings[
                "The first batch's outputs all lie in [0, 1], so they are taken for probabilities, "
                "with a threshold of 0.5. Pass probabilities=True or False to say what they are."
            ] = None
        task.sigmoid = sigmoid is not False
        return task

    def _mask_for(self, batch: Examples, data: Any) -> Tensor | None:
        mask = self.mask
        if mask is None:
            return batch.mask
        if callable(mask):
            mask = mask(batch.inputs)
        elif getattr(mask, "ndim", 0) == batch.inputs.ndim and len(mask) > 1:
            check_order("mask", data)
            mask = mask[batch.start : batch.start + len(batch)]
        mask = checked_mask(mask, batch.inputs)
        return mask if batch.mask is None else mask & batch.mask

    def _target_for(self, logits: Tensor, done: int, data: Any) -> Tensor:
        given, (count, classes) = torch.as_tensor(self.target, device=logits.device), logits.shape
        if given.numel() > 1:
            check_order("target", data)
            target = given.flatten()[done : done + count]
        else:
            target = given.reshape(1).repeat(count)
        if (
            len(target) < count
            or ((target < 0) | (target >= classes) | (target.float() % 1 != 0)).any()
        ):
            raise ValueError(
                f"target must be a class from 0 to {classes - 1}, or one for each example; got "
                f"shape {tuple(given.shape)} and values {given.min():g} to {given.max():g}."
            )
        return target.long()


def check_order(name: str, data: Any) -> None:
    """Refuse a loader that shuffles, since the argument of this name goes by the data's order."""
    samplers = (
        getattr(data, "sampler", None),
        getattr(getattr(data, "batch_sampler", 0), "sampler", None),
    )
    if any(isinstance(sampler, SHUFFLERS) for sampler in samplers):
        raise ValueError(
            f"{name} has a row for each example, but the loader shuffles them. Pass a loader "
            "that keeps their order."
        )


@contextlib.contextmanager
def _without_autotuner() -> Iterator[None]:
    """Keep cuDNN from timing its algorithms anew for each of an attack's many batch sizes."""
    with contextlib.ExitStack() as stack:
        if torch.backends.cudnn.benchmark:
            stack.callback(setattr, torch.backends.cudnn, "benchmark", True)
            torch.backends.cudnn.benchmark = False
        yield


def _length(data: Any) -> int | None:
    """Return the number of examples, if it is known before they are read."""
    if isinstance(data, torch_data.DataLoader):
        data = data.sampler if data.batch_size else None
    elif isinstance(data, (tuple, Mapping)):
        data = next(iter(data.values() if isinstance(data, Mapping) else data), None)
        data = data if isinstance(data, Tensor) else None
    elif not isinstance(data, torch_data.Dataset):
        return None
    return len(data) if isinstance(data, Sized) else None
