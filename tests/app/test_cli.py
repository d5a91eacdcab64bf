import errno
import os
import shutil
import signal
import time
from pathlib import Path

import filelock
import numpy as np
import pytest
import torch
from commands import QUICK, metrics, refused, train
from rigs import FIXTURES, assert_same, python
from sklearn.datasets import load_digits
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from minimax_torch import __version__, load_model
from minimax_torch._app.cli import main
from minimax_torch._app.commands import device_check
from minimax_torch._app.runs.trainer import Trainer

# Runs this short miss their bounds, and the command prints that.
pytestmark = pytest.mark.filterwarnings("always:constraints.* fails on")


def test_the_main_job_with_no_arguments(capsys):
    train()
    folder = Path("runs/digits")
    found = metrics(folder)
    assert found["clean_accuracy"] >= 0.96
    assert found["robust_accuracy"] >= 0.78
    assert {"config.yaml", "last.pt", "best.pt", "report.png"} < {
        path.name for path in folder.iterdir()
    }
    assert EventAccumulator(str(folder)).Reload().Tags()["images"]
    validation = [row["robust"] for row in torch.load(folder / "last.pt")["history"]]
    assert validation[found["best_epoch"] - 1] == max(validation)

    model, digits = load_model(folder), load_digits()
    assert not model.training
    assert (
        model(torch.tensor(digits.images[:, None] / 16).float()).argmax(1).numpy() == digits.target
    ).mean() > 0.97

    assert (
        main(
            [
                "evaluate",
                str(folder),
                "evaluation.autoattack=apgd",
                "evaluation.autoattack_examples=100",
            ]
        )
        == 0
    )
    found = metrics(folder)
    assert 0.7 < found["autoattack_accuracy"] < found["clean_accuracy"]
    assert len(found["by_class"]["pgd"]) == 10
    curve = [point["accuracy"] for point in found["by_eps"]]
    assert curve == sorted(curve, reverse=True)
    assert "AutoAttack" in capsys.readouterr().out


@pytest.mark.parametrize(
    "name", ["accuracy_floor", "no_class_left_behind", "wasserstein", "perceptual"]
)
def test_each_constraint_config_runs(name, capsys):
    train(name, "epochs=2", *QUICK, "attack.ramp_epochs=1")
    found = metrics(f"runs/{name}")
    assert len(found["bounds"] | found["own_threat"]) == 1
    assert len(found["constraints"]) == 1
    out, err = capsys.readouterr()
    assert "constraint " in out
    assert ("fails on the training split" in err) == bool(found["bounds"])


def test_the_loss_and_adversary_keys_each_change_what_is_learned(no_picture):
    jobs = [[], ["trades"], ["trades", "loss.beta=1"], ["mart"], ["attack.weight_radius=0.02"]]
    jobs.append(["attack.norm=l1", "attack.eps=2"])
    for number, job in enumerate(jobs):
        train(*job, "epochs=1", f"out={number}", *QUICK)
    sums = {float(load_model(str(n)).network[1].weight.detach().sum()) for n in range(len(jobs))}
    assert len(sums) == len(jobs)


def test_class_weights_config_ends_in_a_certificate(no_picture):
    train("class_weights", *QUICK)
    assert max(metrics("runs/class_weights")["kkt"].values()) <= 1e-6


def test_cifar10_config_on_generated_files(capsys, no_picture):
    records = np.random.default_rng(0).integers(0, 256, (4, 3073), np.uint8)
    records[:, 0] = [0, 1, 0, 1]
    for number in range(1, 5):
        records[:2].tofile(f"data_batch_{number}.bin")
    records[:1].tofile("test_batch.bin")
    assert "lacks data_batch_5.bin" in refused(capsys, "train", "cifar10", "data.root=.")
    records[:2].tofile("data_batch_5.bin")
    train("cifar10", "data.root=.", "epochs=1", "evaluation.steps=1", "evaluation.eps=0")
    model = load_model("runs/cifar10")
    assert sum(p.numel() for p in model.parameters()) == pytest.approx(11.17e6, rel=0.01)
    assert model(torch.rand(1, 3, 32, 32)).isfinite().all()


def test_runs_are_never_overwritten_and_errors_take_one_line(capsys, no_picture):
    train("epochs=1", *QUICK)
    kept = Path("runs/digits/last.pt").read_bytes()
    train("epochs=1", "seed=1", "precision=bfloat16", *QUICK)
    assert Path("runs/digits-2/last.pt").exists()
    assert "resume=true" in refused(capsys, "train", "out=runs/digits")
    assert "seed=5" in refused(capsys, "train", "out=runs/digits", "resume=true", "seed=5")
    assert "'epoks'" in refused(capsys, "train", "epoks=1")
    assert "device=quantum" in refused(capsys, "train", "device=quantum")
    assert "fashion_mnist" in refused(capsys, "train", "fashion")
    assert "not a run folder" in refused(capsys, "evaluate", "runs")
    assert Path("runs/digits/last.pt").read_bytes() == kept
    assert len(list(Path("runs").iterdir())) == 2

    Path("runs/digits/last.pt").write_bytes(kept[: len(kept) // 2])
    assert "last.pt is truncated" in refused(capsys, "train", "out=runs/digits", "resume=true")
    torch.save({"format": 1, "code": Path()}, "runs/digits/best.pt")
    with pytest.raises(ValueError, match="objects other than tensors"):
        load_model("runs/digits")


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


def test_a_run_folder_of_format_1_still_opens(no_picture):
    shutil.copytree(FIXTURES / "run_format_1", "old")
    weights = torch.load("old/best.pt")["model"]
    assert_same(dict(load_model("old").state_dict()), dict(weights))
    assert main(["evaluate", "old", "evaluation.autoattack=off"]) == 0
    assert metrics("old")["clean_accuracy"] == metrics(FIXTURES / "run_format_1")["clean_accuracy"]
    train("out=old", "resume=true", "epochs=4")
    assert torch.load("old/last.pt")["epoch"] == 4


def test_a_run_folder_of_format_2_still_opens(no_picture):
    shutil.copytree(FIXTURES / "run_format_2", "old")
    assert main(["evaluate", "old", "evaluation.autoattack=off"]) == 0
    assert metrics("old")["clean_accuracy"] == metrics(FIXTURES / "run_format_2")["clean_accuracy"]
    train("out=old", "resume=true", "epochs=4")
    assert torch.load("old/last.pt")["epoch"] == 4


def test_a_locked_folder_is_left_alone(capsys):
    Path("busy").mkdir()
    with filelock.FileLock("busy/.lock"):
        assert "Another run is using busy" in refused(capsys, "train", "out=busy")


def test_flags_work_like_keys_and_the_report_names_its_threat(capsys):
    train("--epochs", "2", "--attack.eps=8/255", "out=run", *QUICK)
    assert torch.load("run/last.pt")["epoch"] == 2
    assert "8/255" in capsys.readouterr().out
    with pytest.raises(SystemExit):
        main(["--version"])
    assert __version__ in capsys.readouterr().out


def test_running_out_of_memory_names_the_keys(monkeypatch, capsys):
    monkeypatch.setattr(Trainer, "_step", lambda *_: torch.empty(2**50))
    assert main(["train", *QUICK]) == 1
    assert "Lower batch_size" in capsys.readouterr().err.splitlines()[-1]


def test_check_passes_on_the_cpu_and_fails_on_a_wrong_result(monkeypatch, capsys):
    assert main(["check", "cpu"]) == 0, capsys.readouterr().out
    monkeypatch.setattr(device_check, "JOBS", {"noise": lambda device: torch.rand(9)})
    assert main(["check", "cpu"]) == 1
