"""`attack.at`: an attack on a module's output."""

import collections
import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint

from minimax_torch import FALOptimizer, Perturbation

INDEX, LABELS = torch.arange(6), torch.arange(6) % 3


class Network(nn.Module):
    """Its middle block is checkpointed unless `reentrant` is None."""

    def __init__(self, reentrant=None, dropout=0.0):
        super().__init__()
        torch.manual_seed(0)
        self.stem, self.head, self.reentrant = nn.Linear(4, 8), nn.Linear(8, 3), reentrant
        self.block = nn.Sequential(
            nn.Dropout(dropout), nn.Linear(8, 8), nn.Tanh(), nn.Linear(8, 8), nn.Tanh()
        )

    def forward(self, inputs):
        hidden = self.stem(inputs)
        if self.reentrant is None:
            return self.head(self.block(hidden))
        return self.head(checkpoint(self.block, hidden, use_reentrant=self.reentrant))


def trained(model, attack, loss, steps=3, state=None):
    optimizer = FALOptimizer(
        model.parameters(), attack, lr=0.1, base=torch.optim.SGD, inner_steps=2
    )
    if state:
        optimizer.load_state_dict(state)
    for _ in range(steps):
        optimizer.step(loss)
    return optimizer


def at(model, attack, layer, inputs, index=INDEX):
    with attack.at(layer, index):
        return F.cross_entropy(model(inputs), LABELS)


def test_it_equals_an_attack_between_the_two_halves_of_the_model():
    inputs, hooked, split = torch.rand(6, 4), Network(), Network()
    first, second = (Perturbation("l2", 0.5, relative=True, seed=0) for _ in range(2))
    trained(hooked, first, lambda: at(hooked, first, hooked.stem, inputs))
    upper = nn.Sequential(split.block, split.head)
    trained(
        split, second, lambda: F.cross_entropy(upper(second(split.stem(inputs), INDEX)), LABELS)
    )
    torch.testing.assert_close(hooked.state_dict(), split.state_dict(), rtol=0, atol=0)
    assert not hooked.stem._forward_hooks


@pytest.mark.parametrize("reentrant", [None, True])
def test_only_the_weight_pass_goes_below_the_layer(reentrant):
    model, attack, below = Network(reentrant), Perturbation("l2", 0.5), []
    inputs = torch.rand(6, 4, requires_grad=True)
    inputs.register_hook(below.append)
    trained(model, attack, lambda: at(model, attack, model.stem, inputs))
    assert len(below) == 3


def test_an_attack_below_still_gets_its_gradient():
    model, inputs = nn.Sequential(nn.Identity(), nn.Linear(4, 1)), torch.rand(6, 4)
    lower, upper, seen = Perturbation("linf", 0.1), Perturbation("linf", 0.2), []

    def loss():
        with upper.at(model[0]):
            seen.append(model[0](lower(inputs)))
        return model[1](seen[-1]).mean()

    FALOptimizer(model.parameters(), [lower, upper], lr=0.0, inner_steps=4).step(loss)
    torch.testing.assert_close(seen[-1], inputs + 0.3 * model[1].weight.sign())


@pytest.mark.parametrize("dropout", [0.0, 0.3])
def test_checkpointing_changes_nothing_even_beside_clean_passes(dropout):
    inputs, others, found = torch.rand(6, 4), torch.rand(6, 4), []
    for model in (Network(None, dropout), Network(False, dropout)):
        attack = Perturbation("l2", 1.0, seed=0)

        def loss(model=model, attack=attack):
            before = model(inputs)
            with attack.at(model.block[1], INDEX):
                attacked = F.cross_entropy(model(inputs) + model(others), LABELS)
            return attacked + F.cross_entropy(before * model(inputs), LABELS)

        torch.manual_seed(1)
        trained(model, attack, loss)
        found.append(model.state_dict())
    torch.testing.assert_close(*found)


def test_a_layer_inside_a_reentrant_checkpoint_is_refused_with_the_mend():
    model, attack = Network(reentrant=True), Perturbation("l2", 0.5)
    inputs = torch.rand(6, 4, requires_grad=True)
    with pytest.raises(ValueError, match="use_reentrant=False"):
        trained(model, attack, lambda: at(model, attack, model.block, inputs))


def test_a_resumed_run_keeps_its_warm_starts():
    inputs, whole, attack = torch.rand(6, 4), Network(), Perturbation("l2", 0.5, seed=0)
    optimizer = trained(whole, attack, lambda: at(whole, attack, whole.stem, inputs))
    part, state, other = copy.deepcopy(whole), optimizer.state_dict(), Perturbation("l2", 0.5)
    optimizer.step(lambda: at(whole, attack, whole.stem, inputs))
    trained(part, other, lambda: at(part, other, part.stem, inputs), 1, state)
    torch.testing.assert_close(part.state_dict(), whole.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(
    "pack",
    [lambda *pair: pair, collections.namedtuple("Pair", "a b"), lambda a, b: {0: a, 1: b}],
)
def test_the_first_entry_moves_within_its_mask(pack, dtype):
    layer, states = nn.Identity(), torch.randn(2, 3, 8, dtype=dtype)
    real = torch.tensor([[True, True, False], [True, False, False]])
    with Perturbation("l2", 0.5, per_token=True).at(layer, mask=real[..., None]):
        output = layer(pack(states, "rest"))
    sizes = (output[0].float() - states.float()).norm(dim=2)
    assert type(output) is type(pack(0, 0)) and (output[0].dtype, output[1]) == (dtype, "rest")
    assert torch.equal(sizes > 0, real) and sizes.max() <= 0.5


def test_solve_finds_the_closed_form():
    # The least of (b + eps + b^2) / 2 is at b = -1/2.
    layer, attack = nn.Linear(1, 1).double(), Perturbation("l2", 0.5)
    zero = torch.zeros(1, 1, dtype=torch.float64)

    def loss():
        with attack.at(layer):
            hidden = layer(zero)
        return (hidden.sum() + layer.bias.square().sum()) / 2

    result = FALOptimizer([layer.bias], attack).solve(loss)
    assert result.converged and result.value == pytest.approx((0.5 - 0.25) / 2, abs=1e-5)


def test_a_module_that_is_not_called_is_named_and_its_hook_removed():
    model, attack, unused = Network(), Perturbation("l2", 0.5), nn.ModuleList()
    with pytest.raises(ValueError, match="ModuleList given to at"):
        trained(model, attack, lambda: at(model, attack, unused, torch.rand(6, 4)))
    assert not unused._forward_hooks
    with pytest.raises(TypeError, match="get_submodule"):
        attack.at("stem")
