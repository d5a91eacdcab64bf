"""Devices and ranks. No GPU is used: CUDA's answers are mocked."""

import socket
from pathlib import Path

import pytest
import torch
from commands import QUICK, metrics
from rigs import python

from minimax_torch._app.errors import UsageError
from minimax_torch._app.runs import processes


def test_each_rank_gets_its_own_gpu(monkeypatch):
    current, zeros = [], torch.zeros
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "set_device", current.append)
    monkeypatch.setattr(torch, "zeros", lambda size, device: zeros(size))
    monkeypatch.setenv("LOCAL_RANK", "1")
    assert [processes.choose_device("auto")] == current == [torch.device("cuda:1")]
    with pytest.raises(UsageError, match="every rank on one GPU"):
        processes.choose_device("cuda:0")
    monkeypatch.setenv("LOCAL_RANK", "2")
    with pytest.raises(UsageError, match="nproc-per-node"):
        processes.choose_device("cuda")


# The gradients' group gets a short timeout, and the first validation outlasts it.
RANK = """
import datetime, sys, time, torch
from minimax_torch._app.cli import main
from minimax_torch._app.runs.progress import Progress
from minimax_torch._app.runs.trainer import Trainer

class Network(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.used, self.unused = torch.nn.Linear(64, 10), torch.nn.Linear(3, 3)

    def forward(self, images):
        return self.used(images.flatten(1))

def slowly(self, model, validate=Progress._validate):
    if len(self.history) == 1:
        time.sleep(3)
    return validate(self, model)

def impatient(self, epoch, *rest, run=Trainer._epoch):
    timeout = datetime.timedelta(seconds=2 if epoch == 1 else 60)
    torch.distributed.distributed_c10d._set_pg_timeout(timeout)
    return run(self, epoch, *rest)

Progress._validate, Trainer._epoch = slowly, impatient
sys.exit(main(["train", "model.name=__main__:Network", *sys.argv[1:]]))
"""


def test_two_ranks_train_with_an_unused_layer_and_a_slow_validation(monkeypatch):
    Path("rank.py").write_text(RANK)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    for key, value in {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "WORLD_SIZE": 2}.items():
        monkeypatch.setenv(key, str(value))
    ranks = []
    for rank in "01":
        monkeypatch.setenv("RANK", rank)
        ranks.append(
            python("rank.py", "epochs=3", "optimizer.lr=0.1", "out=run", *QUICK, wait=False)
        )
    outputs = [process.communicate() for process in ranks]
    assert [process.returncode for process in ranks] == [0, 0], outputs
    assert metrics("run")["clean_accuracy"] > 0.6
