"""``attack.ramp``, and the epoch that a run keeps."""

import shutil
from pathlib import Path

import pytest
import torch
from commands import QUICK, refused, train
from rigs import ROOT

from minimax_torch import Evaluation
from minimax_torch._app.config import loading
from minimax_torch._app.runs import run_folder
from minimax_torch._app.runs.progress import Progress

pytestmark = [pytest.mark.usefixtures("no_picture"), pytest.mark.filterwarnings("ignore")]
JOB = (*QUICK, "model.name=linear", "batch_size=1000", "optimizer.lr=0.05")  # a step an epoch


def test_pretrained_weights_get_the_ramp_unless_they_are_robust_already(shares, capsys):
    train(*JOB, "epochs=10", "attack.eps=0.01", "out=first")
    assert shares == [1] * 10 and "ramp" not in capsys.readouterr().out
    job = (*JOB, "model.weights=first/best.pt", "epochs=4")
    for keys, wanted, said in (
        (["attack.eps=0.01"], [1, 1, 1, 1], "No ramp of eps"),
        (["attack.eps=0.3", "attack.ramp=off"], [1, 1, 1, 1], ""),
        (["attack.eps=0.01", "attack.ramp=[0, 1]"], [0, 0.25, 0.5, 1], ""),
        (["attack.eps=0.3", "out=run"], [0, 0, 0.5, 1], "Eps is 0 until 25%"),
        (["attack.eps=0.3", "out=run", "resume=true", "epochs=12"], [1] * 8, ""),
    ):
        shares.clear()
        train(*job, *keys)
        assert shares == wanted and said in capsys.readouterr().out, keys


def test_neither_an_epoch_within_the_ramp_nor_a_constant_is_kept(monkeypatch):
    labels = torch.arange(20) % 2
    useful, constant = torch.arange(20) < 18, labels == 0
    epochs = iter([(useful, 0.9), (constant, 0.5), (useful, 0.3), (useful, 0.2), (constant, 0.5)])

    def validate(*_):
        right, robust = next(epochs)
        shown = (torch.rand(2, 1, 8, 8),) * 2
        return Evaluation(right.float().mean().item(), robust, labels, right, right, shown)

    monkeypatch.setattr(Progress, "_validate", validate)
    train(*JOB, "epochs=5", "attack.ramp=0,0.3", "out=run")
    assert torch.load("run/best.pt")["epoch"] == 3


def test_a_ramp_is_two_shares_and_an_old_run_has_none(capsys):
    for value in ("0.5", "0.8,0.2", "10,20", "yes", "nan,1"):
        assert "START,END" in refused(capsys, "train", f"attack.ramp={value}")
    assert "unset one" in refused(capsys, "train", "attack.ramp=0,1", "attack.ramp_epochs=2")
    shutil.copytree(ROOT / "tests" / "fixtures" / "run_format_3" / "run", "old")
    assert loading.build(run_folder.saved_settings(Path("old"))).attack.ramp == "off"
