"""Typos and swapped words in the command line, against trying every edit."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import evaluate, metrics, train
from tiny_models import save_text_model

from minimax_torch import edits, load_model
from minimax_torch._app.cli import main
from minimax_torch._app.errors import UsageError
from minimax_torch._app.threats import synonyms

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore:The classes are matched")
JOB = ("data.name=reviews.csv", "model.name=hf:saved", "optimizer.lr=0.02", "device=cpu", "out=run")
SUBSTITUTES = {"good": ["fine", "not bad"], "dull": ["great"]}


@pytest.fixture
def reviews(no_picture):
    save_text_model("saved", id2label={0: "no", 1: "yes"})
    starts = ["the film was", "a film", "was very", "=b", "the", "a very very", "film", "b a"]
    rows = [
        (f"{start} {word}", "yes" if word in ("good", "great", "fine") else "no")
        for start, word in itertools.product(starts, ["good", "great", "fine", "bad", "dull"])
    ]
    table = pd.DataFrame(2 * rows, columns=["text", "label"])
    table.to_csv("reviews.csv", index=False)
    return table


def classes_of(model, text, candidates):
    logits = model(model.tokenize([text, *candidates(text)]))
    return {("no", "yes")[k] for k in logits.argmax(1).tolist()}


def brute_force(reviews, candidates):
    model, rows = load_model("run"), reviews.iloc[np.load("run/split.npz")["test"] - 2].values
    return np.mean([classes_of(model, text, candidates) == {label} for text, label in rows])


def test_a_run_against_typos(reviews, capsys):
    train("typos", *JOB, "optimizer.lr=0.003", "constraints.clean_error=0.3", "evaluation.steps=2")
    found, model = metrics("run"), load_model("run")
    assert found["threat_model"] == "1 typo"
    assert found["robust_accuracy"] == pytest.approx(brute_force(reviews, edits.typos()))

    assert main(["predict", "run", "reviews.csv", "attack=true", "out=said.parquet"]) == 0
    said = pd.read_parquet("said.parquet")
    assert set(said.threat_model) == {"1 typo"}
    assert not said.robust.all()
    for text, row in zip(reviews.text, said.itertuples(), strict=True):
        assert row.robust == (len(classes_of(model, text, edits.typos())) == 1)
        if not row.robust:
            assert row.edited in edits.typos()(text)
            assert classes_of(model, row.edited, lambda _: []) == {row.attacked_class}


def test_the_embedding_attack_is_named_and_has_a_typo_beside_it(reviews, capsys):
    train("text", *JOB, "epochs=6", "evaluation.steps=2")
    found, said = metrics("run"), capsys.readouterr().out
    wanted = brute_force(reviews, edits.typos())
    assert found["one_typo"]["robust_accuracy"] == pytest.approx(wanted)
    assert "embedding attack" in found["threat_model"]
    assert f"under one typo   {wanted:.1%}" in said
    assert found["edited"][0]["after"] in edits.typos()(found["edited"][0]["before"])
    assert found["edited"][0]["after"] in said
    assert main(["predict", "run", "reviews.csv", "attack=true", "out=said.csv"]) == 0
    answers, model = pd.read_csv("said.csv"), load_model("run")
    survive = [len(classes_of(model, text, edits.typos())) == 1 for text in reviews.text]
    assert answers.robust_to_one_typo.tolist() == answers.edited.isna().tolist() == survive
    evaluate("run", "attack.typos=1")
    assert metrics("run", "-1-typos")["robust_accuracy"] == pytest.approx(wanted)


def test_a_run_keeps_its_synonyms(reviews, capsys):
    Path("words.txt").write_text("good: fine, not bad\ndull: great\n")
    keys = ("typos", *JOB, "attack.typos=0", "attack.synonyms=words.txt")
    train(*keys, "epochs=1")
    Path("words.txt").write_text("the: a")
    train(*keys, "epochs=2", "resume=true")
    assert "goes on with its copy" in capsys.readouterr().err
    Path("words.txt").unlink()
    wanted = brute_force(reviews, edits.word_swaps(SUBSTITUTES))
    Path("run").rename("moved")
    evaluate("moved", "out=again")
    assert metrics("again")["robust_accuracy"] == pytest.approx(wanted)
    assert metrics("again")["threat_model"] == "1 swapped word"


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.txt", "# mine\ngood: fine, not bad\n\ndull great\nalone\n"),
        ("a.csv", '\ufeffword,substitutes\r\ngood,"fine,not bad"\r\ndull,great,\r\n'),
        ("a.tsv", "good\tfine\ngood\tnot bad\ndull\tgreat"),
        ("a.json", '{"good": ["fine", "not bad"], "dull": "great"}'),
        ("a.yaml", "good:\n- fine\n- not bad\ndull: [great]"),
    ],
)
def test_synonyms_as_people_save_them(name, content):
    Path(name).write_bytes(content.encode())
    assert synonyms.read(name) == SUBSTITUTES


@pytest.mark.parametrize(
    ("name", "content"),
    [("a.txt", b""), ("a.txt", b"caf\xe9: bar"), ("a.json", b"[1]"), ("a.json", b'{"a": 1}')],
)
def test_a_bad_file_of_synonyms_is_named(name, content):
    Path(name).write_bytes(content)
    with pytest.raises(UsageError, match=f"{name}.*Write a line"):
        synonyms.read(name)
