"""Run folders of every format still open, with their own data, splits and settings."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from commands import evaluate, metrics, train
from rigs import FIXTURES, assert_same

from minimax_torch import load_model
from minimax_torch._app.cli import main
from minimax_torch._app.data import examples

pytestmark = [
    pytest.mark.usefixtures("no_picture"),
    pytest.mark.filterwarnings("always::RuntimeWarning"),
]


@pytest.mark.parametrize(
    "name",
    [
        "run_format_1",
        "run_format_2",
        "run_format_2_table/run",
        "run_format_3/run",
        "run_format_4/run",
    ],
)
def test_a_run_folder_opens_evaluates_and_resumes(name):
    shutil.copytree(FIXTURES / name.partition("/")[0], name.partition("/")[0])
    assert_same(dict(load_model(name).state_dict()), dict(torch.load(f"{name}/best.pt")["model"]))
    evaluate(name, "out=again")
    found, saved = metrics("again"), metrics(FIXTURES / name)
    for key in ("examples", "clean_accuracy", "robust_accuracy"):
        assert found[key] == saved[key], key
    assert found["by_class"]["clean"] == saved["by_class"]["clean"]
    recent = name in ("run_format_3/run", "run_format_4/run")
    assert (found["steps"] is None) == recent
    for bound, entry in saved.get("bounds", {}).items():
        assert found["bounds"][bound]["test"] == pytest.approx(entry["test"])
        assert entry.get("statement") in (None, found["bounds"][bound]["statement"])
    train(f"out={name}", "resume=true", "epochs=4")
    assert torch.load(f"{name}/last.pt")["epoch"] == 4
    assert (torch.load(f"{name}/last.pt")["optimizer"]["fal"]["total_steps"] is not None) == recent
    evaluate(name)


def test_an_older_run_keeps_the_columns_that_its_parser_misread():
    # Its table has row numbers, a row of totals, "PARIS", dates, units and "1.250" for 1250.
    shutil.copytree(FIXTURES / "run_format_2_table", "old")
    saved = np.load("old/run/adversarial.npz")
    evaluate("old/run", "out=again")
    np.testing.assert_allclose(np.load("again/adversarial.npz")["x"], saved["x"], rtol=1e-6)

    rows = pd.read_csv("old/awkward.csv", sep=";", dtype=str).head(8).assign(pay=2.5)
    rows[rows.columns[::-1]].to_excel("new.xlsx", index=False)
    assert main(["predict", "old/run", "new.xlsx", "out=said.csv"]) == 0
    best = torch.load("old/run/best.pt")
    features = [
        [rows[column["name"]].replace("none", "") == value for value in column["categories"]]
        if "categories" in column
        else [rows[column["name"]].astype(float)]
        for column in best["table"]
    ]
    inputs = torch.tensor(np.concatenate(features).T).float()
    confidence = load_model("old/run")(inputs).softmax(1).amax(1).tolist()
    assert pd.read_csv("said.csv").confidence.tolist() == pytest.approx(confidence, abs=1e-4)
    evaluate("old/run", "data.name=new.xlsx")
    assert Path("old/run/metrics-new.json").exists()


def test_a_run_of_the_third_release_still_has_its_encoding_guessed():
    shutil.copytree(FIXTURES / "run_format_3", "old")
    table = Path("old/awkward.csv")
    table.write_bytes(("Enqu\xeate\n" + table.read_text()).encode("cp1252"))
    evaluate("old/run", "out=again")
    assert metrics("again")["by_class"] == metrics("old/run")["by_class"]


def test_a_new_run_keeps_its_split_though_the_readers_change(monkeypatch):
    ages = np.arange(100) * 7 % 100 + 0.5
    table = pd.DataFrame({"age": ages, "label": np.where(ages > 50, "old", "young")})
    table.to_csv("ages.csv", index=False)
    keys = "model.name=linear", "epochs=1", "attack.eps=0", "evaluation.save=true"
    train("data.name=ages.csv", *keys, "out=run")
    tested = sorted(np.load("run/adversarial.npz")["x"][:, 0])
    assert sorted(ages[np.load("run/split.npz")["test"] - 2]) == tested

    # The fingerprint alone tells that a file which was saved anew has the same rows.
    Path("moved.csv").write_text("A title\n" + table.to_csv(index=False))
    evaluate("run", "data.name=moved.csv", "out=moved")
    assert sorted(np.load("moved/adversarial-moved.npz")["x"][:, 0]) == tested

    monkeypatch.setattr(examples, "shuffled", torch.arange)
    record = json.loads(Path("run/run.json").read_text()) | {"fingerprint": "of another parser"}
    Path("run/run.json").write_text(json.dumps(record))
    evaluate("run", "out=again")
    assert sorted(np.load("again/adversarial.npz")["x"][:, 0]) == tested
    table[::-1].to_csv("ages.csv", index=False)
    assert main(["evaluate", "run"]) == 2
