"""``minimax-torch compare``."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from commands import refused, train
from matplotlib.image import imread

from minimax_torch import Perturbation, evaluate, load_model
from minimax_torch._app.cli import main
from minimax_torch._app.config.schema import Data
from minimax_torch._app.data import splits

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore:data.label")
JOB = ("model.name=linear", "device=cpu", "epochs=1", "optimizer.lr=0.05", "data.limit=200")
JOB += ("evaluation.examples=10", "evaluation.steps=1", "evaluation.curve=false")


def table(name, seed=0):
    a, b = np.random.default_rng(seed).normal(size=(2, 200))
    pd.DataFrame({"a": a, "b": b, "label": a + b > 0}).to_csv(name, index=False)
    return f"data.name={name}"


def compared(*words, folder="runs/comparison"):
    assert main(["compare", *words]) == 0
    return json.loads(Path(folder, "comparison.json").read_text())


def test_runs_meet_one_attack_on_the_examples_that_all_have_in_their_test_split(no_picture, capsys):
    train(*JOB, "attack.eps=0", "data.test=0.3", "out=plain")
    train(*JOB, "attack.eps=0.05", "data.test=0.05", "out=robust")
    found = compared("plain", "robust")
    shared = splits.load(Data(test=0.05)).test
    assert set(shared.rows.tolist()) < set(splits.load(Data(test=0.3)).test.rows.tolist())
    assert (found["examples"], found["eps"], found["steps"]) == (len(shared), 0.05, None)
    attack = Perturbation("linf", 0.05, bounds=(0, 1))
    results = [evaluate(load_model(name), shared[:], attack) for name in ("plain", "robust")]
    for run, result in zip(found["runs"], results, strict=True):
        assert run["robust_accuracy"] == pytest.approx(result.robust_accuracy)
        assert run["interval"] == pytest.approx(result.interval)
        assert run["by_eps"][2]["accuracy"] == run["robust_accuracy"]
    gain, (low, high) = found["runs"][1]["difference"], found["runs"][1]["difference_interval"]
    assert low < gain == pytest.approx(results[1].robust_accuracy - results[0].robust_accuracy)
    assert gain < high
    assert (
        "no attack" in capsys.readouterr().out
        and imread("runs/comparison/comparison.png").std() > 0
    )


def test_a_table_has_one_attacker_whatever_each_run_held_fixed(no_picture):
    train(*JOB, table("rows.csv"), "attack.eps=0.05", "out=free")
    train(*JOB, "data.name=rows.csv", "attack.eps=0.05", "data.fixed=a", "out=fixed")
    found = compared("free", "fixed", "evaluation.eps=0.1", "evaluation.curve=false")
    data = splits.load(Data(name="rows.csv"))
    attack = Perturbation("linf", 0.1 * torch.tensor(data.table.eps_scales()), bounds=data.bounds)
    result = evaluate(load_model("fixed"), data.test[:], attack)
    assert found["runs"][1]["robust_accuracy"] == pytest.approx(result.robust_accuracy)


def test_what_cannot_be_compared_is_refused(no_picture, capsys):
    train(*JOB, table("one.csv"), "attack.eps=0", "out=one")
    train(*JOB, "data.name=one.csv", "attack.eps=0", "seed=1", "out=again")
    train(*JOB, "data.name=one.csv", "data.drop=b", "out=narrow")
    train(*JOB, table("two.csv", 1), "out=two")
    for words, cause in (
        (["one"], "two or more different runs"),
        (["one", "./one"], "two or more different runs"),
        (["one", "missing"], "not a run folder"),
        (["one", "again"], "Set evaluation.eps"),
        (["one", "narrow"], "inputs differ"),
        (["one", "two"], "data differs"),
        (["one", "two", "epochs=3"], "cannot change after training"),
    ):
        assert cause in refused(capsys, "compare", *words)
    assert compared("one", "two", table("new.csv", 2), "evaluation.curve=false")["examples"] == 200
    # The second run trained on most of this file.
    assert compared("one", "two", "data.name=two.csv", "out=own", folder="own")["examples"] == 40
