"""A run that is cut short ends, when resumed, as if it had not been."""

import errno
import os
import shutil
import signal
import time
from pathlib import Path

import pytest
import torch
from commands import QUICK, metrics, refused, train
from rigs import assert_same, python

from minimax_torch import load_model
from minimax_torch._app.cli import main
from minimax_torch._app.config.schema import Data
from minimax_torch._app.data import splits
from minimax_torch._app.runs.trainer import Trainer

# Runs this short miss their bounds, and the command prints that.
pytestmark = pytest.mark.filterwarnings("always:constraints.* fails on")


JOB = ("accuracy_floor", "epochs=8", "data.crop=1", *QUICK)


def assert_resumes_exactly():
    assert torch.load("broken/last.pt")["epoch"] < 8
    train("out=broken", "resume=true")
    train(*JOB, "out=unbroken")
    for name in ("last.pt", "best.pt"):
        assert_same(torch.load(f"broken/{name}")["model"], torch.load(f"unbroken/{name}")["model"])


@pytest.mark.parametrize(("sent", "code"), [(signal.SIGKILL, -9), (signal.SIGTERM, 130)])
def test_resume_after_a_signal(sent, code, no_picture):
    process = python("-m", "minimax_torch", "train", *JOB, "out=broken", wait=False)
    while not Path("broken/last.pt").exists() and process.poll() is None:
        time.sleep(0.005)
    process.send_signal(sent)
    process.communicate()
    assert process.returncode == code
    assert_resumes_exactly()


@pytest.mark.parametrize(
    ("owner", "name", "calls", "error"),
    [
        (Trainer, "_step", 10, KeyboardInterrupt()),
        (os, "fsync", 5, OSError(errno.ENOSPC, "No space left on device")),
    ],
)
def test_resume_after_ctrl_c_or_a_full_disk(
    owner, name, calls, error, monkeypatch, capsys, no_picture
):
    original, count = getattr(owner, name), iter(range(1000))

    def failing(*arguments):
        if next(count) >= calls:
            raise error
        return original(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(owner, name, failing)
        assert main(["train", *JOB, "out=broken"]) != 0
    assert "resume=true" in capsys.readouterr().err
    assert_resumes_exactly()


def test_a_start_on_a_full_disk_can_be_repeated(monkeypatch, capsys, no_picture):
    fsync, count = os.fsync, iter(range(1))

    def full_after_one_file(file):
        if next(count, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        fsync(file)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full_after_one_file)
        assert "run the command again" in refused(capsys, "train", "epochs=1", "out=run", *QUICK)
    train("epochs=1", "out=run", *QUICK)


def test_drift_is_measured_from_the_same_model_after_a_resume(monkeypatch, no_picture):
    train("epochs=2", "attack.eps=0", "out=start", *QUICK)
    job = "model.weights=start/best.pt", "constraints.drift=0.05", "epochs=3", *QUICK
    train(*job, "out=unbroken")
    step, count = Trainer._step, iter(range(5))

    def stopping(*arguments):
        if next(count, None) is None:
            raise KeyboardInterrupt
        return step(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Trainer, "_step", stopping)
        assert main(["train", *job, "out=broken"]) == 130
    start = load_model("start")
    shutil.rmtree("start")
    train("out=broken", "resume=true")
    assert_same(*(torch.load(f"{out}/last.pt")["model"] for out in ("broken", "unbroken")))

    inputs = splits.load(Data(limit=200)).train[:][0]
    before, after = (model(inputs).log_softmax(1) for model in (start, load_model("broken")))
    drift = (before.exp() * (before - after)).sum(1).mean().item()
    assert metrics("broken")["bounds"]["drift"]["train"] == pytest.approx(drift, rel=1e-3)
