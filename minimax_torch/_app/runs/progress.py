"""What a run has done so far: its history, its best epoch, and the checkpoints that keep them."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ..._evaluation import finetuning
from ..._evaluation.robustness import Evaluation
from ..._monitoring.monitor import TensorBoardMonitor
from ..._optimizer.optimizer import FALOptimizer
from ..._optimizer.state import copied
from .. import threats
from ..config.schema import Config
from ..data.raw import remark
from ..data.splits import Splits
from ..errors import UsageError
from ..models.initialization import laid_out
from . import checkpoints
from .processes import Processes

# An epoch whose constraints are within this share of their bounds may be chosen as the best.
SLACK = 0.05
VALIDATION_STEPS = 10  # of PGD, where the config asks for that


def validation_attack(threat: threats.Threat) -> str | None:
    """Name the attack of each epoch's validation, with its threat model, if there is one."""
    if threat.idle:
        return None
    return f"{f'PGD-{VALIDATION_STEPS}' if threat.pgd else 'quick attack'}, {threat.label}"


@dataclass
class Progress:
    """`history` has a row for each finished epoch: scalars, and the validation's "attack"."""

    config: Config
    data: Splits
    processes: Processes
    model: nn.Module
    optimizer: FALOptimizer
    scaler: torch.amp.GradScaler
    history: list[dict[str, Any]] = field(default_factory=list)
    keeps_last: bool = False  # in place of the best epoch, where training aims at the run's end
    _best: tuple[float, ...] = (-torch.inf,)  # the score of best.pt
    _ramp: tuple[tuple[float, float] | None, int] = (None, 1)  # and the epochs that it is shares of

    @property
    def folder(self) -> Path:
        """The run folder."""
        return Path(str(self.config.out))

    @property
    def ramp(self) -> tuple[float, float] | None:
        """The ramp of eps, in shares of the run's present length."""
        return finetuning.refitted(*self._ramp, self.config.epochs)

    def set_ramp(self, ramp: tuple[float, float] | None) -> None:
        """Give a new run its ramp, which a resume then keeps."""
        self._ramp = ramp, self.config.epochs

    @staticmethod
    def has_checkpoint(config: Config) -> bool:
        """Say whether the run has finished an epoch that it can go on from."""
        return Path(str(config.out), checkpoints.LAST).exists()

    def end_epoch(self, monitor: TensorBoardMonitor, row: dict[str, Any]) -> dict[str, Any]:
        """Validate and save. best.pt goes first, since a resume goes by last.pt."""
        # Only the stored perturbations differ between ranks. Edits store none.
        state = self.optimizer.state_dict()
        store = state["fal"].get("perturbation")
        stores = self.processes.gather(
            copied(store, torch.device("cpu")) if self.processes.rank else None
        )
        row = {**self.optimizer.metrics, **row, "clean": 0.0, "robust": 0.0}
        self.history.append(row)
        if self.processes.rank == 0:
            self._validate_and_save(monitor, state, stores[1:])
        self.processes.barrier()
        return row

    def _validate_and_save(
        self, monitor: TensorBoardMonitor, state: dict[str, Any], other_ranks: list[Any]
    ) -> None:
        row, schema = self.history[-1], self.data.schema and asdict(self.data.schema)
        result = self._validate(self.model)
        monitor.log_evaluation(result)
        row.update(clean=result.clean_accuracy, robust=result.robust_accuracy)
        row["attack"] = validation_attack(threats.judged(self.config, self.data))
        content = {
            "architecture": self.model.architecture,
            "classes": self.data.classes,
            "table": schema and schema.pop("columns"),
            "schema": schema,
            "model": self.model.state_dict(),
            "epoch": len(self.history),
        }
        score = self._score(len(self.history), result)
        if self.keeps_last or score >= self._best:
            report, self._best = self.optimizer.constraint_report(), score
            checkpoints.save(self.folder / checkpoints.BEST, content | {"report": report})
        for_resuming = {
            "history": self.history,
            "examples": len(self.data.train),
            "ramp": self._ramp,
            "optimizer": state,
            "other_ranks": other_ranks,
            "scaler": self.scaler.state_dict(),
        }
        checkpoints.save(self.folder / checkpoints.LAST, content | for_resuming)

    def resume(self) -> None:
        """Go back to the last finished epoch."""
        path = self.folder / checkpoints.BEST
        best = checkpoints.load(path) if path.exists() else None
        if not self.has_checkpoint(self.config):
            if best and best["epoch"] > 1:
                raise UsageError(
                    f"Cannot resume {self.folder}: {checkpoints.LAST} is missing. Restore it, or "
                    f"train into another out with model.weights={path}."
                )
            remark(f"{self.folder} has no finished epoch to resume from, so it starts afresh.")
            return
        saved = checkpoints.load(self.folder / checkpoints.LAST)
        if saved["epoch"] > self.config.epochs:
            raise UsageError(
                f"Cannot resume with epochs={self.config.epochs}: {saved['epoch']} are done."
            )
        self.processes.say(f"Resuming {self.folder} after epoch {saved['epoch']}.")
        checkpoints.restore_weights(self.model, saved)
        total_steps = self.optimizer.total_steps  # a resume may add epochs
        self.optimizer.load_state_dict(self._own_state(saved))
        self.optimizer.total_steps = total_steps
        self.scaler.load_state_dict(saved["scaler"])
        self.history, self._ramp = saved["history"], saved.get("ramp", self._ramp)
        if best and self.processes.rank == 0 and best["epoch"] <= len(self.history):
            # The validation's threat may have changed, so the best model is measured again.
            model = checkpoints.model_of(best).to(self.processes.device)
            self._best = self._score(best["epoch"], self._validate(laid_out(model, self.config)))

    def _own_state(self, saved: dict[str, Any]) -> dict[str, Any]:
        """Return the optimizer's state with this rank's perturbations."""
        state, rank = saved["optimizer"], self.processes.rank
        if "perturbation" not in state["fal"]:
            return state
        stores = [state["fal"]["perturbation"], *saved["other_ranks"]]
        store = stores[min(rank, len(stores) - 1)]
        if len(stores) != self.processes.size:
            remark("The number of ranks has changed, so perturbations start at random again.")
            store = store | {"codes": None, "scales": None}
        return state | {"fal": state["fal"] | {"perturbation": store}}

    def _validate(self, model: nn.Module) -> Evaluation:
        threat = threats.judged(self.config, self.data)
        examples = self.data.validation.sample(self.config.evaluation.examples)
        cheap = {"steps": VALIDATION_STEPS, "restarts": 1} if threat.pgd else {"quick": True}
        return threat.evaluate(model, examples, "validating", **cheap)

    def _score(self, epoch: int, validation: Evaluation) -> tuple[float, ...]:
        """Rank an epoch: by its eps, the stated bounds, beating a constant, and robust accuracy.

        A constant prediction is perfectly robust, so at a large eps it would otherwise be the best.
        """
        row, bounds = self.history[epoch - 1], self.config.constraints.stated()
        misses = [row.get(f"violation/{name}", 0.0) / bound for name, bound in bounds.items()]
        ramp_epochs = self.config.attack.ramp_epochs
        if self.ramp is not None:
            ramp_epochs = round(self.ramp[1] * self.config.epochs, 6)
        return (
            min(epoch, ramp_epochs),
            -max([SLACK, *misses]),
            not finetuning.is_constant(validation.clean, validation.labels),
            validation.robust_accuracy,
        )
