import os
from pathlib import Path

import pytest
import simulated_device
import torch
from rigs import python

SIMULATING = bool(os.environ.get("SIMULATED_DEVICE"))


@pytest.mark.skipif(SIMULATING or not simulated_device.AVAILABLE, reason="needs a newer torch")
def test_this_folder_passes_on_the_simulated_device(monkeypatch):
    monkeypatch.setenv("SIMULATED_DEVICE", "1")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    options = "-q", "-k", "simulated and not this_folder", "-p", "no:cacheprovider"
    summary = python("-m", "pytest", Path(__file__).parent, *options, "--basetemp", "scratch")
    assert " passed" in summary and "skipped" not in summary


def test_the_device_computes_and_has_a_gpus_limits(device):
    values = torch.arange(3.0, device=device)
    assert (values @ values * torch.tensor(2.0)).item() == 10
    with pytest.raises(RuntimeError):
        values + torch.ones(3)
    with pytest.raises(RuntimeError):
        torch.ones(3)[values.long()]
    with pytest.raises(RuntimeError):
        values.normal_(generator=torch.Generator())
    with pytest.raises(TypeError):
        values.numpy()
    before = torch.get_rng_state()
    assert not torch.equal(torch.rand_like(values), torch.rand_like(values))
    assert torch.equal(torch.get_rng_state(), before)
