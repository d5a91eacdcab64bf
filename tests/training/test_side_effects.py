"""What a step's passes do to the user's modules, and to memory."""

import random
import weakref

import pytest
import timm
import torch
import torch.nn.functional as F
from rigs import assert_same, blobs, network
from torch import nn
from torch.utils.checkpoint import checkpoint
from torchvision.ops import StochasticDepth, stochastic_depth

from minimax_torch import FALOptimizer, Perturbation, WeightPerturbation, formulations


class RandomSign(nn.Module):
    def forward(self, x):
        return x * torch.randn_like(x).sign() if self.training else x


class LayerDrop(nn.Module):
    def __init__(self):
        super().__init__()
        self.block = nn.Linear(8, 8)

    def forward(self, x):
        return x + self.block(x) * (torch.rand(len(x), 1) < 0.5 if self.training else 1)


class Survival(nn.Linear):
    """The block of Huang et al. (2016), whose rate is that of being kept."""

    prob = 0.5

    def forward(self, x):
        if not self.training:
            return x + self.prob * super().forward(x)
        return x + super().forward(x) * torch.empty(len(x), 1).bernoulli_(self.prob)


class Functional(nn.Linear):
    def forward(self, x):
        return x + stochastic_depth(super().forward(x), 0.5, "row", self.training)


class PythonNoise(nn.Module):
    def forward(self, x):
        return x * random.random() if self.training else x


class Checkpointed(LayerDrop):
    def forward(self, x):
        return checkpoint(self.block, x, use_reentrant=False)

    def __init__(self):
        super().__init__()
        self.block = nn.Sequential(nn.SiLU(inplace=False), Survival(8, 8), nn.Tanh())


class FusedAttention(timm.layers.Attention):
    def forward(self, x):
        return super().forward(x[None])[0]


class Attention(nn.MultiheadAttention):
    def forward(self, x):
        return super().forward(x, x, x)[0]


class Recurrent(nn.GRU):
    def forward(self, x):
        return super().forward(x)[0]


@pytest.mark.parametrize(
    "layer",
    [
        StochasticDepth(0.5, "row"),
        timm.layers.DropPath(0.5),
        nn.RReLU(),
        RandomSign(),
        LayerDrop(),
        Survival(8, 8),
        Functional(8, 8),
        PythonNoise(),
        Checkpointed(),
        FusedAttention(8, 2, attn_drop=0.5),
        torch.jit.script(nn.Dropout(0.5)),
        Attention(8, 2, dropout=0.5),
        Recurrent(8, 8, 2, dropout=0.5),
    ],
    ids=lambda layer: type(layer).__name__,
)
def test_random_layers_are_off_for_the_adversary_and_on_for_the_weights(layer):
    (inputs, labels), model, attack = blobs(), network(layer), Perturbation("linf", 0.1)
    optimizer, repeats = FALOptimizer(model.parameters(), attack, inner_steps=2), []

    def closure():
        repeats.append(torch.equal(model(inputs), model(inputs)))
        return F.cross_entropy(model(attack(inputs)), labels)

    for _ in range(2):
        optimizer.step(closure)
    assert repeats == [True, True, False] * 2


def test_a_model_that_draws_in_training_mode_still_returns_what_the_closure_expects():
    class Mixing(nn.Linear):
        def forward(self, x):
            return (super().forward(x), torch.rand(())) if self.training else super().forward(x)

    (inputs, labels), attack, kinds = blobs(), Perturbation("linf", 0.1), set()
    model = nn.Sequential(Mixing(inputs.shape[1], 8, dtype=inputs.dtype))

    def closure():
        kinds.add(type(output := model(attack(inputs))))
        return F.cross_entropy(output[0], labels)

    FALOptimizer(model.parameters(), attack).step(closure)
    assert kinds == {tuple}


def modes_of(layer, steps=1, **options):
    """Return whether the layer is in training mode at the end of each call of the closure."""
    (inputs, labels), model, attack, seen = blobs(), network(layer), Perturbation("linf", 0.1), []

    def closure():
        loss = F.cross_entropy(model(attack(inputs)), labels)
        seen.append(layer.training)
        return loss

    optimizer = FALOptimizer(model.parameters(), attack, inner_steps=1, **options)
    for _ in range(steps):
        optimizer.step(closure)
    return seen


class Deployed(nn.Module):
    def __init__(self, training, deployed):
        super().__init__()
        self.functions = {True: training, False: deployed}

    def forward(self, x):
        return self.functions[self.training](x)


def noisy(x):
    return x + torch.rand_like(x)


@pytest.mark.parametrize(
    "layer",
    [
        Deployed(noisy, torch.round),
        Deployed(noisy, lambda x: (x > 0).to(x)),
        Deployed(noisy, noisy),
        Deployed(torch.tanh, torch.sigmoid),
        type("DropoutBlock", (nn.Linear,), {"dropout": 0.5})(8, 8),
    ],
)
def test_a_layer_keeps_its_mode_unless_eval_mode_ends_its_draws_and_passes_a_gradient(layer):
    assert modes_of(layer) == [True, True]


def test_named_random_layers_replace_the_test_of_behaviour():
    generator = torch.Generator()
    unseen = Deployed(lambda x: x + torch.rand((), generator=generator), torch.tanh)
    assert modes_of(unseen) == [True, True]
    assert modes_of(unseen, random_layers=[unseen]) == [False, True]
    assert modes_of(RandomSign(), random_layers=[]) == [True, True]
    with pytest.raises(TypeError, match="random_layers"):
        modes_of(unseen, random_layers=[Deployed])
    with pytest.warns(RuntimeWarning, match="random_layers"):
        assert modes_of(Deployed(noisy, lambda x: 1 / 0)) == [True, True]


def test_random_layers_are_found_when_the_attack_begins_later():
    (inputs, labels), layer, attack = blobs(), RandomSign(), Perturbation("linf", 0.0)
    model, seen = network(layer), []
    optimizer = FALOptimizer(model.parameters(), attack, inner_steps=1)
    layer.register_forward_hook(lambda *_: seen.append(layer.training))
    for attack.eps in (0.0, 0.1):
        optimizer.step(lambda: F.cross_entropy(model(attack(inputs)), labels))
    assert seen == [True, False, True]


def test_finding_a_random_layer_takes_no_random_numbers():
    after = []
    for named in (True, False):
        torch.manual_seed(0)
        layer = RandomSign()
        modes_of(layer, 2, random_layers=[layer] if named else None)
        after.append(torch.rand(()))
    assert after[0] == after[1]


def test_a_head_that_a_later_step_first_calls_is_treated_like_the_others():
    (inputs, labels), attack, repeats = blobs(), Perturbation("linf", 0.1), []
    heads = [network(nn.BatchNorm1d(8), layer) for layer in (nn.Dropout(0.5), RandomSign())]
    optimizer = FALOptimizer(nn.ModuleList(heads).parameters(), attack, inner_steps=2)

    def closure():
        loss = F.cross_entropy(head(attack(inputs)), labels)
        repeats.append(not head[2].training)
        return loss

    for head in (heads[0], heads[0], heads[1], heads[0], heads[1]):  # noqa: B007
        optimizer.step(closure)
    assert [head[1].num_batches_tracked for head in heads] == [3, 2]
    assert repeats == [True, True, False] * 5


@pytest.mark.filterwarnings("ignore:Using `torch.compile")
def test_a_parameter_that_is_never_used_does_not_make_a_compiled_function_recompile():
    (inputs, labels), model, attack, graphs = blobs(), network(), Perturbation("linf", 0.1), []
    compiled = torch.compile(lambda x: model(x), backend=lambda g, _: graphs.append(g) or g)
    optimizer = FALOptimizer([*model.parameters(), nn.Parameter(torch.ones(1))], attack)
    for _ in range(6):
        optimizer.step(lambda: F.cross_entropy(compiled(attack(inputs)), labels))
    assert 2 <= len(graphs) <= 4


class RunningMean(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("mean", torch.zeros(8))
        self.register_buffer("calls", torch.zeros((), dtype=torch.long))

    def forward(self, x):
        self.mean = 0.9 * self.mean + 0.1 * x.detach().mean(0)
        self.calls += 1
        return x - self.mean


def test_buffers_advance_once_per_step_and_not_at_all_in_a_skipped_one():
    model = network(nn.utils.parametrizations.spectral_norm(nn.Linear(8, 8)), RunningMean())
    (inputs, labels), attack = blobs(), Perturbation("linf", 0.1)
    optimizer = FALOptimizer(model.parameters(), [attack, WeightPerturbation(0.01)])
    for _ in range(2):
        optimizer.step(lambda: F.cross_entropy(model(attack(inputs)), labels))
    before = {name: value.clone() for name, value in model.state_dict().items()}
    assert before["2.calls"] == 2
    with pytest.warns(RuntimeWarning, match="skipped"):
        optimizer.step(lambda: F.cross_entropy(model(attack(inputs)), labels) * torch.inf)
    assert_same(model.state_dict(), before)


def test_inner_passes_keep_no_gradient_of_earlier_micro_batches():
    weight, seen, alive = torch.ones(4, 4, requires_grad=True), [], []
    weight.register_hook(lambda gradient: seen.append(weakref.ref(gradient.untyped_storage())))

    def closure():
        alive.append(sum(storage() is not None for storage in seen))
        return weight.square().sum()

    FALOptimizer([weight], WeightPerturbation(0.01)).step([closure] * 8)
    assert len(seen) == 16 and max(alive[:8]) <= 1


def test_a_gradient_hook_sees_the_unclipped_gradient_of_complex_weights_before_they_move():
    weight, seen = torch.zeros(2, dtype=torch.cfloat, requires_grad=True), []
    optimizer = FALOptimizer([weight], lr=1.0, base=torch.optim.SGD, max_grad_norm=1.0)
    with optimizer.register_gradient_hook(lambda: seen.append((weight.norm(), weight.grad.norm()))):
        optimizer.step(lambda: (weight - 3j).abs().square().sum())
    assert seen == [(0, pytest.approx(6 * 2**0.5))]
    assert weight.norm().item() == pytest.approx(1.0)


@pytest.mark.parametrize("wrap", [lambda m: m, lambda m: torch.compile(m, backend="eager")])
def test_the_feature_distance_ignores_dropout(wrap):
    (inputs, labels), model, attack = (
        blobs(),
        wrap(network(nn.Dropout(0.5))),
        Perturbation("l2", 1e-4),
    )
    optimizer = FALOptimizer(model.parameters(), attack)
    optimizer.add_adversary_constraint(formulations.feature_distance_bound(model, 0.1), name="d")
    for _ in range(2):
        optimizer.step(lambda: formulations.robust_loss(model, attack, inputs, labels))
    assert optimizer.metrics["value/d"] == pytest.approx(-0.1, abs=1e-3)
