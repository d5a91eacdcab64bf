"""The block search, which finds smooth perturbations that the gradient leads away from."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from minimax_torch import Perturbation, evaluate
from minimax_torch._evaluation.attacks.blocks import _blocks

pytestmark = pytest.mark.filterwarnings("ignore:.*gradient masking")


class WeakToHalves(torch.nn.Module):
    """Its gradient asks for noise, which gains eps. Opposite halves gain 20 (eps - 0.015)."""

    def forward(self, inputs):
        flat = inputs.flatten(1)
        noise = (flat[:, ::2].mean(1) - flat[:, 1::2].mean(1)) / 2
        first, second = flat.chunk(2, 1)
        smooth = (first.mean(1) - second.mean(1)) / 2
        lead = -1 + noise + 20 * (smooth - 0.015 - noise.abs()).relu()
        return torch.stack((torch.zeros_like(lead), lead), 1)


@pytest.mark.parametrize("shape", [(1, 16, 16), (2, 16, 16), (8, 6, 6), (256,)])
def test_the_smallest_breaking_radius_is_found(shape):
    data = torch.zeros(3, *shape), torch.zeros(3, dtype=torch.long)
    safe, broken = (
        evaluate(WeakToHalves(), data, Perturbation("linf", eps), keep=True)
        for eps in (0.064, 0.066)
    )
    assert (safe.robust_accuracy, broken.robust_accuracy) == (1, 0)
    assert WeakToHalves()(broken.adversarial).argmax(1).all()
    assert broken.adversarial.abs().max() <= 0.066 + 1e-7


class WeakToAShift(torch.nn.Module):
    """It is wrong once the mean is over 0.06, as in the corner where every feature is raised."""

    def forward(self, inputs):
        lead = inputs.mean(1) - 0.06
        return torch.stack((torch.zeros_like(lead), lead), 1)


@pytest.mark.parametrize("model", [WeakToHalves(), WeakToAShift()])
def test_a_corner_that_breaks_the_domain_constraints_does_not_count(model):
    data, attack = (torch.zeros(3, 256), torch.zeros(3).long()), Perturbation("linf", 0.1)
    result = evaluate(
        model, data, attack, constraint=lambda _, moved: moved[:, :128].mean(1) - 0.01
    )
    assert result.robust_accuracy == 1


@given(st.lists(st.integers(1, 9), min_size=1, max_size=4), st.sampled_from([2, 4, 8]))
def test_blocks_tile_an_example(shape, cuts):
    blocks = torch.stack([*_blocks(torch.Size(shape), cuts)])
    assert blocks.shape[1:] == tuple(shape)
    assert (blocks.sum(0) == 1).all() and blocks.flatten(1).any(1).all()


def test_moves_that_go_side_by_side_add_up():
    class Hidden(torch.nn.Module):
        """Only the one corner that follows all 256 signs breaks it, and it gives no gradient."""

        signs = torch.randint(2, (1, 16, 16)) * 2 - 1

        def forward(self, inputs):
            lead = (inputs.detach() * self.signs).flatten(1).sum(1) - 255
            return torch.stack((torch.zeros_like(lead), lead), 1)

    model, attack = Hidden(), Perturbation("linf", 1.0)
    calls = []
    model.register_forward_pre_hook(lambda *_: calls.append(1))
    data = torch.zeros(2, 1, 16, 16), torch.zeros(2, dtype=torch.long)
    result = evaluate(model, data, attack, keep=True, batch_size=200)
    assert (result.adversarial == model.signs).all()
    assert len(calls) <= 300
