"""What a run's report measures, what that costs, and what it says."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from commands import evaluate, metrics, train
from matplotlib.figure import Figure
from rigs import ROOT

from minimax_torch import load_model
from minimax_torch._app.config.schema import Data
from minimax_torch._app.data import splits
from minimax_torch._app.models.classifier import Classifier
from minimax_torch._app.reports import figure, report, summary
from minimax_torch._legacy.metrics import migrated

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore:data.label")
LINEAR = ("model.name=linear", "device=cpu", "epochs=2", "optimizer.lr=0.05", "out=run")
DIGITS = (*LINEAR, "data.limit=300", "evaluation.examples=60")


def two_features(rows=500, signal=1.0):
    """Write a table whose label follows the sum of its features."""
    random = np.random.default_rng(0)
    a, b, noise = random.normal(size=(3, rows))
    label = np.where(signal * (a + b) + 0.3 * noise > 0, "yes", "no")
    pd.DataFrame({"a": a, "b": b, "label": label}).to_csv("rows.csv", index=False)
    return "data.name=rows.csv"


def exact_radii(model):
    """Return each test row's least breaking eps under a linear model; 0 if it is wrong."""
    data = splits.load(Data(name="rows.csv"))
    inputs, labels = data.test[:]
    inputs.requires_grad_()
    margins = (model(inputs) @ torch.tensor([-1.0, 1])) * (2 * labels - 1)
    (slopes,) = torch.autograd.grad(margins.sum(), inputs)
    return (margins / (slopes.abs() @ torch.tensor(data.table.eps_scales()))).detach().clamp(min=0)


@pytest.fixture
def drawn(monkeypatch):
    """Collect the figures, in place of rendering them."""
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda self, *_, **__: figures.append(self))
    return figures


@pytest.mark.parametrize("keys", [(), ("evaluation.eps=0.6",), ("evaluation.steps=2",)])
def test_the_curve_and_pictures_cost_at_most_the_evaluation_again(keys, no_picture, monkeypatch):
    train(*DIGITS, "evaluation.curve=false", "evaluation.steps=null")
    forward, passes = Classifier.forward, []
    monkeypatch.setattr(Classifier, "forward", lambda m, x: passes.append(len(x)) or forward(m, x))
    found = {}
    for curve in ("false", "true"):
        passes.clear()
        evaluate("run", *keys, f"evaluation.curve={curve}", f"out={curve}")
        found[curve] = sum(passes), json.loads(next(Path(curve).glob("metrics*")).read_text())
    (alone, without), (both, with_curve) = found.values()
    assert alone < both <= 2 * alone
    assert without["curve"] == without["by_eps"] == []
    assert len(with_curve["by_eps"]) == 5
    assert without["robust_accuracy"] == with_curve["robust_accuracy"]


def test_the_curve_is_a_linear_models_exact_one(no_picture):
    train(*LINEAR, two_features(), "attack.eps=0.03", "batch_size=10")
    found = metrics("run")
    radii = exact_radii(load_model("run"))
    order = splits.load(Data(name="rows.csv")).test
    radii = radii[[order.rows.tolist().index(row) for row in order.sample(2000).rows]]
    assert found["curve_examples"] >= 20
    for point in found["curve"]:
        exact = (radii[: found["curve_examples"]] > point["eps"]).double().mean()
        assert point["accuracy"] == pytest.approx(exact)


def test_a_run_without_an_attack_shows_radii_and_no_robust_accuracy(capsys, drawn):
    train(*LINEAR, two_features(), "attack.eps=0", "batch_size=10")
    found, radii = metrics("run"), exact_radii(load_model("run"))
    right = radii[radii > 0].sort().values
    for key, share in (("tenth", 0.1), ("half", 0.5)):
        exact = float(right[int(np.ceil(share * len(right))) - 1])
        assert found["radii"][key] == pytest.approx(exact, rel=0.02)
    assert not found["attacked"] and found["robust_accuracy"] == found["clean_accuracy"]
    out, err = capsys.readouterr()
    assert "loses half of its accuracy at eps" in out and "Epoch 2 of 2" in out
    assert "robust" not in out and "constant" not in out and "\r" not in out + err
    labels = [text for axes in drawn[0].axes for text in axes.get_legend_handles_labels()[1]]
    assert "robust" not in " ".join([drawn[0].texts[0].get_text(), *labels])


def test_a_model_that_learned_nothing_is_called_constant(capsys, no_picture):
    train(*LINEAR, two_features(signal=0), "attack.eps=0.05", "evaluation.curve=false")
    out = capsys.readouterr().out
    assert "no better than a constant prediction" in out and "attack.ramp" in out
    labels = splits.load(Data(name="rows.csv")).test.labels
    assert metrics("run")["constant"]["accuracy"] == labels.bincount().max().item() / len(labels)
    train(
        *LINEAR, "data.name=rows.csv", "attack.ramp=0,0.5", "evaluation.curve=false", "out=ramped"
    )
    assert "attack.ramp" not in metrics("ramped")["advice"]


def test_the_pictures_show_the_points_behind_the_figure(monkeypatch):
    shown = []
    monkeypatch.setattr(figure, "draw", lambda *parts: shown.append(parts[-1]) or b"")
    train(*DIGITS, "evaluation.save=true")
    with np.load("run/adversarial.npz") as saved:
        points, robust = torch.tensor(saved["x"]), saved["robust"]
    (pictured,) = shown
    for point, label, after in zip(pictured.attacked, pictured.labels, pictured.after, strict=True):
        (row,) = (points == point).flatten(1).all(1).nonzero()[:, 0].tolist()
        assert robust[row] == (label == after)


def test_each_panel_names_its_own_attack_and_radius(drawn):
    train(*DIGITS, "epochs=1", "attack.eps=0.02", "evaluation.curve=false")
    train("out=run", "resume=true", "epochs=2", "evaluation.eps=0.04")
    evaluate("run", "evaluation.eps=0.07", "evaluation.curve=true")
    panels = {axes.get_title().split()[0]: axes for axes in drawn[-1].axes[:5]}
    assert "eps 0.02" in panels["Training"].get_title()
    assert panels["Validation"].get_legend_handles_labels()[1][1:3] == [
        "robust: quick attack, L-infinity, eps 0.02",
        "robust: quick attack, L-infinity, eps 0.04",
    ]
    assert "quick attack, around L-infinity, eps 0.07" in panels["Robustness"].get_title()
    assert "default attack, L-infinity, eps 0.07" in panels["Test"].get_title()


@pytest.mark.parametrize(("folder", "kept"), [("run_format_1", False), ("run_format_2", True)])
def test_an_earlier_releases_metrics_are_kept_if_their_attack_was_stronger(folder, kept):
    path = ROOT / "tests/fixtures" / folder / "metrics.json"
    saved = json.loads(path.read_text())
    weak = saved | {"format": 3, "steps": 1, "restarts": 1, "threat": {"evaluation.norm": "linf"}}
    assert report._weaker_than_saved(weak, path) == kept


@pytest.mark.parametrize("path", sorted((ROOT / "tests/fixtures").rglob("metrics.json")))
def test_an_earlier_releases_metrics_can_be_put_in_words(path):
    saved = json.loads(path.read_text())
    words = "\n".join(summary.lines(migrated(saved), thorough=False))
    assert f"robust accuracy  {saved['robust_accuracy']:.1%}" in words
