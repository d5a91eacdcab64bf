import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from rigs import assert_same

from minimax_torch import Muon
from minimax_torch._muon import orthogonalized


@given(rows=st.integers(16, 40), columns=st.integers(16, 80), size=st.floats(-12, 6))
def test_the_iteration_acts_on_singular_values_alone(rows, columns, size):
    matrix = 10**size * torch.randn(rows, columns)
    left, values, right = torch.linalg.svd(matrix.double(), full_matrices=False)
    values = values / values.norm()
    for _ in range(5):
        values = 3.4445 * values - 4.7750 * values**3 + 2.0315 * values**5
    assert_same(orthogonalized([matrix], [1.0])[0].double(), left * values @ right, tol=5e-3)


@pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="torch has it from 2.9")
def test_kernels_follow_torchs_muon_and_the_rest_adamw():
    kernel = torch.randn(32, 4, 3, 3).to(memory_format=torch.channels_last)
    ours = [kernel, torch.randn(10, 32), torch.randn(32), torch.randn(16, 16, dtype=torch.cfloat)]
    start, theirs = kernel.flatten(1), [kernel.flatten(1).clone(), *(t.clone() for t in ours[1:])]
    settings = {"lr": 0.01, "weight_decay": 0.1}
    optimizers = (
        Muon(ours, **settings),
        torch.optim.Muon(theirs[:1], momentum=0.9, adjust_lr_fn="match_rms_adamw", **settings),
        torch.optim.AdamW(theirs[1:], **settings),
    )
    for _ in range(3):
        for own, other in zip(ours, theirs, strict=True):
            own.grad = torch.randn_like(own)
            other.grad = own.grad.reshape(other.shape).clone()
        for optimizer in optimizers:
            optimizer.step()
    assert (kernel.flatten(1) - theirs[0]).norm() < 0.05 * (theirs[0] - start).norm()
    assert_same(ours[1:], theirs[1:], tol=1e-6)


def test_muon_orthogonalizes_in_full_precision(monkeypatch):
    weight, seen = torch.zeros(16, 16, requires_grad=True), []

    def spy(matrices, sizes):
        seen.append((torch.get_float32_matmul_precision(), torch.is_autocast_enabled("cpu")))
        return matrices

    monkeypatch.setattr("minimax_torch._muon.orthogonalized", spy)
    weight.grad = torch.randn(16, 16)
    torch.set_float32_matmul_precision("high")
    try:
        with torch.autocast("cpu", torch.bfloat16):
            Muon([weight]).step()
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert seen == [("highest", False)]


@pytest.mark.parametrize("entries", [2**24, 2000])
def test_matrices_that_step_together_move_as_each_does_alone(entries, monkeypatch):
    monkeypatch.setattr("minimax_torch._muon.BATCH_ENTRIES", entries)
    shapes = (16, 40), (16, 40), (50, 16), (16, 16), (16, 4, 3, 3), (32, 16, 1, 1), (20, 8, 3)
    together = [torch.randn(shape) for shape in shapes] + [torch.randn(16, 24).double()]
    alone = [weight.clone() for weight in together]
    together[4] = together[4].contiguous(memory_format=torch.channels_last)
    optimizers = [Muon(part, lr=0.1, weight_decay=0.1) for part in (together, *zip(alone))]
    for _ in range(2):
        for number, (own, other) in enumerate(zip(together, alone, strict=True)):
            other.grad = torch.randn_like(other) * 10.0**-number * (number != 1)
            own.grad = torch.empty_like(own).copy_(other.grad)
        for optimizer in optimizers:
            optimizer.step()
    assert_same(together, alone, tol=1e-4)
    assert all(state.keys() == {"exp_avg"} for state in optimizers[0].state.values())
