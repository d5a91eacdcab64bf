"""The run that solves for worst-case class weights in place of training."""

from __future__ import annotations

import sys
import time

import torch

from ... import formulations, prox
from ..._monitoring.convergence import plot_convergence
from ..._monitoring.monitor import TensorBoardMonitor
from ..._optimizer.optimizer import FALOptimizer
from .progress import Progress


def solve(progress: Progress) -> None:
    """Solve on the full batch, in float64, and record the answer as the run's one epoch."""
    start, model, settings = time.perf_counter(), progress.model, progress.config.class_weights
    device = progress.processes.device
    place = torch.device("cpu") if device.type == "mps" else device  # which has no float64
    inputs, labels = (tensor.to(place) for tensor in progress.data.train[:])
    inputs, classes = inputs.double(), len(progress.data.classes)
    weights = inputs.new_full((classes,), 1 / classes).requires_grad_()
    decay = prox.SquaredL2(progress.config.optimizer.weight_decay)
    solver = FALOptimizer(
        [{"params": model.to(place).double().eval().parameters(), "prox": decay}],
        [{"params": [weights], "prox": prox.Simplex()}],
    )
    with TensorBoardMonitor(solver, progress.folder) as monitor:
        result = solver.solve(
            lambda: formulations.class_weighted_loss(
                model(inputs), labels, weights, settings.concavity
            ),
            tol=settings.tol,
            progress=sys.stderr.isatty(),
        )
        model.float().to(device)
        plot_convergence(result, progress.folder / "convergence.png")
        kkt = {f"kkt/{name}": value for name, value in result.kkt.items()}
        seconds = time.perf_counter() - start
        progress.end_epoch(monitor, {"loss": result.value, "seconds": seconds, **kkt})
