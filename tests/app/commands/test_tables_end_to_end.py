"""From a user's table to a report, new rows and predictions."""

import json
import os
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch
from commands import evaluate, metrics, refused, train

from minimax_torch import load_model
from minimax_torch._app.cli import main
from minimax_torch._app.config.schema import Config, Data, Model
from minimax_torch._app.data import splits
from minimax_torch._app.runs import run_data

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::UserWarning")
RANDOM = np.random.default_rng(0)
SEX = RANDOM.choice(["f", "m"], 600)
AGES, PAY = (
    RANDOM.integers(18, 80, 600),
    (RANDOM.uniform(0, 7000, 600) + 2000 * (SEX == "m")).round(),
)
PEOPLE = pd.DataFrame(
    {"age": AGES, "pay": PAY, "sex": SEX, "rich": np.where(PAY > 5000, "yes", "no")}
)
JOB = ("data.name=people.csv", "model.name=linear", "optimizer.lr=0.2", "epochs=6", "device=cpu")


@pytest.fixture(autouse=True)
def people(seeded_and_in_a_scratch_folder):
    PEOPLE.to_csv("people.csv", index=False)


def test_the_model_takes_raw_units_and_only_free_columns_move(capsys, no_picture):
    train(*JOB, "data.fixed=age", "attack.eps=0.02", "evaluation.save=true")
    assert os.listdir("runs") == ["people"]
    rows = torch.tensor([[40.0, 1500, 0, 1], [40, 8500, 0, 1]])
    assert load_model("runs/people")(rows).argmax(1).tolist() == [0, 1]
    data = splits.load(Data(name="people.csv"))
    moves = np.load("runs/people/adversarial.npz")["x"] - data.test.sample(2000)[:][0].numpy()
    radius = np.floor(0.02 * np.ptp(PAY[data.train.rows]))  # the pay is in whole numbers
    assert np.abs(moves).max(0).tolist() == pytest.approx([0, radius, 0, 0], rel=1e-4)
    assert "Its columns are age" in refused(capsys, "train", "data.name=people.csv", "data.label=x")


def test_new_rows_are_attacked_by_the_training_radius(no_picture):
    train(*JOB, "attack.eps=0.05", "out=run")
    new = pd.DataFrame({"sex": "f", "age": 50, "pay": np.arange(4000, 6000, 100)})
    new.to_excel("new.xlsx", index=False)
    assert main(["predict", "run", "new.xlsx", "attack=true", "out=said.parquet"]) == 0
    said, model = pd.read_parquet("said.parquet"), load_model("run")

    # A linear model's worst case is known in closed form.
    inputs = torch.tensor([[50.0, pay, 1, 0] for pay in new.pay], requires_grad=True)
    margins = model(inputs) @ torch.tensor([-1.0, 1])
    (slopes,) = torch.autograd.grad(margins[0], inputs)
    ranges = [column["range"] for column in torch.load("run/best.pt")["table"][:2]]
    robust = margins.abs() > 0.05 * slopes[0, :2].abs() @ torch.tensor(ranges)
    assert 0 < robust.sum() < len(new)
    assert said.robust.tolist() == robust.tolist()
    assert said["class"].tolist() == np.where(margins > 0, "yes", "no").tolist()
    assert said.confidence.tolist() == pytest.approx(margins.abs().sigmoid().tolist(), abs=1e-4)

    new.assign(rich=said["class"]).to_csv("labelled.csv", index=False)
    evaluate("run", "data.name=labelled.csv", "out=elsewhere")
    assert metrics("elsewhere", "-labelled")["robust_accuracy"] == robust.double().mean()


def test_names_stay_text_in_spreadsheets_and_no_file_is_overwritten(capsys, no_picture):
    table = PEOPLE.assign(rich=PEOPLE.rich.map({"yes": "=1+1", "no": "-1"}))
    table.insert(0, "name", [f"@user{number}" for number in range(600)])
    table.to_csv("people.csv", index=False)
    train(*JOB, "attack.eps=0", "out=run")
    table.iloc[[PAY.argmax(), PAY.argmin()]].to_csv("new.csv", index=False)
    for name in ("said.csv", "said.xlsx"):
        assert main(["predict", "run", "new.csv", f"out={name}"]) == 0
    said = pd.read_csv("said.csv", dtype=str)
    assert said["class"].tolist() == ["'=1+1", "-1"]
    assert said.name[0] == f"'@user{PAY.argmax()}"
    cell = openpyxl.load_workbook("said.xlsx").active["C2"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")
    assert "exists" in refused(capsys, "predict", "run", "new.csv", "out=new.csv")
    assert "part of the run" in refused(capsys, "export", "run", "run/best.pt")

    assert main(["export", "run"]) == 0
    files = {"about.json": ""}
    model = torch.export.load("run/model.pt2", extra_files=files).module()
    assert json.loads(files["about.json"])["features"] == ["age", "pay", "sex=f", "sex=m"]
    assert model.to("meta")(torch.zeros(3, 4, device="meta")).shape == (3, 2)


def predicted(capsys, text, *keys):
    """Return the rows that `predict` writes, as text, and its warnings."""
    Path("new.csv").write_text(text)
    Path("said.csv").unlink(missing_ok=True)
    capsys.readouterr()
    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        assert main(["predict", "run", "new.csv", "out=said.csv", *keys]) == 0
    return pd.read_csv("said.csv", dtype=str, keep_default_na=False), capsys.readouterr().err


def test_every_row_to_predict_is_answered_or_named(capsys, no_picture):
    table = PEOPLE.assign(id=np.arange(600)[::-1] + 10**17, age=[f"{age}%" for age in AGES])
    table.loc[::50, "pay"] = -999
    table.to_csv("people.csv", index=False)
    train(*JOB, "data.label=rich", "data.missing=-999", "attack.eps=0.01", "out=run")
    ids, head = ["007", "123456789012345679", "", "1e5", "Total"], "id,age,pay,sex\n"
    cells = ["30%,1000,f", "30%,8000,m", "30%,lots,f", "30%,90000,f", "120%,9000,"]
    rows = "".join(f"{own},{rest}\n" for own, rest in zip(ids, cells, strict=True))
    said, warned = predicted(capsys, head + rows, "attack=true")
    assert said.id.tolist() == ids
    assert said["class"].tolist() == ["no", "yes", "", "yes", "yes"]
    assert said.robust.tolist() == ["True", "True", "", "True", "True"]
    assert "line 4 has 'lots'" in warned and "line 5 has 90000" in warned

    said, warned = predicted(
        capsys, head + "1,30,-999,f\n2,30,tbd,f\n3,30,,f\n", "data.missing=tbd"
    )
    assert said.confidence.nunique() == 1
    assert "column age has percent signs in only one" in warned


def test_a_runs_weights_find_their_columns_by_name(no_picture):
    train(*JOB, "attack.eps=0.02", "out=run")
    new = PEOPLE[PEOPLE.sex == "m"].head(60)[["rich", "sex", "pay", "age"]]
    new.to_csv("new.csv", index=False)
    evaluate("run", "data.name=new.csv", "out=as_run")
    own = "model.name=linear", "model.weights=run/best.pt", "attack.eps=0.02", "data.name=new.csv"
    evaluate(*own, "out=as_weights")
    for key in ("clean_accuracy", "robust_accuracy"):
        assert metrics("as_weights")[key] == metrics("as_run", "-new")[key] > 0.8
    evaluate(*own, "data.fixed=age,pay", "out=fixed")
    assert metrics("fixed")["robust_accuracy"] == metrics("fixed")["clean_accuracy"]
    PEOPLE[new.columns].to_csv("people.csv", index=False)
    config = Config(data=Data(name="people.csv", label="rich"), model=Model(weights="run/best.pt"))
    with pytest.warns(UserWarning, match="trained on the features age, pay"):
        run_data.for_training(Path("tuned"), config)


def logarithmic(num_classes, input_shape):
    layer = torch.nn.Linear(input_shape[0], num_classes)
    layer.register_forward_pre_hook(lambda _, inputs: (inputs[0] + 4).log())
    return layer


def test_outputs_that_are_not_finite_give_no_class(capsys, no_picture):
    train(*JOB, f"model.name={__name__}:logarithmic", "epochs=1", "attack.eps=0", "out=run")
    said, warned = predicted(capsys, "age,pay,sex\n30,500,f\n30,-90000,f\n")
    assert [bool(name) for name in said["class"]] == [True, False]
    assert "not finite for line 3" in warned


def test_a_rate_bound_is_kept_and_measured_on_both_splits(no_picture):
    job = *JOB, "constraints.positive=no", "attack.eps=0", "data.drop=pay"
    train(*job, "out=free")
    train(*job, "constraints.false_negatives=0.05", "constraints.held_out=0.3", "out=run")
    data = splits.load(Data(name="people.csv", drop="pay"))
    for split in ("train", "test"):
        inputs, labels = getattr(data, split)[:]
        free, missed = (
            (load_model(run)(inputs[labels == 0]).argmax(1) == 1).float().mean().item()
            for run in ("free", "run")
        )
        assert metrics("run")["bounds"]["false_negatives"][split] == pytest.approx(missed, abs=1e-6)
        assert missed < free - 0.1


def test_demographic_parity_narrows_the_gap_and_each_group_is_reported(capsys):
    data = splits.load(Data(name="people.csv"))

    def rates(run, examples):
        positive = load_model(run)(examples[:][0]).argmax(1).numpy()
        own = {sex: positive[SEX[examples.rows] == sex].mean() for sex in "fm"}
        return own, max(abs(rate - positive.mean()) for rate in own.values())

    train(*JOB, "attack.eps=0.02", "data.group=sex", "out=free")
    assert "true positive rate" in capsys.readouterr().out
    assert rates("free", data.train)[1] > 2 * 0.04
    for sex, rate in rates("free", data.test)[0].items():
        found = metrics("free")["by_group"][sex]
        assert found["clean"]["positive_rate"] == pytest.approx(rate)
    low, high = sorted(rates("free", data.test)[0].values())
    between = metrics("free")["between_groups"]["clean"]["positive_rate"]
    assert between == pytest.approx({"gap": high - low, "ratio": low / high})
    groups = metrics("free")["by_group"].values()
    robust = sum(own["examples"] * own["robust"]["accuracy"] for own in groups) / len(data.test)
    assert robust == pytest.approx(metrics("free")["robust_accuracy"])
    assert robust < metrics("free")["clean_accuracy"]

    fair = "data.group=sex", "constraints.parity=0.04", "epochs=20", "optimizer.lr=0.05"
    train(*JOB, "attack.eps=0.02", *fair, "out=fair")
    gap = rates("fair", data.train)[1]
    # A run this short ends a little over the bound, which the metrics must then show.
    assert gap < 0.7 * rates("free", data.train)[1]
    assert metrics("fair")["bounds"]["parity"]["train"] == pytest.approx(gap)
    assert metrics("fair")["clean_accuracy"] > 0.75
    assert Path("fair/report.png").stat().st_size
    assert "needs data.group" in refused(capsys, "train", *JOB, "constraints.parity=0.1")


def test_equal_opportunity_on_held_out_rows_and_a_dropped_group(no_picture):
    bound = "constraints.equal_opportunity=0.05", "constraints.held_out=0.3"
    train(*JOB, *bound, "data.group=sex", "data.drop=sex", "attack.eps=0.02", "out=run")
    examples = splits.load(Data(name="people.csv", drop="sex")).train
    examples = examples.part(examples.labels == 1)
    found = load_model("run")(examples[:][0]).argmax(1).numpy()
    gap = max(abs(found[SEX[examples.rows] == sex].mean() - found.mean()) for sex in "fm")
    assert metrics("run")["bounds"]["equal_opportunity"]["train"] == pytest.approx(gap)
    last = torch.load("run/last.pt", weights_only=True)["history"][-1]
    assert last["penalty/equal_opportunity"] > 0
