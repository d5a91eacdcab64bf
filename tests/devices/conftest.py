"""A test that takes `device` runs on each GPU, or on the simulated device in a process for that."""

import os

import pytest
import simulated_device
import torch

if os.environ.get("SIMULATED_DEVICE"):
    simulated_device.install()
    DEVICES = [simulated_device.NAME]
else:
    present = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
    DEVICES = [name for name in present if present[name]]


@pytest.fixture(params=DEVICES)
def device(request, monkeypatch):
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", False)  # to round like the CPU
    return torch.device(request.param, 0)
