import functools
import itertools
import shutil
from pathlib import Path

import filelock
import numpy as np
import pandas as pd
import pytest
import torch
from commands import QUICK, metrics, refused, train
from sklearn.datasets import load_digits
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tiny_models import WORDS, save_text_model

from minimax_torch import __version__, load_model
from minimax_torch._app.cli import main
from minimax_torch._app.commands import device_check
from minimax_torch._app.config.schema import Data
from minimax_torch._app.data import splits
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

    assert found["steps"] is None
    assert found["interval"][0] < found["robust_accuracy"] < found["interval"][1]
    test = splits.load(Data()).test[:]
    assert found["clean_accuracy"] == pytest.approx(
        (model(test[0]).argmax(1) == test[1]).double().mean().item()
    )
    curve = [point["accuracy"] for point in found["by_eps"]]
    assert (curve[0], curve[2]) == (
        found["clean_accuracy"],
        pytest.approx(found["robust_accuracy"], abs=0.01),
    )
    assert all(wider < narrower for narrower, wider in itertools.pairwise(curve))


@pytest.mark.parametrize(
    ("name", "key"),
    [
        ("accuracy_floor", "clean_error"),
        ("no_class_left_behind", "class_loss"),
        ("wasserstein", "transport"),
        ("perceptual", "feature_distance"),
    ],
)
def test_each_constraint_config_runs(name, key, capsys):
    train(name, "epochs=2", *QUICK, "attack.ramp_epochs=1")
    found = metrics(f"runs/{name}")
    assert list(found["bounds"] | found["own_threat"]) == [key]
    assert [line.partition(":")[0] for line in found["constraints"]] == [key]
    out, err = capsys.readouterr()
    assert f"constraint {key}" in out
    assert ("fails on the training split" in err) == bool(found["bounds"])
    last = torch.load(f"runs/{name}/last.pt", weights_only=True)["history"][-1]
    assert f"value/{key}" in last and (last[f"multiplier/{key}"] > 0 or not found["bounds"])


def test_the_loss_and_adversary_keys_each_change_what_is_learned(no_picture):
    pairs = [
        ([], ["trades"]),
        (["trades"], ["trades", "loss.beta=1"]),
        (["trades", "loss.beta=5"], ["mart"]),
        ([], ["attack.weight_radius=0.02"]),
        ([], ["loss.label_smoothing=0"]),
        ([], ["loss.logit_pairing=1.5"]),  # which starts at once if it is stated
        ([], ["loss.pairing_after=0.5"]),
        (["attack.norm=l2", "attack.eps=1"], ["attack.norm=l1", "attack.eps=1"]),
    ]

    @functools.cache
    def learned(*job):
        train(*job, "epochs=1", "model.name=linear", "out=run", *QUICK)
        weight = load_model("run").network[1].weight
        shutil.rmtree("run")
        return weight

    assert torch.equal(learned(), learned("seed=0"))
    assert torch.equal(learned(), learned("loss.logit_pairing=0"))
    for first, second in pairs:
        assert not torch.equal(learned(*first), learned(*second)), second


def test_the_optimizer_knows_the_length_of_the_run(monkeypatch, no_picture):
    step, planned = Trainer._step, []

    def counting(self, *arguments):
        planned.append(self.optimizer.total_steps)
        return step(self, *arguments)

    monkeypatch.setattr(Trainer, "_step", counting)
    train("epochs=2", *QUICK)
    train("resume=true", "epochs=3")
    assert planned == [8] * 8 + [12] * 4


@pytest.mark.filterwarnings("ignore:The model has collapsed")
def test_text_from_training_to_predictions_and_export(capsys, no_picture):
    save_text_model("tiny", initializer_range=0.1, hidden_dropout_prob=0)
    rows = [(f"{WORDS[n % 5]} {word}", word) for n, word in enumerate(["good", "bad"] * 30)]
    Path("reviews.csv").write_text("\n".join(map(",".join, [("text", "mood"), *rows])))
    train(
        "text",
        "model.name=hf:tiny",
        "data.name=reviews.csv",
        "epochs=12",
        "batch_size=8",
        "optimizer.lr=0.005",
        "attack.eps=0.01",
        "evaluation.steps=2",
        "device=cpu",
        "out=run",
    )
    shutil.rmtree("tiny")  # the run holds all that it needs
    train("out=run", "resume=true", "epochs=13")
    assert metrics("run")["clean_accuracy"] == 1
    Path("new.csv").write_text(f"text\n{rows[1][0]}\n{rows[0][0]}\n")
    assert main(["predict", "run", "new.csv", "attack=true", "out=said.csv"]) == 0
    assert pd.read_csv("said.csv")["class"].tolist() == ["bad", "good"]
    assert main(["export", "run"]) == 0
    model, ids = (
        torch.export.load("run/model.pt2").module(),
        load_model("run").tokenize([rows[0][0]]),
    )
    assert model(ids).argmax(1).tolist() == [1]


def test_class_weights_config_ends_in_a_certificate(no_picture):
    train("class_weights", *QUICK)
    assert 0 < max(metrics("runs/class_weights")["kkt"].values()) <= 1e-6
    assert metrics("runs/class_weights")["clean_accuracy"] > 0.8


def test_cifar10_config_on_generated_files(capsys, monkeypatch, no_picture):
    monkeypatch.setattr(torch.backends.cudnn, "benchmark", False)
    records = np.random.default_rng(0).integers(0, 256, (4, 3073), np.uint8)
    records[:, 0] = [0, 1, 0, 1]
    for number in range(1, 5):
        records[:2].tofile(f"data_batch_{number}.bin")
    records[:1].tofile("test_batch.bin")
    assert "lacks data_batch_5.bin" in refused(capsys, "train", "cifar10", "data.root=.")
    records[:2].tofile("data_batch_5.bin")
    train(
        "cifar10",
        "data.root=.",
        "epochs=1",
        "evaluation.steps=1",
        "evaluation.eps=0",
        "precision=float32",
    )
    assert torch.backends.cudnn.benchmark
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
    assert main(["evaluate", "runs/digits", "evaluation.autoattack=off"]) == 0
    assert "last.pt is truncated" in refused(capsys, "train", "out=runs/digits", "resume=true")
    torch.save({"format": 1, "code": Path()}, "runs/digits/best.pt")
    with pytest.raises(ValueError, match="objects other than tensors"):
        load_model("runs/digits")


def test_a_locked_folder_is_left_alone(capsys):
    Path("busy").mkdir()
    with filelock.FileLock("busy/.lock"):
        assert "Another run is using busy" in refused(capsys, "train", "out=busy")


def test_flags_work_like_keys_and_the_report_names_its_threat_model(capsys):
    train("--epochs", "2", "--attack.eps=8/255", "out=run", *QUICK)
    assert torch.load("run/last.pt")["epoch"] == 2
    assert "eps 8/255" in capsys.readouterr().out
    assert metrics("run")["eps"] == 8 / 255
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
