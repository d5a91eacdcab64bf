"""What all attacks share: queries of the model, and each example's worst point so far."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._adversary.batch import Batch
from .._adversary.threat_model import ThreatModel
from .._model.batches import Examples
from .._model.outputs import logits_of, tensor_of
from .._tensors import per_example, upcast
from .constraints import ConstrainedUpdate, DomainConstraints
from .tasks import OwnTask, Task

ROUNDING = 1e-4  # values that differ by less, relative to their size, count as equal
STREAMS = 1000  # of noise, for each seed
Loss = Callable[[Any, Tensor, Tensor | None], Tensor]
Attack = Callable[["Search"], None]


@dataclasses.dataclass(frozen=True)
class Settings:
    """What stays the same from batch to batch."""

    task: Task
    threat: ThreatModel
    constraints: DomainConstraints
    seed: int
    random: bool  # whether the model is
    samples: int  # draws that each gradient and each decision average
    batch_size: int | None = None  # the most examples in one call, if the user has said


class Outcome(NamedTuple):
    """The model's answer at a point, averaged over draws."""

    point: Tensor
    read: Any  # the logits; nothing for a user's own task
    score: Tensor
    loss: Tensor  # the task's plain loss, whichever was ascended
    ascended: Tensor
    gradient: Tensor  # of `ascended`; empty if none was asked for

    def part(self, rows: Tensor | slice | list[int]) -> Outcome:
        """Return these rows of it."""
        return Outcome._make(own if own is None or not len(own) else own[rows] for own in self)


class Request(NamedTuple):
    """Points at which an attack needs the model's answer."""

    rows: Tensor
    point: Tensor
    variant: Tensor | None = None  # of the loss


def query(
    batch: Examples,
    settings: Settings,
    point: Tensor,
    loss: Loss | None = None,
    variant: Tensor | None = None,
    differentiate: bool = False,
    most: int | None = None,
) -> Outcome:
    """Run the model at a point, on `most` rows at a time unless the settings have a batch size."""
    parts = _calls(batch, settings.batch_size or most or len(batch))
    if len(parts) == 1:
        return _one_call(batch, settings, point, loss, variant, differentiate)
    outcomes = []
    for part in parts:
        own = None if variant is None else variant[part]
        outcomes.append(_one_call(batch[part], settings, point[part], loss, own, differentiate))
    fields = (None if own[0] is None else torch.cat(own) for own in zip(*outcomes, strict=True))
    return Outcome._make(fields).part(torch.cat(list(parts)).argsort())


def _calls(batch: Examples, most: int) -> Sequence[Tensor]:
    """Return the positions of the rows that go into each call."""
    if batch.call.divisible:
        return torch.arange(len(batch), device=batch.rows.device).split(most)
    # Each call takes the whole batch, and so has room for every example once.
    rows, order = batch.rows.sort(stable=True)
    turns = torch.arange(len(rows), device=rows.device) - torch.searchsorted(rows, rows)
    return [order[turns == turn] for turn in range(int(turns.max()) + 1)]


def _one_call(
    batch: Examples,
    settings: Settings,
    point: Tensor,
    loss: Loss | None,
    variant: Tensor | None,
    differentiate: bool,
) -> Outcome:
    """Average a random model's draws, as in EOT (Athalye et al., 2018)."""
    task, point = settings.task, point.detach().requires_grad_(differentiate)
    own, sums = isinstance(task, OwnTask), None
    for _ in range(settings.samples):
        with torch.set_grad_enabled(differentiate):
            read = task.read(batch(point))
            losses = (loss or task.loss)(read, batch.targets, variant)
        gradient = _gradient(losses, point) if differentiate else losses.new_zeros(0)
        draw = [task.score(read, batch.targets) if own else read, losses, gradient]
        draw = [part.detach() for part in draw]
        sums = draw if sums is None else [a + b for a, b in zip(sums, draw, strict=True)]
    assert sums is not None
    if settings.samples > 1:
        sums = [total / settings.samples for total in sums]
    mean, losses, gradient = sums
    if own:
        return Outcome(point.detach(), None, mean, losses, losses, gradient)
    score, plain = task.score(mean, batch.targets), task.loss(mean, batch.targets, None)
    return Outcome(point.detach(), mean, score, plain, losses, gradient)


def clean_outcome(batch: Examples, settings: Settings, read: Any) -> Outcome:
    """Return the outcome at the inputs, given one draw of the model's output there."""
    if settings.random:
        return _judge(batch, settings, batch.inputs)
    with torch.no_grad():
        score = settings.task.score(read, batch.targets)
        loss = settings.task.loss(read, batch.targets, None)
    return Outcome(batch.inputs, read, score, loss, loss, loss.new_zeros(0))


def _judge(batch: Examples, settings: Settings, point: Tensor) -> Outcome:
    """Run the model at a point, with the same draws each time."""
    with seeded(point.device, settings.seed):
        return query(batch, settings, point)


@contextlib.contextmanager
def seeded(device: torch.device, seed: int) -> Iterator[None]:
    """Seed a random model's draws, and restore the caller's generators afterwards."""
    on_cpu = device.type == "cpu"
    kind = "cuda" if on_cpu else device.type  # the CPU's generator is forked in any case
    with torch.random.fork_rng([] if on_cpu else [device], device_type=kind):
        torch.default_generator.manual_seed(seed)
        if not on_cpu:  # torch.manual_seed would also reseed the devices that are not forked
            state = torch.Generator(device).manual_seed(seed).get_state()
            torch.get_device_module(device).set_rng_state(state, device)
        yield


class Search:
    """One batch under attack. `rows` are always numbers of its examples."""

    independent = True  # whether each example can be attacked on its own

    def __init__(
        self, batch: Examples, settings: Settings, clean: Outcome, scale: Tensor | None = None
    ) -> None:
        """`scale` multiplies each example's radius."""
        self.batch, self.settings, self.task, self.clean = batch, settings, settings.task, clean
        self.scale = scale
        self.rows = torch.arange(len(batch), device=batch.inputs.device)
        self.worst_case = False  # whether every example is attacked to the end
        # One draw's success may be luck, so a random model is attacked to the end and judged anew.
        self.floor = -math.inf if settings.random else self.task.floor
        self.score = self._first_scores()
        if settings.random:
            self.score[clean.score <= self.task.floor] = self.floor
        # What attacks have found out about each example, for later ones and for the warnings.
        self.notes: dict[str, Tensor] = {}
        self.loss, self.point = clean.loss.clone(), batch.inputs.clone()
        self.had_gradient = torch.zeros_like(self.rows, dtype=torch.bool)
        self._generator = torch.Generator("cpu")

    def _first_scores(self) -> Tensor:
        """Return the clean scores, and infinity where the input breaks the domain constraints."""
        if not self.settings.constraints:
            return self.clean.score.clone()
        update = ConstrainedUpdate(
            self.ball(self.rows), self.batch.inputs, self.settings.constraints
        )
        return torch.where(update.feasible, self.clean.score, math.inf)

    def run(self, attacks: Iterable[Attack]) -> None:
        """Run these attacks in turn."""
        for attack in attacks:
            attack(self)

    def seek_worst_case(self) -> None:
        """Make the attacks that follow go on past a flip, and give up on no example."""
        self.worst_case, self.floor, self.score = True, -math.inf, self._first_scores()

    def narrowed(self, rows: Tensor, scale: Tensor) -> Search:
        """Return a new search of some of a classifier's examples, with `scale` times the radius."""
        return Search(self.batch[rows], self.settings, self.clean.part(rows), scale)

    def unbroken(self, rows: Tensor) -> Tensor:
        """Say which of these examples are still worth attacking."""
        return self.score[rows] > self.floor

    def remaining(self, rows: Tensor | None = None) -> Tensor:
        """Return those of these examples, or of all, that are still worth attacking."""
        rows = self.rows if rows is None else rows
        return rows[self.unbroken(rows)]

    def ball(self, rows: Tensor, factor: float = 1.0) -> Batch:
        """Return the threat model's region for these examples, with `factor` times its radius."""
        inputs, mask = self.batch.inputs[rows], self.batch.mask
        scale = factor if self.scale is None else per_example(factor * self.scale[rows], inputs)
        mask = mask[rows] if mask is not None and len(mask) > 1 else mask
        return self.settings.threat.batch(inputs, None, mask, scale)

    def constrained(self, rows: Tensor, ball: Batch) -> ConstrainedUpdate | None:
        """Return the update that keeps to the domain constraints, if there are any."""
        if not self.settings.constraints:
            return None
        return ConstrainedUpdate(ball, self.batch.inputs[rows], self.settings.constraints)

    def delta(self, rows: Tensor) -> Tensor:
        """Return the worst perturbations so far."""
        return upcast(self.point[rows]) - upcast(self.batch.inputs[rows])

    def noise(self, number: int) -> Tensor:
        """Return noise in [-1, 1] that all examples share, so that batching changes no result."""
        self._generator.manual_seed((self.settings.seed * STREAMS + number) % 2**32)
        shape = (1, *self.batch.inputs.shape[1:])
        noise = torch.rand(shape, generator=self._generator, dtype=torch.float32, device="cpu")
        return (2 * noise - 1).to(upcast(self.batch.inputs[:0]))

    @property
    def batch_size(self) -> int:
        """The most examples in one call: by default, as many as the data's own batch has."""
        return self.settings.batch_size or len(self.batch.call.inputs)

    def request(self, rows: Tensor, ball: Batch, variant: Tensor | None = None) -> Request:
        """Return the request for the ball's present perturbation."""
        return Request(rows, ball.perturbed(self.batch.inputs[rows], False), variant)

    def query(self, rows: Tensor, ball: Batch, differentiate: bool = False) -> Outcome:
        """Run the model at the ball's present perturbation."""
        return self.side_by_side([self.request(rows, ball)], differentiate=differentiate)[0]

    def side_by_side(
        self, requests: Sequence[Request], loss: Loss | None = None, differentiate: bool = False
    ) -> list[Outcome]:
        """Answer the requests in as few calls as hold them. All or none of them have a variant."""
        rows, point, variant = (
            own[0] if len(own) == 1 or own[0] is None else torch.cat(own)
            for own in zip(*requests, strict=True)
        )
        together = query(
            self.batch[rows], self.settings, point, loss, variant, differentiate, self.batch_size
        )
        outcomes, first = [], 0
        for rows, _, _ in requests:
            outcome = together.part(slice(first, first + len(rows)))
            if differentiate:
                self.had_gradient[rows] |= outcome.gradient.reshape(len(rows), -1).any(1)
            outcomes.append(outcome)
            first += len(rows)
        return outcomes

    def record(
        self, rows: Tensor, outcome: Outcome, feasible: Tensor | None, latest: bool = False
    ) -> None:
        """Keep feasible points of lower score. Ties go to the higher loss, or to the `latest`."""
        score, loss = self.score[rows], self.loss[rows]
        tie = (outcome.score == score) & (latest or outcome.loss > loss)
        worse = ((outcome.score < score) | tie) & (score > self.floor)
        if feasible is not None:
            worse &= feasible
        self.score[rows] = torch.where(worse, outcome.score.to(score.dtype), score)
        self.loss[rows] = torch.where(worse, outcome.loss, loss)
        point = outcome.point
        self.point[rows] = torch.where(per_example(worse, point), point, self.point[rows])

    def verdict(self) -> Tensor:
        """Return each example's score at its worst point, the clean input included."""
        score = self.score
        if self.settings.random:
            score = _judge(self.batch, self.settings, self.point).score
            unharmed = per_example(self.clean.score < score, self.point)
            self.point = torch.where(unharmed, self.batch.inputs, self.point)
        return torch.minimum(self.clean.score, score)

    def logits(self) -> Tensor:
        """Return a classifier's logits at the worst points: of a random one, their mean."""
        if not isinstance(self.task, OwnTask):
            return _judge(self.batch, self.settings, self.point).read
        with torch.no_grad(), seeded(self.point.device, self.settings.seed):
            draws = [tensor_of(self.batch(self.point)) for _ in range(self.settings.samples)]
        return logits_of(upcast(torch.stack(draws)).mean(0))


def _gradient(losses: Tensor, point: Tensor) -> Tensor:
    """Return the input gradient, with zero for none or NaN, and only the sign of an infinity."""
    if not losses.requires_grad:
        return torch.zeros_like(upcast(point))
    (gradient,) = torch.autograd.grad(losses.sum(), point, materialize_grads=True)
    return upcast(gradient.nan_to_num(0, 1, -1))
