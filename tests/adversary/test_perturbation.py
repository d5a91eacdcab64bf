import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from rigs import assert_same, blobs, network
from torch import nn

from minimax_torch import FALOptimizer, Indexed, Perturbation

NORMS = pytest.mark.parametrize("norm", ["linf", "l2"])


def attacked(attack, inputs, loss, index=None, steps=1, constrain=None, **settings):
    """Return all that the attack gave in some steps against a loss that stays as it is."""
    weight, seen = torch.zeros((), dtype=inputs.dtype, requires_grad=True), []
    optimizer = FALOptimizer([weight], attack, lr=0.0, **settings)
    if constrain:
        optimizer.add_adversary_constraint(constrain, name="d")

    def closure():
        seen.append(attack(inputs, index))
        return loss(seen[-1]) + weight, seen[-1] - inputs

    for _ in range(steps):
        optimizer.step(closure)
    return [batch.detach() for batch in seen], optimizer


@pytest.mark.parametrize("norm", ["linf", "l2", "l1"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
@given(eps=st.floats(0, 2), indexed=st.booleans())
def test_stays_in_its_ball_and_bounds(norm, dtype, eps, indexed):
    inputs = (1.4 * torch.rand(5, 2, 3) - 0.2).clamp(0, 1).to(dtype)
    index = torch.arange(5) if indexed else None
    attack = Perturbation(norm, eps, bounds=(0, 1))
    for batch in attacked(attack, inputs, lambda x: (7 * x).sin().sum(), index, steps=2)[0]:
        moved = (batch.double() - inputs.double()).flatten(1)
        assert batch.dtype == dtype
        assert 0 <= batch.min() <= batch.max() <= 1
        assert moved.norm(float(norm[1:]), dim=1).max() <= eps + 1e-6


@NORMS
@pytest.mark.parametrize("index", [None, torch.arange(4)], ids=["cold", "warm"])
def test_finds_the_worst_case_of_a_linear_loss(norm, index):
    slopes = torch.randn(4, 5) * torch.tensor([[1e-25], [1e-3], [1], [1e4]])
    attack, passes = Perturbation(norm, 0.3), 4 if index is None else None
    loss = lambda x: (slopes * x).sum()
    last = attacked(attack, torch.zeros(4, 5), loss, index, 5, inner_steps=passes)[0][-1]
    best = slopes.sign() if norm == "linf" else F.normalize(slopes.double(), eps=0).float()
    torch.testing.assert_close(last, 0.3 * best, atol=1e-6 if norm == "linf" else 0.08, rtol=0)


def test_an_index_resumes_and_either_path_starts_at_one_pass():
    inputs, index = torch.zeros(4, 50), torch.tensor([9, 2, 70, 4])
    attack = Perturbation("linf", 0.1)
    seen, optimizer = attacked(attack, inputs, lambda x: x.sum(), index, steps=3)
    torch.testing.assert_close(seen[2], seen[1], atol=0.1 / 127, rtol=0)
    assert optimizer.metrics["inner_steps"] == 1
    assert attacked(attack, inputs, lambda x: x.sum())[1].metrics["inner_steps"] == 1
    assert attack(inputs, index + 100).std() > 0.04  # examples not met yet start at random


@NORMS
def test_per_feature_eps_and_bounds_and_zero_gradients(norm):
    attack = Perturbation(norm, [0.0, 0.5, 0.5], bounds=(0, torch.tensor([1, 0.6, 2])))
    inputs = torch.full((2, 3), 0.5)
    seen = attacked(attack, inputs, lambda x: x[0].sum() + 0 * x[1].sum(), torch.arange(2), 4)[0]
    assert all(batch.isfinite().all() and (batch[:, 0] == 0.5).all() for batch in seen)
    assert seen[-1][0, 1] == pytest.approx(0.6)
    assert seen[-1][0, 2] > 0.9


@NORMS
def test_reduction_makes_no_difference(norm):
    (inputs, labels), model = blobs(), network()
    mean, total = (
        attacked(
            Perturbation(norm, 0.1),
            inputs,
            lambda x: F.cross_entropy(model(x), labels, reduction=kind),
        )[0][-1]
        for kind in ("mean", "sum")
    )
    torch.testing.assert_close(mean, total)


@NORMS
def test_concavity_gives_the_interior_maximum(norm):
    slopes = torch.randn(4, 5, dtype=torch.float64)
    attack = Perturbation(norm, 5.0, concavity=4.0)
    last = attacked(attack, 0 * slopes, lambda x: (slopes * x).sum(1).mean(), torch.arange(4))[0][
        -1
    ]
    torch.testing.assert_close(last, slopes / 4)


def test_each_example_gets_its_own_multiplier():
    slopes, index = torch.randn(4, 5, dtype=torch.float64), torch.tensor([3, 0, 5, 1])
    seen, optimizer = attacked(
        Perturbation("l2", 3.0),
        0 * slopes,
        lambda x: (slopes * x).sum(1).mean(),
        index,
        6,
        constrain=lambda delta: delta.norm(dim=1) - 0.5,
    )
    torch.testing.assert_close(seen[-1], 0.5 * F.normalize(slopes), atol=0.02, rtol=0)
    torch.testing.assert_close(
        optimizer.multipliers["d"][index], slopes.norm(dim=1), atol=0, rtol=0.02
    )
    assert optimizer.multipliers["d"][[2, 4]].tolist() == [0, 0]


def test_a_shared_budget_learns_its_price():
    slopes = torch.randn(8, 5, dtype=torch.float64)
    seen, optimizer = attacked(
        Perturbation("l2", 3.0, concavity=0.5),
        0 * slopes,
        lambda x: (slopes * x).sum(1).mean(),
        torch.arange(8),
        900,
        constrain=lambda delta: delta.square().sum(1).mean() - 0.5,
        inner_steps=2,
    )
    price = ((slopes.square().sum(1).mean() / 0.5).sqrt() - 0.5) / 2
    assert seen[-1].square().sum(1).mean() == pytest.approx(0.5, rel=0.02)
    assert optimizer.multipliers["d"] == pytest.approx(price.item(), rel=0.02)


def test_eps_zero_is_plain_training_bit_for_bit():
    inputs, labels = blobs()
    model, attack = network(nn.Dropout()), Perturbation("linf", 0, bounds=(0, 1))
    ours = FALOptimizer(model.parameters(), attack)
    for _ in range(25):
        ours.step(lambda: F.cross_entropy(model(attack(inputs, range(48))), labels))
    twin = network(nn.Dropout())
    adam = torch.optim.Adam(twin.parameters())
    for _ in range(25):
        adam.zero_grad()
        F.cross_entropy(twin(inputs), labels).backward()
        adam.step()
    assert_same(model.state_dict(), twin.state_dict())


def test_embeddings_can_be_attacked_and_still_learn():
    table, attack = nn.Embedding(5, 3), Perturbation("l2", 0.1)
    before = table.weight.clone()
    FALOptimizer(table.parameters(), attack).step(
        lambda: attack(table(torch.arange(4))).square().sum()
    )
    assert (table.weight[:4] != before[:4]).all()


@pytest.mark.parametrize("scale", [255.0, -1.0])
def test_inputs_out_of_bounds_raise_and_change_nothing(scale):
    (inputs, labels), model, attack = blobs(), network(), Perturbation("linf", 0.1, bounds=(0, 1))
    optimizer = FALOptimizer(model.parameters(), attack)
    with pytest.raises(ValueError, match="outside the bounds"):
        optimizer.step(lambda: F.cross_entropy(model(attack(scale * inputs)), labels))
    with pytest.raises(ValueError, match="outside the bounds"):
        attack(scale * inputs)
    assert_same(model.state_dict(), network().state_dict())


def test_past_the_cap_it_warns_once_and_goes_on_from_random_starts():
    attack, inputs = Perturbation("linf", 0.1, max_bytes=100 * 14), torch.zeros(2, 10)
    _, optimizer = attacked(attack, inputs, lambda x: x.sum(), torch.tensor([0, 99]))
    assert optimizer.state_dict()["fal"]["perturbation"]["codes"].nbytes == 100 * 10
    with pytest.warns(RuntimeWarning, match="max_bytes") as caught:
        _, optimizer = attacked(attack, inputs, lambda x: x.sum(), torch.tensor([0, 100]), steps=3)
    assert len(caught) == 1
    assert optimizer.state_dict()["fal"]["perturbation"]["codes"] is None


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Perturbation("l0", 0.1), "norm"),
        (lambda: Perturbation("l2", -1), "eps"),
        (lambda: Perturbation("l2", "8/255"), "eps"),
        (lambda: Perturbation("l2", 1, bounds=(1, 0)), "bounds"),
        (lambda: Perturbation("l2", [1, 2, 3])(torch.zeros(2, 3, 4, 4)), "channels, 1, 1"),
        (lambda: Perturbation("l2", 1)(torch.zeros(2, 3, dtype=torch.uint8)), "255"),
        (lambda: Perturbation("l2", 1)(torch.zeros(2, 3), [0]), "index"),
        (lambda: attacked(Perturbation("l2", 1), torch.zeros(1, 3), torch.sum, [-1]), "negative"),
        (
            lambda: attacked(Perturbation("l2", 1), torch.zeros(1, 3), lambda x: 0),
            "inside the closure",
        ),
        (lambda: Perturbation("l2", 1)(torch.zeros(2, 3, 4), mask=torch.ones(2, 3)), "None"),
        (lambda: Indexed(iter([])), "__len__"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mistake()


def test_a_closure_that_draws_its_own_batch_is_refused():
    model, attack = network(), Perturbation("linf", 0.1)
    optimizer = FALOptimizer(model.parameters(), attack)
    with pytest.raises(ValueError, match="fetch the batch outside"):
        optimizer.step(lambda: model(attack(blobs()[0], torch.randperm(48))).sum())


def test_indexed_items():
    assert Indexed([("a", 0), ("b", 1)])[-1] == ("b", 1, 1)
    assert Indexed([{"x": 5}])[0] == {"x": 5, "index": 0}
    assert Indexed(["a"])[0] == ("a", 0)
