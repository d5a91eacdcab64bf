"""Models and constraints as people write them. Each must train as its plain twin does."""

import functools
import warnings

import pytest
import torch
import torch.nn.functional as F
from rigs import Rig, assert_same, blobs, network
from torch import nn
from torch.utils.checkpoint import checkpoint

from minimax_torch import FALOptimizer, Perturbation, WeightPerturbation, evaluate, formulations


def trained(wrap, coupled, loss=formulations.robust_loss):
    rig = Rig(nn.BatchNorm1d(8), nn.Dropout(0.1), wrap=wrap, coupled=coupled)
    rig.optimizer.add_constraint(formulations.clean_error_bound(rig.forward, 0.1), name="clean")
    for _ in range(4):
        rig.optimizer.step(lambda: loss(rig.forward, rig.attack, rig.inputs, rig.labels))
    assert_same(rig.inputs, blobs()[0])
    return rig.snapshot()


@pytest.mark.parametrize("coupled", [True, False])
@pytest.mark.parametrize("reentrant", [True, False])
def test_gradient_checkpointing(reentrant, coupled):
    found = trained(lambda m: functools.partial(checkpoint, m, use_reentrant=reentrant), coupled)
    assert found["model"]["1.num_batches_tracked"] == 4
    assert_same(found, trained(None, coupled), tol=1e-7)


@pytest.mark.parametrize("loss", [formulations.trades_loss, formulations.mart_loss])
def test_a_model_that_changes_its_input_in_place(loss):
    in_place = trained(lambda model: lambda x: model(x.sub_(0.5).mul_(4)), True, loss)
    assert_same(in_place, trained(lambda model: lambda x: model((x - 0.5) * 4), True, loss))


@pytest.mark.filterwarnings("ignore:The model has collapsed")
def test_evaluating_a_model_that_changes_its_input_in_place():
    (inputs, labels), attack = blobs(), Perturbation("linf", 0.05)
    results = [
        evaluate(
            nn.Sequential(nn.Hardtanh(0.3, 0.6, inplace), Rig().model), (inputs, labels), attack
        )
        for inplace in (True, False)
    ]
    assert_same(*([result.robust, result.examples] for result in results))


@pytest.mark.parametrize("attacked", ["inputs", "weights", "both"])
def test_lazy_modules(attacked):
    def train(*layers):
        (inputs, labels), attack = blobs(dtype=torch.float32), Perturbation("linf", 0.1, seed=0)
        model, weights = nn.Sequential(*layers), WeightPerturbation(0.01)
        mix = {"inputs": [attack], "weights": [weights], "both": [attack, weights]}[attacked]
        optimizer = FALOptimizer(model.parameters(), mix, lr=0.1, base=torch.optim.SGD)
        move = attack if attack in mix else torch.clone
        for _ in range(3):
            optimizer.step(lambda: F.cross_entropy(model(move(inputs)), labels))
        return model.state_dict()

    torch.manual_seed(0)
    lazy = train(nn.LazyLinear(3), nn.LazyBatchNorm1d())
    torch.manual_seed(0)
    assert_same(lazy, train(nn.Linear(6, 3), nn.BatchNorm1d(3)))


@pytest.mark.parametrize("outer", [torch.clone, torch.square])
def test_a_mean_over_no_examples_is_an_absent_group(outer):
    def train(least):
        rig = Rig(coupled=False)

        def gap(outputs):
            members = F.one_hot(outputs.labels, 3).double()
            means = outputs.losses @ members / members.sum(0).clamp(min=least)
            return outer(means - outputs.losses.mean()) - 1e-3, members.sum(0)

        rig.optimizer.add_constraint(gap, name="gap")
        for step in range(6):
            rig.optimizer.step(rig.closure((rig.labels != step % 3).nonzero()[:, 0]))
        return rig.snapshot()

    assert_same(train(least=0), train(least=1))


def test_inputs_of_changing_shape_train_from_random_starts_with_one_warning():
    model, attack = nn.Linear(2, 1), Perturbation("linf", 0.1)
    optimizer = FALOptimizer(model.parameters(), attack, lr=0.0, inner_steps=2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for length in (3, 3, 5, 4, 3):
            inputs = torch.zeros(4, length, 2)
            loss = optimizer.step(lambda: model(attack(inputs, range(4))).mean())
            assert loss > model.bias
    (warning,) = caught
    assert "shape changed from (3, 2) to (5, 2)" in str(warning.message)


def test_a_refused_step_changes_nothing():
    rig = Rig(nn.BatchNorm1d(8))
    rig.train(2)
    before = rig.snapshot()
    with pytest.raises(ValueError, match="negative"):
        rig.optimizer.step(rig.closure(torch.arange(-1, 7)))
    assert_same(rig.snapshot(), before)


def test_a_gradient_that_is_not_finite_on_masked_padding_skips_no_step():
    (inputs, labels), model, attack = blobs(), network(), Perturbation("l2", 0.01)
    real = torch.arange(inputs.shape[1]) > 0
    optimizer = FALOptimizer(model.parameters(), attack, inner_steps=2)

    def closure():
        magnitudes = attack(inputs * real, mask=real).square().sqrt()
        return F.cross_entropy(model(magnitudes), labels)

    optimizer.step(closure)
    assert optimizer.steps == 1


def test_step_and_solve_charge_concavity_for_each_example_of_two_inputs():
    weight = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    first, second = torch.rand(2, 4, 1, dtype=torch.float64)
    attack, index, seen = Perturbation("l2", 5.0, concavity=2.0), torch.arange(4), []
    optimizer = FALOptimizer([weight], attack, inner_steps=10)

    def closure():
        seen.append(attack(first, index))
        return (seen[-1] + attack(second, index)).mean() + weight.square().sum()

    optimizer.step(closure)
    assert torch.allclose(seen[-1], first + 0.5, atol=1e-3)
    assert torch.allclose(optimizer.solve(closure).adversary[0], 0 * first + 0.5, atol=1e-4)
