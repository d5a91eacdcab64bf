"""The config-driven training loop."""

from __future__ import annotations

import hashlib
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from ... import formulations
from ..._monitoring.monitor import TensorBoardMonitor
from ..config import loading as configs
from ..config.schema import Config
from ..data import augment
from ..data.examples import Examples
from ..data.splits import Splits
from ..errors import UsageError
from ..models import architectures, initialization
from . import class_weights, objective
from .processes import Processes
from .progress import Progress

Batch = tuple[Tensor, Tensor, Tensor]  # inputs, labels, and positions within the rank's share


class Trainer:
    """One run. Every epoch is seeded on its own and ends in a checkpoint, so resuming is exact."""

    def __init__(self, config: Config, data: Splits, processes: Processes) -> None:
        if config.class_weights.enabled and processes.size > 1:
            raise UsageError(
                "class_weights.enabled solves on the full batch. Run it without torchrun."
            )
        self.config, self.data, self.processes = config, data, processes
        self.model = self._model()
        train, self.held_out = data.train, None
        if config.constraints.held_out:
            count = max(processes.size, round(config.constraints.held_out * len(train)))
            held_out, train = train.hold_out(count, config.data.name)
            self.held_out = processes.share(held_out)
        # A rank keeps its examples for the whole run, and stores their perturbations alone.
        self.share, self.positions = processes.share(train), torch.zeros(0)
        self.batches = max(
            1, min(math.ceil(len(train) / config.batch_size), len(train) // processes.size // 2)
        )
        self.attack, self.loss = objective.training_attack(config, data), objective.loss_for(config)
        scaler = torch.amp.GradScaler(processes.device.type, enabled=config.precision == "float16")
        self.optimizer = objective.optimizer_for(
            config,
            data,
            self.model,
            self.attack,
            scaler,
            index=lambda: self.positions * processes.size + processes.rank,
        )
        self.progress = Progress(config, data, processes, self.model, self.optimizer, scaler)
        if config.resume:
            self.progress.resume()

    def run(self) -> None:
        """Do what is left of the run."""
        done = len(self.progress.history)
        if self.config.class_weights.enabled:
            if not done:
                class_weights.solve(self.progress)
        elif done < self.config.epochs:
            self._train(done)

    def _model(self) -> nn.Module:
        config = self.config
        if config.resume and Progress.has_checkpoint(config):  # which has all the weights
            model = architectures.build(**initialization.architecture(config, self.data))
        else:
            model, origin = initialization.build(config, self.data)
            self.processes.say(origin)
        return initialization.laid_out(model, config).to(self.processes.device)

    def _train(self, first_epoch: int) -> None:
        config, processes = self.config, self.processes
        network: Any = self.model
        if processes.size > 1:
            network = nn.parallel.DistributedDataParallel(self.model)
            # Only rank 0's running statistics are ever used. On older torch, a broadcast between
            # TRADES' two forward passes would break the backward pass.
            network.broadcast_buffers = False
        network = torch.compile(network) if config.compile else network
        done, total = first_epoch * self.batches, config.epochs * self.batches
        schedule = torch.optim.lr_scheduler.OneCycleLR(
            self.optimizer, config.optimizer.lr, total_steps=max(total, 4), last_epoch=done - 1
        )
        every, quiet = 1 if processes.device.type == "cpu" else 10, processes.rank > 0
        with (
            TensorBoardMonitor(
                self.optimizer,
                self.progress.folder,
                every=every,
                classes=self.data.classes,
                hyperparameters=configs.flat(config),
            ) as monitor,
            tqdm(total=total, initial=done, unit="step", disable=quiet, mininterval=0.5) as bar,
        ):
            for epoch in range(first_epoch, config.epochs):
                row = self.progress.end_epoch(monitor, self._epoch(epoch, network, schedule, bar))
                shown = {key: f"{row[key]:.3f}" for key in ("loss", "clean", "robust")}
                bar.set_postfix(shown, refresh=False)

    def _epoch(
        self,
        epoch: int,
        network: nn.Module,
        schedule: torch.optim.lr_scheduler.LRScheduler,
        bar: tqdm[Any],
    ) -> dict[str, float]:
        start, losses, self.inner_passes = time.perf_counter(), [], 0
        settings = self.config.attack
        torch.manual_seed(_seed(self.config.seed, epoch, self.processes.rank))
        batches = self._batches(self.share, len(self.share), first=0)
        held_out = self.held_out and self._batches(self.held_out, len(self.share), len(self.share))
        for number, batch in enumerate(batches):
            if settings.ramp_epochs:
                share = (epoch + (number + 1) / self.batches) / settings.ramp_epochs
                self.attack.eps = self.data.eps(settings.eps * min(1.0, share))
            losses.append(self._step(network, batch, next(held_out) if held_out else None))
            schedule.step()
            bar.update()
        return {
            "loss": float(torch.stack(losses).nanmean()),
            "inner_steps": self.inner_passes / self.batches,
            "seconds": time.perf_counter() - start,
        }

    def _batches(self, examples: Examples, count: int, first: int) -> Iterator[Batch]:
        """Draw an epoch of `count` examples, going through them again if they are fewer."""
        device, rounds = self.processes.device, math.ceil(count / len(examples))
        order = torch.cat([torch.randperm(len(examples)) for _ in range(rounds)])[:count]
        on_device = (order + first).to(device).tensor_split(self.batches)
        loaded = examples.batches(order.tensor_split(self.batches), pinned=device.type == "cuda")
        for (inputs, labels), positions in zip(loaded, on_device, strict=True):
            yield *(t.to(device, non_blocking=t.is_pinned()) for t in (inputs, labels)), positions  # type: ignore[misc]

    def _step(self, network: nn.Module, batch: Batch, held_out: Batch | None) -> Tensor:
        config, self.positions = self.config, batch[2]
        transform = augment.draw(batch[0], config.data.crop, config.data.flip)
        measure: Callable[[], Any] | None = None
        if held_out is not None:
            attack = None if list(config.constraints.stated()) == ["clean_error"] else self.attack
            measure = lambda: formulations.robust_loss(network, attack, *held_out)  # noqa: E731

        def closure() -> Any:
            self.inner_passes += self.optimizer.in_inner_pass  # `metrics` would wait for the device
            return self.loss(lambda x: network(transform(x)), self.attack, *batch)

        dtype, half = getattr(torch, config.precision), config.precision != "float32"
        with torch.autocast(self.processes.device.type, dtype if half else None, enabled=half):
            return self.optimizer.step(closure, held_out=measure)


def _seed(*parts: int) -> int:
    return int.from_bytes(hashlib.sha256(repr(parts).encode()).digest()[:4], "big")
