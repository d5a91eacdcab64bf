"""Eval mode leaves a model as it was found."""

import copy

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from minimax_torch import Perturbation, evaluate
from minimax_torch._model.modes import as_deployed

pytestmark = pytest.mark.filterwarnings("ignore")
ATTACK = Perturbation("linf", 0.1)


class Merging(nn.Linear):
    """Adds its adapter to the weight in eval mode, and freezes the bias there."""

    def __init__(self):
        super().__init__(4, 3)
        self.adapter, self.merged = nn.Parameter(torch.randn(3, 4)), False

    def train(self, mode=True):
        if self.merged == mode:
            self.weight.data += -self.adapter.data if mode else self.adapter.data
            self.merged = not mode
        self.bias.requires_grad_(mode)
        return super().train(mode)

    def forward(self, x):
        return super().forward(x) + (0 if self.merged else x @ self.adapter.T)


def test_modes_and_flags_come_back_through_train():
    model = nn.Sequential(Merging(), nn.Sequential(nn.BatchNorm1d(3), nn.Dropout()))
    model[1].eval()[1].train()
    model[0].bias.requires_grad_(False)
    before = copy.deepcopy(model)
    evaluate(model, (torch.randn(8, 4), torch.arange(8) % 3), ATTACK, quick=True)
    assert not model[0].merged
    assert [m.training for m in model.modules()] == [m.training for m in before.modules()]
    for found, wanted in zip(model.parameters(), before.parameters(), strict=True):
        assert found.requires_grad == wanted.requires_grad
        torch.testing.assert_close(found, wanted)


@pytest.mark.parametrize("calibrated", [False, True])
def test_quantization_ranges_stay(calibrated):
    quantization = pytest.importorskip("torch.ao.quantization")
    model, inputs = nn.Sequential(quantization.QuantStub(), nn.Linear(4, 3)), torch.randn(20, 4)
    model.qconfig = quantization.get_default_qat_qconfig("x86")
    model = quantization.prepare_qat(model)
    if calibrated:
        model(inputs)
    before = copy.deepcopy(model.state_dict())
    evaluate(model, (inputs, torch.arange(20) % 3), ATTACK, quick=True)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_deployed_pass_is_recomputed_in_eval_mode_and_its_neighbours_are_not(reentrant):
    model = nn.Sequential(nn.Linear(4, 4), nn.Dropout(), Merging())
    inputs = torch.randn(16, 4, requires_grad=True)

    def gradients(call, deployed):
        torch.manual_seed(0)
        model.zero_grad()
        (call().square().sum() + deployed(call).square().sum() + call().sum()).backward()
        return [weight.grad for weight in model.parameters()]

    found = gradients(
        lambda: checkpoint(model, inputs, use_reentrant=reentrant),
        lambda call: as_deployed(model, call),
    )
    assert model[1].training
    wanted = gradients(lambda: model(inputs), lambda _: model[2](model[0](inputs)))
    torch.testing.assert_close(found, wanted)


def test_a_cache_of_eval_mode_does_not_outlive_a_deployed_pass():
    class Caching(nn.Linear):
        cache = None

        def train(self, mode=True):
            self.cache = None if mode else self.cache
            return super().train(mode)

        def forward(self, x):
            self.cache = self.weight.exp() if self.cache is None else self.cache
            return x @ self.cache.T

    model = nn.Sequential(Caching(4, 3))
    as_deployed(model, lambda: model(torch.rand(2, 4)))
    assert model[0].cache is None
