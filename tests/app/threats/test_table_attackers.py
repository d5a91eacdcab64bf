"""A table's attacker in the command line, against trying every move."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from commands import evaluate, metrics, refused, train

from minimax_torch import load_model
from minimax_torch._app.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
JOBS, TOWNS = ["=cook", "nurse", "pilot"], ["north", "south"]
JOB = ("data.name=people.csv", "model.name=linear", "optimizer.lr=0.2", "epochs=2", "device=cpu")
JOB += ("out=run",)
COLUMNS = "attack.columns={hours.per.week: 2, debt: [-3, 0], job: any, town: any}"


@pytest.fixture(autouse=True)
def people(seeded_and_in_a_scratch_folder, no_picture):
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "Hours per week": random.integers(20, 60, 200),
            "debt": random.integers(0, 30, 200),
            "height": random.normal(1.7, 0.1, 200).round(2),
            "job": random.choice(JOBS, 200),
            "town": random.choice(TOWNS, 200),
        }
    )
    score = table["Hours per week"] - table.debt + 8 * (table.job == "pilot")
    table.assign(rich=np.where(score > 27, "yes", "no")).to_csv("people.csv", index=False)


def classes_of(model, rows):
    encoded = [[*r[:3], *(r[3] == j for j in JOBS), *(r[4] == t for t in TOWNS)] for r in rows]
    return {("no", "yes")[k] for k in model(torch.tensor(encoded).float()).argmax(1).tolist()}


def reachable(row, most_switches=2, hours=2):
    own_hours, debt, height, *own = row
    for new_hours, new_debt, *new in itertools.product(
        range(max(20, own_hours - hours), min(59, own_hours + hours) + 1),
        range(max(0, debt - 3), debt + 1),
        JOBS,
        TOWNS,
    ):
        if sum(a != b for a, b in zip(own, new, strict=True)) <= most_switches:
            yield [new_hours, new_debt, height, *new]


def brute_force(**moves):
    rows = pd.read_csv("people.csv").iloc[np.load("run/split.npz")["test"] - 2].values.tolist()
    model = load_model("run")
    return np.mean([classes_of(model, reachable(row[:5], **moves)) == {row[5]} for row in rows])


def test_the_figure_and_the_saved_rows_are_those_of_every_move(capsys):
    train(*JOB, COLUMNS, "attack.max_switches=1")
    said, found, model = capsys.readouterr().out, metrics("run"), load_model("run")
    assert "debt            may fall by up to 3, in whole numbers" in said
    assert "fixed: height" in said
    assert found["clean_accuracy"] > found["robust_accuracy"]
    assert found["robust_accuracy"] == pytest.approx(brute_force(most_switches=1))

    saved, people = pd.read_csv("run/attacked.csv"), pd.read_csv("people.csv")
    assert "'=cook" in set(saved.job)
    saved["job"], names = saved.job.str.lstrip("'"), list(people.columns[:5])
    before, after = (saved[saved.attack == when] for when in ("before", "after"))
    assert before[names].values.tolist() == people.loc[before.line - 2, names].values.tolist()
    for old, new, predicted in zip(
        before[names].values.tolist(), after[names].values.tolist(), after.predicted, strict=True
    ):
        assert new in reachable(old, most_switches=1)
        assert classes_of(model, [new]) == {predicted}
    broken = before.outcome.values == "broken"
    changed = (before[names].values != after[names].values)[broken].mean(0)
    assert {name: own["changed"] for name, own in found["columns_used"].items()} == pytest.approx(
        {name: share for name, share in zip(names, changed, strict=True) if share}
    )

    evaluate("run", "attack.columns.hours_per_week=6", "attack.max_switches=2")
    (other,) = Path("run").glob("metrics-columns-*.json")
    wider = metrics("run", other.stem.removeprefix("metrics"))["robust_accuracy"]
    assert wider == pytest.approx(brute_force(hours=6))
    assert metrics("run") == found

    assert main(["predict", "run", "people.csv", "attack=true", "out=said.csv"]) == 0
    answers = pd.read_csv("said.csv")
    wanted = [len(classes_of(model, reachable(r[:5], 1))) == 1 for r in people.values.tolist()]
    assert answers.robust.tolist() == answers.changes.isna().tolist() == wanted

    train(*JOB, COLUMNS, "resume=true", "epochs=3")
    assert "began with" in refused(capsys, "train", *JOB, "resume=true", "attack.columns.debt=1")


@pytest.mark.parametrize("old", [False, True])
def test_whole_numbers_stay_whole_except_in_an_old_run(old):
    train(*JOB, "epochs=1", "attack.eps=0.07", "evaluation.steps=2")
    if old:
        lines = Path("run/config.yaml").read_text().splitlines(keepends=True)
        Path("run/config.yaml").write_text("".join(x for x in lines if "whole_numbers:" not in x))
    evaluate("run", "evaluation.save=true", "evaluation.curve=false", "out=again")
    is_whole = (np.load("again/adversarial.npz")["x"][:, :3] % 1 == 0).all(0)
    assert is_whole.tolist() == [not old, not old, False]


def test_an_attacker_who_can_do_nothing_draws_a_warning(capsys):
    train(*JOB, "epochs=1", "attack.columns.debt=0.5", "evaluation.curve=false")
    assert "warning: The attacker can change nothing" in capsys.readouterr().err


def test_a_threshold_is_set_under_the_columns_and_counts_under_no_others():
    train(*JOB, COLUMNS, "constraints.false_negatives=0.4", "constraints.confidence=0.8")
    assert metrics("run")["bounds"]["false_negatives"]["split"] == "held_out"
    evaluate("run", "attack.columns.debt=4", "out=again")
    (other,) = Path("again").glob("metrics*.json")
    found = metrics("again", other.stem.removeprefix("metrics"))
    assert found["bounds"]["false_negatives"]["split"] == "test"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["attack.columns.hourz=1"], "no column 'hourz' for attack.columns. Its columns are Hours"),
        (["evaluation.columns.hourz=1"], "no column 'hourz'"),
        (["attack.columns.rich=any"], "rich, which is the label"),
        (["attack.max_switches=1"], "counts switched categories"),
        (["attack.typos=1"], "need data.text"),
        (["attack.columns.job=2"], "it holds categories"),
        (["attack.columns.job=any", "data.drop=job"], "job, which is left out"),
        (["attack.columns.debt=1", "data.fixed=debt"], "Both attack.columns and data.fixed"),
    ],
)
def test_a_wrong_column_gives_one_line_and_no_run(capsys, keys, message):
    assert message in refused(capsys, "train", *JOB, *keys)
    assert not Path("run").exists()
