"""`step` and `solve` on a second device, against the same job on the CPU."""

import functools
import io

import pytest
import torch
from rigs import assert_same, blobs, network, reach
from torch import nn

from minimax_torch import (
    FALOptimizer,
    Muon,
    Perturbation,
    Smoothed,
    WeightPerturbation,
    audit,
    formulations,
)
from minimax_torch._app.commands.device_check import JOBS, TOLERANCE

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
CPU = torch.device("cpu")
LOSSES = {
    "recipe": functools.partial(formulations.robust_loss, label_smoothing=0.1, logit_pairing=1.0),
    "trades": formulations.trades_loss,
    "mart": formulations.mart_loss,
    "certified": formulations.certified_loss,
}


def reloaded(optimizer, place):
    file = io.BytesIO()
    torch.save(optimizer.state_dict(), file)
    optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue()), place, weights_only=True))


@pytest.mark.parametrize("name", JOBS)
def test_the_jobs_of_the_check_command_agree(device, name):
    found, expected = JOBS[name](device), JOBS[name](CPU)
    assert (found.cpu() - expected).norm() <= TOLERANCE * expected.norm()


@pytest.mark.parametrize("loss", LOSSES)
def test_each_loss_trains_with_muon_as_on_the_cpu(device, loss):
    def losses(place):
        torch.manual_seed(0)
        layers = nn.Linear(6, 16), nn.ReLU(), nn.Linear(16, 16), nn.ReLU(), nn.Linear(16, 3)
        model, batch = nn.Sequential(*layers).to(place), blobs(dtype=torch.float32, device=place)
        attack = Perturbation("linf", 0.01, bounds=(0, 1), ramp=(0, 0.5))
        optimizer = FALOptimizer(model.parameters(), attack, lr=0.03, base=Muon, total_steps=8)
        closure = functools.partial(LOSSES[loss], model, attack, *batch, torch.arange(48))
        return torch.stack([optimizer.step(closure) for _ in range(8)]).cpu()

    found = losses(device)
    assert found[-1] < found[0]
    assert_same(found, losses(CPU), tol=0.02)


@pytest.mark.parametrize("split", ["all", "inputs", "outputs", "outputs, listed first"])
def test_a_tightened_run_resumes_exactly_wherever_its_layers_are(device, split):
    first, last = (CPU if "outputs" in split else device), (CPU if split == "inputs" else device)

    class Split(nn.Module):
        def __init__(self):
            super().__init__()
            self.lower, self.upper = nn.Linear(6, 8).to(first), nn.Linear(8, 3).to(last)

        def forward(self, inputs):
            return self.upper(self.lower(inputs).tanh().to(last))

    def weights(resumes):
        torch.manual_seed(0)
        model, (inputs, labels) = Split(), blobs(dtype=torch.float32)
        attack, bound = Perturbation("linf", 0.1, seed=0), formulations.class_error_bound(0.3)
        parameters = [*model.parameters()][:: -1 if "first" in split else 1]
        optimizer = FALOptimizer(parameters, [attack, WeightPerturbation(0.01)], total_steps=6)
        optimizer.add_constraint(bound, name="errors")
        optimizer.add_adversary_constraint(lambda out: (out.perturbed - out.inputs).sum(1))
        batch = inputs.to(first), labels.to(last), torch.arange(48)
        for step in range(6):
            optimizer.step(lambda: formulations.robust_loss(model, attack, *batch))
            if step == 2:
                optimizer.tighten(audit(model, batch[:2], None, {"errors": bound}, progress=False))
            if resumes:
                reloaded(optimizer, CPU if step % 2 else None)
        return [t.detach().cpu() for t in (*parameters, *optimizer.multipliers.values())]

    assert_same(weights(resumes=True), weights(resumes=False))


def test_a_run_moves_between_devices(device):
    def trained(place, steps, earlier=None):
        model, attack = network(dtype=torch.float32, device=place), Perturbation("l2", 0.1)
        batch = *blobs(dtype=torch.float32, device=place), torch.arange(48)
        optimizer = FALOptimizer(model.parameters(), attack, lr=0.02, total_steps=6)
        optimizer.add_constraint(formulations.class_loss_bound(0.8), name="classes")
        optimizer.add_adversary_constraint(reach)
        if earlier:
            model.load_state_dict(earlier[0].state_dict())
            optimizer.load_state_dict(earlier[1].state_dict())
        for _ in range(steps):
            optimizer.step(lambda: formulations.robust_loss(model, attack, *batch))
        return model, optimizer

    moved, stayed = trained(CPU, 2, trained(device, 2, trained(CPU, 2))), trained(CPU, 6)
    assert_same(moved[1].multipliers["classes"], stayed[1].multipliers["classes"], tol=0.01)


def test_a_smoothed_model_trains(device):
    model = Smoothed(network(dtype=torch.float32, device=device), sigma=0.05)
    batch, attack = blobs(dtype=torch.float32, device=device), Perturbation("l2", 0.05)
    optimizer = FALOptimizer(model.parameters(), attack, lr=0.1)
    closure = functools.partial(formulations.robust_loss, model, attack, *batch)
    losses = [optimizer.step(closure).item() for _ in range(10)]
    assert losses[-1] < 0.8 * losses[0]
