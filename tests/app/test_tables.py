"""Tables as people and spreadsheets write them."""

from pathlib import Path

import numpy as np
import pytest
import torch
from commands import evaluate, metrics, refused, train
from hypothesis import given
from hypothesis import strategies as st

from minimax_torch import load_model
from minimax_torch._app.config.schema import Data
from minimax_torch._app.data import sources, splits

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::UserWarning")
RANDOM = np.random.default_rng(0)
AGES, PAY = RANDOM.integers(18, 80, 120), RANDOM.uniform(1000, 9000, 120).round(2)
TOWNS = RANDOM.choice(["Köln", "Bonn", "Bad Tölz"], 120)
RICH = np.where(PAY > 5000, "yes", "no")


def write(path="people.csv", separator=",", decimal=".", encoding="utf-8", top=(), end="\n"):
    rows = [
        (age, f"{pay:.2f}".replace(".", decimal), town, rich)
        for age, pay, town, rich in zip(AGES, PAY, TOWNS, RICH, strict=True)
    ]
    quoted = (
        separator.join(f'"{cell}"' if separator in cell else cell for cell in map(str, row))
        for row in [("age", "pay", "town", "rich"), *rows]
    )
    Path(path).write_bytes(end.join([*top, *quoted, ""]).encode(encoding))
    return path


def read(path, **settings):
    return sources.read(Data(name=path, **settings), legacy=False, shape=None)["train"]


@given(
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    top=st.sampled_from([(), ("Survey of pay",), ("Survey of pay", "")]),
    end=st.sampled_from(["\n", "\r\n"]),
)
def test_every_dialect_gives_the_same_table(**dialect):
    raw = read(write(**dialect), label="rich")
    assert raw.labels.tolist() == RICH.tolist()
    assert raw.inputs.to_dict("list") == {"age": [*AGES], "pay": [*PAY], "town": [*TOWNS]}


def test_no_header_and_missing_cells():
    lines = Path(write()).read_text("utf-8").splitlines()[1:]
    lines[3] = "?,,Bonn,no"
    Path("bare.data").write_text("\n".join(lines), "utf-8")
    raw = read("bare.data", label="-1")
    assert len(raw.labels) == 120
    assert raw.inputs.isna().sum().tolist() == [1, 1, 0]
    data = splits.load(Data(name="bare.data"))
    assert all(part[:][0].isfinite().all() for part in (data.train, data.validation, data.test))


def test_the_model_takes_raw_units_and_only_free_columns_move(capsys):
    train(f"data.name={write()}", "data.label=rich", "data.fixed=age", "out=run", "attack.eps=0.02")
    assert metrics("run")["clean_accuracy"] > 0.85
    rows = torch.tensor([[40.0, 1500, 0, 1, 0], [40, 8500, 0, 1, 0]])
    assert load_model("run")(rows).argmax(1).tolist() == [0, 1]

    evaluate("run", "evaluation.save=true")
    attacked = np.load("run/adversarial.npz")["x"]
    assert np.isin(attacked[:, 0], AGES).all()
    assert np.isin(attacked[:, 2:], (0, 1)).all()
    assert not np.isin(attacked[:, 1], PAY.astype(np.float32)).all()
    assert "Its columns are age" in refused(capsys, "train", "data.name=people.csv", "data.label=x")


def test_a_rate_bound_is_measured_on_both_splits(no_picture):
    bound = "constraints.false_negatives=0.05", "constraints.positive=yes"
    train(f"data.name={write()}", *bound, "constraints.held_out=0.3", "out=run", "attack.eps=0")
    data, found = splits.load(Data(name="people.csv")), metrics("run")["bounds"]["false_negatives"]
    for split in ("train", "test"):
        inputs, labels = getattr(data, split)[:]
        missed = load_model("run")(inputs[labels == 1]).argmax(1) == 0
        assert found[split] == pytest.approx(missed.float().mean().item(), abs=1e-6)


def test_whole_labels_that_numpy_wrote_get_plain_names():
    np.savetxt("plain.txt", np.column_stack((PAY, 10 * (PAY > 5000))))
    assert read("plain.txt").labels.tolist() == np.where(PAY > 5000, "10", "0").tolist()
