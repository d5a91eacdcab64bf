"""``constraints.confidence``, from the command to the statement and the model that leaves."""

import numpy as np
import pandas as pd
import pytest
import torch
from commands import evaluate, metrics, refused, train
from scipy import stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from minimax_torch import load_model
from minimax_torch._app.cli import main
from minimax_torch._app.runs.trainer import Trainer

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
JOB = ("data.name=rows.csv", "model.name=linear", "optimizer.lr=0.05", "epochs=3", "device=cpu")
JOB += ("attack.eps=0.02", "evaluation.examples=20", "constraints.confidence=0.95")


def table(name, rows, seed, flipped=False):
    """The one feature is normal, around 1 for "yes" and around -1 for "no"."""
    random = np.random.default_rng(seed)
    yes = random.random(rows) < 0.5
    score = random.normal(2.0 * (yes ^ flipped) - 1)
    pd.DataFrame({"score": score, "label": np.where(yes, "yes", "no")}).to_csv(name, index=False)


def boundary(model):
    """Return the score above which the model says yes."""
    at_0, at_1 = (model(torch.tensor([[0.0], [1]])) @ torch.tensor([-1.0, 1])).tolist()
    return at_0 / (at_0 - at_1)


def weights(path):
    return torch.load(path, weights_only=True)["model"]


@pytest.fixture(autouse=True)
def rows(seeded_and_in_a_scratch_folder):
    table("rows.csv", 1500, 0)


def test_one_rate_gets_a_threshold_that_every_use_of_the_model_has(capsys):
    train(*JOB, "epochs=1", "constraints.false_negatives=0.05", "out=run")
    found, model = metrics("run")["bounds"]["false_negatives"], load_model("run")
    assert (found["verdict"], found["split"], found["eps"]) == ("holds", "held_out", 0.02)
    assert found["level"] < found["interval"][1] <= 0.05
    assert "false_negatives <= 0.05: holds at 95%" in capsys.readouterr().out
    reach = 0.02 * np.ptp(pd.read_csv("rows.csv").score)
    assert 0.002 < stats.norm.cdf(boundary(model) + reach - 1) < 0.05
    assert model.logit_shift[1] > 0.05

    scores = torch.tensor([[-0.01], [0.01]]) + boundary(model)
    pd.DataFrame({"score": scores[:, 0]}).to_csv("new.csv", index=False)
    assert main(["predict", "run", "new.csv", "out=said.csv"]) == 0 == main(["export", "run"])
    assert pd.read_csv("said.csv")["class"].tolist() == ["no", "yes"]
    assert torch.export.load("run/model.pt2").module()(scores).argmax(1).tolist() == [0, 1]
    events = EventAccumulator("run").Reload()
    assert events.Scalars("verdict/false_negatives/upper")[0].value == pytest.approx(
        found["interval"][1]
    )


def test_evaluate_audits_again_on_its_own_data_and_radius(no_picture):
    train(*JOB, "epochs=1", "constraints.false_positives=0.1", "out=run")
    first = metrics("run")["bounds"]
    evaluate("run")
    assert metrics("run")["bounds"] == first
    table("shifted.csv", 200, 1, flipped=True)
    evaluate("run", "data.name=shifted.csv"), evaluate("run", "evaluation.eps=0.3")
    for suffix, eps in (("-shifted", 0.02), ("-0.3", 0.3)):
        found = metrics("run", suffix)["bounds"]["false_positives"]
        assert (found["verdict"], found["split"], found["eps"]) == ("fails", "test", eps)


def test_several_bounds_are_tightened_and_a_resume_ends_the_same(no_picture, monkeypatch):
    job = *JOB, "batch_size=16", "constraints.false_negatives=0.15", "constraints.clean_error=0.4"
    train(*job, "out=whole")
    found = metrics("whole")["bounds"]["false_negatives"]
    assert (found["verdict"], found["split"], metrics("whole")["best_epoch"]) == (
        "holds",
        "test",
        3,
    )
    assert (
        torch.load("whole/last.pt", weights_only=True)["history"][-1]["shift/false_negatives"]
        > 0.05
    )

    epoch = Trainer._epoch

    def interrupted(self, number, *rest):
        if number == 2:
            raise KeyboardInterrupt
        return epoch(self, number, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(Trainer, "_epoch", interrupted)
        assert main(["train", *job, "out=broken"]) != 0
    train("out=broken", "resume=true")
    torch.testing.assert_close(weights("broken/best.pt"), weights("whole/best.pt"), rtol=0, atol=0)


def test_a_bound_that_the_data_cannot_show_is_refused_before_training(capsys):
    line = refused(capsys, "train", *JOB, "constraints.class_error=0.01", "out=run")
    assert "needs 299 examples of class" in line and "rows in all" in line
    assert "needs a bound" in refused(capsys, "train", *JOB, "out=run")
