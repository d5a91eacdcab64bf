"""The config-driven training loop."""

from __future__ import annotations

import hashlib
import math
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from ... import formulations
from ..._audit import plan
from ..._monitoring.monitor import TensorBoardMonitor
from .. import threats
from ..config import loading as configs
from ..config.schema import Config
from ..data import augment
from ..data.examples import Examples
from ..data.splits import Splits
from ..errors import UsageError
from ..models import architectures, initialization, text
from . import checkpoints, class_weights, objective, proofs, ramp, statement
from .processes import Processes
from .progress import Progress
from .run_folder import Record


class Batch(NamedTuple):
    """Examples on the device."""

    inputs: Any  # a tensor, or a list of strings
    labels: Tensor
    positions: Tensor  # within the rank's shard
    groups: Tensor | None


class Trainer:
    """One run. Every epoch is seeded on its own and ends in a checkpoint, so resuming is exact."""

    def __init__(self, config: Config, data: Splits, processes: Processes, record: Record) -> None:
        if config.class_weights.enabled and processes.size > 1:
            raise UsageError(
                "class_weights.enabled solves on the full batch. Run it without torchrun."
            )
        self.config, self.data, self.processes = config, data, processes
        self.threat = threats.trained(config, data)
        self.model = self._model()
        # Held-out examples serve the audits of a run with a confidence, and else every step.
        confident = bool(config.constraints.confidence)
        self.apart, train = statement.held_out(config, data, 1 if confident else processes.size)
        self.held_out = None if self.apart is None or confident else processes.shard(self.apart)
        # A rank keeps its examples for the whole run, and stores their perturbations alone.
        self.shard = processes.shard(train)
        self.batch: Any = None  # that the closure last saw, which the constraints then ask about
        self.batches = max(
            1, min(math.ceil(len(train) / config.batch_size), len(train) // processes.size // 2)
        )
        if (
            config.precision == "bfloat16"
            and processes.device.type == "cuda"
            and not torch.cuda.is_bf16_supported(including_emulation=False)
        ):
            raise UsageError("This GPU has no bfloat16. Set precision=float16 or float32.")
        self.attack = objective.training_attack(config, data)
        self.reference = self._reference()
        constraints = objective.constraints_for(
            config, data, self.model, self.reference, lambda outputs: self.batch.groups
        )
        self.bounds = {k: bound for k, bound in constraints.items() if not bound.on_adversary}
        self.attacks_held_out = any(b.on_adversary or b.goal for b in constraints.values())
        statement.require_provable(config, self.bounds)
        if key := config.needs_proofs():
            proofs.require_certifiable(key, self.model, self.threat, data.train)
        self.thresholded = statement.thresholded(config, self.bounds)
        self.tightens = confident and not self.thresholded
        if confident and self.apart is not None:
            statement.require_enough(config, data, self.bounds, self.apart)
        scaler = torch.amp.GradScaler(processes.device.type, enabled=config.precision == "float16")
        self.optimizer = objective.optimizer_for(
            config,
            self.model,
            self.attack,
            constraints,
            scaler,
            total_steps=config.epochs * self.batches if record.has_total_steps else None,
            index=lambda: self.batch.positions * processes.size + processes.rank,
        )
        self.progress = Progress(config, data, processes, self.model, self.optimizer, scaler)
        self.progress.keeps_last = self.tightens or config.loss.name == "certified"
        if config.resume:
            self.progress.resume()
        if not self.progress.history:
            self.progress.set_ramp(ramp.chosen(config, self.model, self.attack, train, processes))
        if self.progress.ramp is not None:
            self.attack.ramp = self.progress.ramp

    def run(self) -> None:
        """Do what is left of the run."""
        done, path = len(self.progress.history), self.progress.folder / checkpoints.REFERENCE
        if self.reference is not None and not done:
            content = {
                "architecture": self.model.architecture,
                "model": self.reference.state_dict(),
            }
            self.processes.on_rank_zero(lambda: checkpoints.save(path, content))
        if self.config.class_weights.enabled:
            if not done:
                class_weights.solve(self.progress)
        elif done < self.config.epochs:
            self._train(done)

    def _model(self) -> nn.Module:
        config = self.config
        if config.resume and Progress.has_checkpoint(config):  # which has all the weights
            saved = checkpoints.load(Path(str(config.out), checkpoints.LAST))
            model = architectures.build(**saved["architecture"])
        else:
            model, origin = initialization.build(config, self.data)
            self.processes.say(origin)
        return initialization.laid_out(model, config).to(self.processes.device)

    def _reference(self) -> nn.Module | None:
        """Return the frozen starting model. The run keeps a copy, since its source may change."""
        config = self.config
        if config.constraints.drift is None:
            return None
        if config.resume and Progress.has_checkpoint(config):
            model = checkpoints.model_of(
                checkpoints.load(Path(str(config.out), checkpoints.REFERENCE))
            )
        else:
            model = initialization.reference(config, self.data)
        return initialization.laid_out(model.requires_grad_(False), config).to(
            self.processes.device
        )

    def _train(self, first_epoch: int) -> None:
        config, processes = self.config, self.processes
        network: Any = self.model
        if processes.size > 1:
            # Only our own models are known to use every parameter in every step.
            is_ours = architectures.library_of(config.model.name) == "builtin"
            network = nn.parallel.DistributedDataParallel(
                self.model, find_unused_parameters=not is_ours
            )
            # Only rank 0's running statistics are ever used. On older torch, a broadcast between
            # TRADES' two forward passes would break the backward pass.
            network.broadcast_buffers = False
        network = torch.compile(network) if config.compile else network
        done, total = first_epoch * self.batches, config.epochs * self.batches
        schedule = torch.optim.lr_scheduler.OneCycleLR(
            self.optimizer, config.optimizer.lr, total_steps=max(total, 4), last_epoch=done - 1
        )
        every = 1 if processes.device.type == "cpu" else 10
        quiet = processes.rank > 0 or not sys.stderr.isatty()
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
                row = self._epoch(epoch, network, schedule, bar, monitor)
                row = self.progress.end_epoch(monitor, row)
                keys = ("loss", "clean", "robust") if row.get("attack") else ("loss", "clean")
                shown = ", ".join(f"{key} {row[key]:.3f}" for key in keys)
                bar.set_postfix_str(shown, refresh=False)
                if quiet:  # a log gets a line for each epoch in place of the bar
                    processes.say(f"Epoch {epoch + 1} of {config.epochs}: {shown}")

    def _epoch(
        self,
        epoch: int,
        network: nn.Module,
        schedule: torch.optim.lr_scheduler.LRScheduler,
        bar: tqdm[Any],
        monitor: TensorBoardMonitor,
    ) -> dict[str, float]:
        start, losses, self.inner_passes = time.perf_counter(), [], 0
        settings = self.config.attack
        torch.manual_seed(_seed(self.config.seed, epoch, self.processes.rank))
        batches = self._batches(self.shard, len(self.shard), first=0)
        held_out = self.held_out and self._batches(self.held_out, len(self.shard), len(self.shard))
        for number, batch in enumerate(batches):
            if settings.ramp_epochs:
                share = (epoch + (number + 1) / self.batches) / settings.ramp_epochs
                self.attack.eps = self.threat.eps(min(1.0, share))
            losses.append(self._step(network, batch, next(held_out) if held_out else None))
            schedule.step()
            bar.update()
            done = epoch * self.batches + number + 1
            total = self.config.epochs * self.batches
            if self.tightens and plan.is_audited(done, total, self.progress.ramp):
                self._tighten(monitor)
        return {
            "loss": float(torch.stack(losses).nanmean()),
            "inner_steps": self.inner_passes / self.batches,
            "seconds": time.perf_counter() - start,
        }

    def _tighten(self, monitor: TensorBoardMonitor) -> None:
        assert self.apart is not None
        result = statement.audited(
            self.model, self.bounds, self.apart, self.config, self.data, True
        )
        self.optimizer.tighten(result)
        monitor.log_audit(result)

    def _batches(self, examples: Examples, count: int, first: int) -> Iterator[Batch]:
        """Draw an epoch of `count` examples, going through them again if they are fewer."""
        device, rounds = self.processes.device, math.ceil(count / len(examples))
        order = torch.cat([torch.randperm(len(examples)) for _ in range(rounds)])[:count]
        on_device = (order + first).to(device).tensor_split(self.batches)
        examples = self.threat.examples(examples)
        loaded = examples.batches(order.tensor_split(self.batches), pinned=device.type == "cuda")
        groups = None if examples.groups is None else examples.groups.to(device)
        for (inputs, labels), positions in zip(loaded, on_device, strict=True):
            labels = labels.to(device, non_blocking=labels.is_pinned())
            if isinstance(inputs, Tensor):
                inputs = inputs.to(device, non_blocking=inputs.is_pinned())
            yield Batch(
                inputs, labels, positions, None if groups is None else groups[positions - first]
            )

    def _step(self, network: nn.Module, batch: Batch, held_out: Batch | None) -> Tensor:
        config = self.config
        transform = augment.draw(batch.inputs, config.data.crop, config.data.flip)

        def augmented(inputs: Tensor, **named: Any) -> Any:
            return network(transform(inputs), **named)

        forward: Any = augmented
        if config.loss.name == "certified":  # whose bounds go through the module alone
            loss, forward = proofs.loss_for(config.loss), network
            batch = batch._replace(inputs=transform(batch.inputs))
        else:
            formulation = objective.loss_for(config.loss, self.optimizer.steps, self.batches)
            loss = text.adapted(formulation, self.model)

        def closure() -> Any:
            self.batch = batch
            self.inner_passes += self.optimizer.in_inner_pass  # `metrics` would wait for the device
            return loss(forward, self.attack, *batch[:3])

        def held_out_closure() -> Any:
            self.batch = held_out
            plain = text.adapted(formulations.robust_loss, self.model)
            return plain(network, self.attack if self.attacks_held_out else None, *self.batch[:3])

        dtype, half = getattr(torch, config.precision), config.precision != "float32"
        with torch.autocast(self.processes.device.type, dtype if half else None, enabled=half):
            return self.optimizer.step(closure, held_out=held_out_closure if held_out else None)


def _seed(*parts: int) -> int:
    return int.from_bytes(hashlib.sha256(repr(parts).encode()).digest()[:4], "big")
