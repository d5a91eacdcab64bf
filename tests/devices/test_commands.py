"""The command line on a second device, and its runs on the CPU afterwards."""

import numpy as np
import pandas as pd
import pytest
import torch
from commands import evaluate, metrics, train
from PIL import Image

from minimax_torch import load_model
from minimax_torch._app.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
BRIEF = "epochs=1", "evaluation.examples=6"
PGD = "evaluation.steps=2", "evaluation.restarts=1"


@pytest.fixture(autouse=True)
def data(seeded_and_in_a_scratch_folder, tmp_path):
    random, yes = np.random.default_rng(0), np.arange(400) % 2
    columns = {"score": random.normal(4.0 * yes), "count": random.integers(30, size=400)}
    columns |= {"kind": random.choice(["a", "b", "c"], 400), "label": np.where(yes, "yes", "no")}
    pd.DataFrame(columns).to_csv("rows.csv", index=False)
    for name, level in {"dark": 20, "light": 200}.items():
        (tmp_path / "squares" / name).mkdir(parents=True)
        for number in range(12):
            Image.new("L", (8, 8), level + number).save(f"squares/{name}/{number}.png")


def test_pictures_train_resume_and_leave_for_the_cpu(device):
    job = "data.name=squares", "data.crop=1", "data.flip=true", "model.name=cnn_bn", "out=run"
    job += *BRIEF, *PGD, "constraints.class_loss=1", f"device={device}"
    train(*job)
    on_device = metrics("run")
    evaluate("run", *PGD, "device=cpu")
    assert metrics("run")["clean_accuracy"] == on_device["clean_accuracy"]
    train(
        *job,
        *BRIEF,
        *PGD,
        "constraints.class_loss=1",
        "epochs=2",
        "resume=true",
        f"device={device}",
    )
    assert main(["export", "run"]) == 0
    pictures = torch.rand(3, 1, 8, 8)
    exported = torch.export.load("run/model.pt2").module()
    torch.testing.assert_close(exported(pictures), load_model("run")(pictures))


@pytest.mark.parametrize(
    "settings",
    [
        ("attack.columns.count=2", "attack.columns.kind=any"),
        ("attack.eps=0.01", "constraints.false_negatives=0.3", "constraints.confidence=0.9"),
        ("attack.eps=0.01", "loss.name=certified"),
    ],
    ids=["attacker", "statement", "certified"],
)
def test_a_table_trains_and_predicts_as_on_the_cpu(device, settings):
    job = "data.name=rows.csv", "model.name=linear", "optimizer.lr=0.1", "out=run"
    train(*job, *BRIEF, *settings, f"device={device}")
    pd.read_csv("rows.csv")[:8].to_csv("new.csv", index=False)
    for name, place in {"found": device, "expected": "cpu"}.items():
        options = "attack=true", "certify=true", f"out={name}.csv", f"device={place}"
        assert main(["predict", "run", "new.csv", *options]) == 0
    pd.testing.assert_frame_equal(pd.read_csv("found.csv"), pd.read_csv("expected.csv"), atol=1e-3)
