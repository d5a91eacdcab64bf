"""Certificates from the command line."""

import numpy as np
import pandas as pd
import pytest
import torch
from commands import metrics, refused, train

from minimax_torch import Perturbation, certify, load_model
from minimax_torch._app.cli import main
from minimax_torch._app.models import builtin
from minimax_torch._app.models.classifier import Classifier

pytestmark = [
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),
    pytest.mark.usefixtures("no_picture"),
]
DIGITS = ("device=cpu", "epochs=1", "data.limit=100", "evaluation.examples=10", "out=run")
TABLE = ("data.name=rows.csv", "model.name=linear", "device=cpu", "epochs=3", "out=run")
TABLE += ("optimizer.lr=0.1",)


def table(rows):
    score, noise = np.random.default_rng(0).normal(size=(2, rows))
    label = np.where(score + 0.2 * noise > 0, "yes", "no")
    pd.DataFrame({"score": score, "label": label}).to_csv("rows.csv", index=False)
    return score


def test_a_calibrated_linear_model_is_certified_wherever_it_is_robust(capsys):
    score = table(600)
    train(*TABLE, "attack.eps=0.02", "batch_size=20")
    best = torch.load("run/best.pt")
    best["model"]["logit_shift"] = torch.tensor([0.0, 0.3])
    torch.save(best, "run/best.pt")
    model = load_model("run")
    assert model.logit_shift.any() and "certified_accuracy" not in metrics("run")
    assert main(["evaluate", "run"]) == 0
    found = metrics("run")
    assert 0.5 < found["certified_accuracy"] == found["robust_accuracy"] < found["clean_accuracy"]
    assert "certified accuracy" in capsys.readouterr().out
    for proved, attacked in zip(found["certified_curve"], found["by_eps"], strict=True):
        assert proved == {key: attacked[key] for key in proved}

    assert main(["predict", "run", "rows.csv", "certify=true", "out=answers.csv"]) == 0
    at_0, at_1 = (model(torch.tensor([[0.0], [1]])) @ torch.tensor([-1.0, 1])).tolist()
    trained_on = score[np.load("run/split.npz")["train"] - 2]
    exact = abs(score - at_0 / (at_0 - at_1)) > 0.02 * np.ptp(trained_on)
    assert pd.read_csv("answers.csv").certified.tolist() == exact.tolist()


def test_the_band_covers_a_columns_widened_range():
    table(300)
    train(*TABLE, "batch_size=20", "attack.columns={score: [-0.3, 0.1]}", "evaluation.curve=false")
    assert main(["evaluate", "run", "evaluation.curve=true"]) == 0
    proved, attacked = (
        [point["accuracy"] for point in metrics("run")[key]]
        for key in ("certified_curve", "by_eps")
    )
    assert all(low <= high for low, high in zip(proved, attacked, strict=True))
    assert proved[-1] == attacked[-1] < proved[2]


def test_a_model_without_bounds_is_told_why(capsys):
    gelu = (*DIGITS, "model.activation=gelu", "attack.eps=0.01", "evaluation.curve=false")
    assert "gelu" in refused(capsys, "train", *gelu, "loss.name=certified")
    train(*gelu, "epochs=3")
    assert main(["evaluate", "run", "evaluation.autoattack=off"]) == 0
    assert "gelu" in metrics("run")["not_certified"] and "certified_accuracy" not in metrics("run")
    assert "not certified: " in capsys.readouterr().out


def test_the_certified_config_keeps_its_last_epoch_and_reports_proofs():
    keys = "epochs=4", "data.limit=400", "evaluation.examples=30", "model.name=cnn", "data.crop=1"
    train("certified", *DIGITS, *keys, "attack.eps=0.01", "evaluation.curve=false")
    found = metrics("run")
    assert found["best_epoch"] == 4
    assert 0 < found["certified_accuracy"] <= found["robust_accuracy"]


def test_a_confidence_can_rest_on_proofs():
    table(600)
    keys = "constraints.false_negatives=0.3", "constraints.confidence=0.9", "attack.eps=0.02"
    train(*TABLE, *keys, "constraints.certified=true", "evaluation.curve=false")
    bound = metrics("run")["bounds"]["false_negatives"]
    assert (bound["verdict"], bound["split"]) == ("holds", "test")
    assert "any attack, by proof" in bound["statement"]
    # A linear model's proofs are exact.
    assert bound["level"] == pytest.approx(1 - metrics("run")["by_class"]["pgd"]["yes"])


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (["loss.weight=0.5"], "needs loss.name=certified"),
        (["loss.name=certified", "loss.weight=2"], "from 0 to 1"),
        (["loss.name=certified", "loss.label_smoothing=0.1"], "does not go with"),
        (["constraints.certified=true"], "needs a bound"),
        (["constraints.certified=true", "constraints.clean_error=0.1"], "bound under attack"),
    ],
)
def test_keys_that_make_no_sense_are_refused(keys, cause, capsys):
    assert cause in refused(capsys, "train", *DIGITS, *keys)


@pytest.mark.parametrize("name", ["mlp", "cnn_bn"])
def test_the_built_in_models_have_bounds_with_their_normalization(name):
    model = Classifier(builtin.create(name, "relu", (3, 8, 8), 3), (3, 8, 8)).eval()
    model.normalize([0.4, 0.5, 0.6], [0.2, 0.3, 0.4])
    inputs = model.example_inputs(1)
    model.add_shift(1, torch.tensor(50.0), inputs)
    data, attack = (inputs, torch.tensor([1])), Perturbation("linf", 1e-9)
    assert certify(model, data, attack, optimize=False).certified.all()
