"""Normalized inputs, a ball for each token, and a radius relative to the clean values."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from minimax_torch import FALOptimizer, Perturbation

MEAN, STD = (0.485, 0.456, 0.406), (0.229, 0.1, 0.5)
ORDERS = {"linf": torch.inf, "l2": 2, "l1": 1}
DUALS = {"linf": 1, "l2": 2, "l1": torch.inf}


def channels(values):
    return torch.tensor(values)[:, None, None]


def attacked(attack, inputs, loss, mask=None, steps=12):
    """Return the inputs as the weight pass of one step saw them."""
    scale, seen = torch.ones((), requires_grad=True), []

    def closure():
        seen.append(attack(inputs, mask=mask))
        return scale * loss(seen[-1])

    FALOptimizer([scale], attack, lr=0.0, inner_steps=steps).step(closure)
    return seen[-1].detach()


@pytest.mark.parametrize("norm", ORDERS)
def test_an_attack_on_normalized_inputs_equals_the_attack_on_raw_ones(norm):
    raw, slope = torch.rand(4, 3, 3, 3).round(decimals=1), torch.randn(4, 3, 3, 3)
    mean, std = channels(MEAN), channels(STD)
    plain = Perturbation(norm, 0.3, bounds=(0, 1), seed=0)
    wanted = attacked(plain, raw, lambda x: (x * slope).sum(), steps=1)
    attack = Perturbation(norm, 0.3, bounds=(0, 1), seed=0, mean=MEAN, std=STD)
    found = attacked(attack, (raw - mean) / std, lambda x: (x * std * slope).sum(), steps=1)
    torch.testing.assert_close(found * std + mean, wanted)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16, torch.float16])
def test_black_and_white_pixels_stay_as_they_are_at_eps_zero(dtype):
    raw = torch.rand(4, 3, 2, 2).round().to(dtype)
    inputs = (raw - channels(MEAN).to(dtype)) / channels(STD).to(dtype)
    attack = Perturbation("linf", 0.0, bounds=(0, 1), mean=MEAN, std=STD)
    assert torch.equal(attack(inputs), inputs)


@pytest.mark.parametrize("norm", ORDERS)
@pytest.mark.parametrize("per_token", [False, True])
@pytest.mark.parametrize("relative", [False, True])
def test_a_linear_loss_gains_each_radius_times_the_dual_norm(norm, per_token, relative):
    inputs, slope = torch.randn(3, 4, 5) * torch.rand(3, 4, 1), torch.randn(3, 4, 5)
    real = (torch.arange(4) < torch.tensor([[4], [2], [1]]))[..., None]
    attack = Perturbation(norm, 0.2, per_token=per_token, relative=relative)
    delta = attacked(attack, inputs, lambda x: (x * slope).sum(), real) - inputs

    def norms(batch, order):
        return torch.linalg.vector_norm(batch * real, order, -1 if per_token else (1, 2))

    radii = 0.2 * norms(inputs, ORDERS[norm]) if relative else 0.2
    assert (norms(delta, ORDERS[norm]) <= radii + 1e-5).all() and not (delta * ~real).any()
    best = (radii * norms(slope, DUALS[norm])).sum()
    assert float((delta * slope).sum() / best) == pytest.approx(1, abs=0.02)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.sampled_from(list(ORDERS)), st.integers(0, 99), st.floats(0.01, 2))
def test_balls_per_token_project_as_separate_examples_do(norm, seed, eps):
    generator = torch.Generator().manual_seed(seed)
    inputs, point = torch.rand(2, 2, 3, 4, generator=generator, dtype=torch.float64)
    point = 3 * point - 1.5
    tokens = Perturbation(norm, eps, bounds=(0, 1), per_token=True).threat_model.batch(inputs)
    rows = Perturbation(norm, eps, bounds=(0, 1)).threat_model.batch(inputs.view(6, 4))
    found = tokens.region.operator()(point)
    torch.testing.assert_close(found.view(6, 4), rows.region.operator()(point.view(6, 4)))
    assert (tokens.region.size(found) <= 1 + 1e-9).all()


def test_a_relative_radius_is_a_share_of_the_raw_norm():
    raw = torch.rand(2, 3, 2, 2)
    inputs = (raw - channels(MEAN)) / channels(STD)
    attack = Perturbation("l2", 0.1, mean=MEAN, std=STD, relative=True)
    delta = (attacked(attack, inputs, torch.sum) - inputs) * channels(STD)
    torch.testing.assert_close(delta.flatten(1).norm(dim=1), 0.1 * raw.flatten(1).norm(dim=1))


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"bounds": (0, 1)}, "mean= and std="),
        ({"bounds": (0, 1), "mean": MEAN, "std": STD}, "the loader's"),
        ({"std": (0.2, 0.0, 0.2)}, "std must be"),
        ({"mean": float("nan")}, "mean must be"),
        ({"mean": (0.5, 0.5)}, "dimension 1"),
        ({"per_token": "yes"}, "True or False"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        Perturbation("linf", 0.1, **settings)(torch.full((2, 3, 2, 2), -3.0))


def test_a_raised_max_bytes_brings_warm_starts_back_after_a_resume():
    inputs, index = torch.rand(4, 6), torch.arange(4)

    def resumed(state, max_bytes):
        scale = torch.ones((), requires_grad=True)
        attack = Perturbation("linf", 0.1, max_bytes=max_bytes)
        optimizer = FALOptimizer([scale], attack, lr=0.0, inner_steps=6)
        if state:
            optimizer.load_state_dict(state)
        optimizer.step(lambda: scale * attack(inputs, index).sum())
        return optimizer.state_dict(), attack(inputs, index) - inputs

    with pytest.warns(RuntimeWarning, match="max_bytes"):
        state, _ = resumed(None, 8)
    assert resumed(state, 8)[1].min() < 0
    torch.testing.assert_close(resumed(state, 1000)[1], torch.full_like(inputs, 0.1))
