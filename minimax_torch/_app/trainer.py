"""The config-driven training loop."""

from __future__ import annotations

import contextlib
import hashlib
import math
import time
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from .._evaluation.monitor import TensorBoardMonitor
from .._optimizer.optimizer import internals
from . import class_weights, models, objective
from .data import augment
from .data.splits import Splits
from .errors import UsageError
from .processes import Processes
from .progress import Progress
from .schema import Config


class Trainer:
    """One run. Every epoch is seeded on its own and ends in a checkpoint, so resuming is exact."""

    def __init__(self, config: Config, data: Splits, processes: Processes) -> None:
        if config.class_weights.enabled and processes.size > 1:
            raise UsageError(
                "class_weights.enabled solves on the full batch. Run it without torchrun."
            )
        self.config, self.data, self.processes = config, data, processes
        architecture: dict[str, Any] = {
            "name": config.model.name,
            "activation": config.model.activation,
            "shape": data.shape,
            "classes": len(data.classes),
        }
        torch.manual_seed(config.seed)
        self.model = models.build(**architecture)
        if config.model.normalize:
            self.model.normalize_like(data.train.sample(5000)[0])
        self.model.to(processes.device)
        # A rank keeps its examples for the whole run, and with them their perturbations.
        self.shard = torch.arange(processes.rank, len(data.train), processes.size)
        smallest = len(data.train) // processes.size
        self.batches = max(1, min(math.ceil(len(data.train) / config.batch_size), smallest // 2))
        self.attack = objective.training_attack(config)
        self.loss = objective.loss_for(config)
        scaler = torch.amp.GradScaler(processes.device.type, enabled=config.precision == "float16")
        self.optimizer = objective.optimizer_for(config, self.model, self.attack, scaler)
        self.progress = Progress(
            config, data, processes, architecture, self.model, self.optimizer, scaler
        )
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

    def _train(self, first_epoch: int) -> None:
        config, processes = self.config, self.processes
        network: nn.Module = self.model
        if processes.size > 1:
            network = nn.parallel.DistributedDataParallel(self.model)
        done, total = first_epoch * self.batches, config.epochs * self.batches
        schedule = torch.optim.lr_scheduler.OneCycleLR(
            self.optimizer, config.optimizer.lr, total_steps=max(total, 4), last_epoch=done - 1
        )
        every, quiet = 1 if processes.device.type == "cpu" else 10, processes.rank > 0
        with (
            TensorBoardMonitor(self.optimizer, self.progress.folder, every=every) as monitor,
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
        start, losses, passes = time.perf_counter(), [], 0
        settings = self.config.attack
        torch.manual_seed(_seed(self.config.seed, epoch, self.processes.rank))
        order = self.shard[torch.randperm(len(self.shard))]
        for number, index in enumerate(order.tensor_split(self.batches)):
            if settings.ramp_epochs:
                share = (epoch + (number + 1) / self.batches) / settings.ramp_epochs
                self.attack.eps = settings.eps * min(1.0, share)
            losses.append(self._step(network, index))
            # Unlike `metrics`, this does not wait for the device.
            passes += internals(self.optimizer)[0].latest.get("inner_steps", 0)
            schedule.step()
            bar.update()
        return {
            "loss": float(torch.stack(losses).nanmean()),
            "inner_steps": passes / self.batches,
            "seconds": time.perf_counter() - start,
        }

    def _step(self, network: nn.Module, index: Tensor) -> Tensor:
        config, device = self.config, self.processes.device
        inputs, labels, index = (tensor.to(device) for tensor in (*self.data.train[index], index))
        transform = augment.draw(inputs, config.data.crop, config.data.flip)
        precision: Any = contextlib.nullcontext()
        if config.precision != "float32":
            precision = torch.autocast(device.type, getattr(torch, config.precision))
        with precision:
            return self.optimizer.step(
                lambda: self.loss(
                    lambda x: network(transform(x)), self.attack, inputs, labels, index
                )
            )


def _seed(*parts: int) -> int:
    return int.from_bytes(hashlib.sha256(repr(parts).encode()).digest()[:4], "big")
