"""What torch's global switches and the ways of starting workers must not change."""

import multiprocessing
from pathlib import Path

import pytest
import torch
from commands import metrics, train
from rigs import python

TF32_PROGRAM = """
import torch
from minimax_torch import FALOptimizer, Muon
from torch import backends

def precisions():
    switches = backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn
    return {switch.fp32_precision for switch in switches}

def closure():
    assert precisions() == {"ieee"}
    return (x - 1).square().sum()

x = torch.zeros(16, 16, requires_grad=True)
x.grad = torch.eye(16)
Muon([x]).step()
for switch in (backends, backends.cudnn):
    switch.fp32_precision = "tf32"
    Muon([x]).step()
    FALOptimizer([x]).solve(closure, tol=1e-3)
    assert precisions() == {"tf32"}
    switch.fp32_precision = "ieee"
    assert precisions() == {"ieee"}
"""
UNPICKLABLE = """
import torch
class Shades(torch.utils.data.Dataset):
    def __init__(self, paint): self.paint = paint
    def __len__(self): return 40
    def __getitem__(self, number): return self.paint(number % 2), number % 2
def load(): return Shades(lambda shade: torch.full((1, 4, 4), float(shade)))
"""


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="torch has it from 2.9")
def test_the_global_switch_of_tf32_still_works_after_muon_and_solve():
    python("-c", TF32_PROGRAM)  # torch cannot put these switches back to their defaults


@pytest.mark.filterwarnings("always::UserWarning", "ignore::RuntimeWarning")
def test_a_stream_that_cannot_be_pickled_trains_without_fork(monkeypatch, capsys):
    monkeypatch.setattr(multiprocessing, "get_start_method", lambda: "spawn")
    monkeypatch.setattr("minimax_torch._app.data.own.MOST_BYTES_IN_MEMORY", 0)
    Path("shades.py").write_text(UNPICKLABLE)
    job = "data.name=shades:load", "model.name=linear", "batch_size=8", "optimizer.lr=0.1"
    train(*job, "epochs=2", "evaluation.steps=1", "device=cpu", "out=run")
    assert "without workers" in capsys.readouterr().err and metrics("run")["clean_accuracy"] == 1
