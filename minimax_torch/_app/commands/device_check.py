"""``minimax-torch check``: runs small jobs on a device and on the CPU, and compares them."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable

import torch
from torch import Tensor, nn

from ... import formulations, prox
from ..._adversary.perturbation import Perturbation
from ..._adversary.weights import WeightPerturbation
from ..._evaluation.robustness import evaluate
from ..._optimizer.optimizer import FALOptimizer
from ..errors import first_line
from ..models import architectures

# A sign step can flip on rounding, and GPUs convolve in TF32.
TOLERANCE = 0.02
TIMED_STEPS = 20


def check(device: torch.device) -> int:
    """Print a line for each job and the time of a step. Return 1 if any job failed."""
    print(f"torch {torch.__version__} on {device}, against the CPU:")
    failures = 0
    for name, job in JOBS.items():
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)
                expected, found = (job(place).cpu() for place in (torch.device("cpu"), device))
            miss = float((found - expected).norm() / expected.norm())
            outcome = f"{'ok' if miss <= TOLERANCE else 'FAILED'} (differs by {miss:.1e})"
        except (RuntimeError, TypeError) as error:
            outcome = f"FAILED ({first_line(error)})"
        failures += outcome.startswith("FAILED")
        print(f"  {name:<28}{outcome}")
    print(f"A step of the cnn on 128 images of 28x28 takes {_step_seconds(device) * 1e3:.1f} ms.")
    return int(failures > 0)


def _task(device: torch.device, count: int, side: int) -> tuple[nn.Module, Tensor, Tensor]:
    torch.manual_seed(0)
    model = architectures.build("cnn", "silu", (1, side, side), 3)
    inputs, labels = torch.rand(count, 1, side, side), torch.arange(count) % 3
    return model.to(device), inputs.to(device), labels.to(device)


def _train(device: torch.device, norm: str, eps: float, constrained: bool = False) -> Tensor:
    model, inputs, labels = _task(device, 24, 8)
    attack, index = Perturbation(norm, eps, bounds=(0, 1)), torch.arange(24, device=device)
    optimizer = FALOptimizer(model.parameters(), [attack, WeightPerturbation(0.01)], inner_steps=2)
    if constrained:
        optimizer.add_constraint(formulations.class_loss_bound(1.0))
        optimizer.add_adversary_constraint(lambda out: (out.perturbed - out.inputs).sum((1, 2, 3)))
    closure = lambda: formulations.robust_loss(model, attack, inputs, labels, index)  # noqa: E731
    losses = [optimizer.step(closure) for _ in range(12)]
    optimizer.load_state_dict(optimizer.state_dict())
    return torch.stack([*losses, optimizer.step(closure)]) - losses[0] / 2


class _Recurrent(nn.LSTM):
    def forward(self, series: Tensor) -> Tensor:  # type: ignore[override]
        return super().forward(series)[0][:, -1]


def _evaluate(device: torch.device) -> Tensor:
    torch.manual_seed(0)
    model, data = _Recurrent(2, 3, batch_first=True), (torch.rand(32, 4, 2), torch.arange(32) % 3)
    loss = nn.CrossEntropyLoss(reduction="none")
    return evaluate(model.to(device), data, Perturbation("linf", 0.5), steps=5, loss=loss).robust


def _solve(device: torch.device) -> Tensor:
    payoffs = torch.tensor([[0.0, 1, -2], [-1, 0, 1], [2, -1, 0]], device=device)
    x, y = (torch.ones(3, device=device, requires_grad=True) for _ in range(2))
    players = ([{"params": [mix], "prox": prox.Simplex()}] for mix in (x, y))
    FALOptimizer(*players).solve(lambda: x @ payoffs @ y, tol=1e-4)
    return x.detach()


def _step_seconds(device: torch.device) -> float:
    model, inputs, labels = _task(device, 128, 28)
    attack, index = Perturbation("linf", 0.1, bounds=(0, 1)), torch.arange(128, device=device)
    optimizer = FALOptimizer(model.parameters(), attack)
    for steps in (3, TIMED_STEPS):  # the first few warm up
        start = time.perf_counter()
        for _ in range(steps):
            loss = optimizer.step(
                lambda: formulations.robust_loss(model, attack, inputs, labels, index)
            )
        float(loss)  # waits for the device
    return (time.perf_counter() - start) / TIMED_STEPS


JOBS: dict[str, Callable[[torch.device], Tensor]] = {
    "step, L-infinity": lambda device: _train(device, "linf", 0.1),
    "step, L1": lambda device: _train(device, "l1", 2.0),
    "step, L2 and constraints": lambda device: _train(device, "l2", 0.5, constrained=True),
    "evaluate, on an LSTM": _evaluate,
    "solve": _solve,
}
