"""Evaluating a user's own model on pictures, and predicting their classes."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from commands import evaluate, metrics, refused, train
from PIL import Image

from minimax_torch._app.cli import main

pytestmark = [
    pytest.mark.usefixtures("no_picture"),
    pytest.mark.filterwarnings("always::RuntimeWarning", "always::UserWarning"),
]


def squares(levels, copies):
    for name, level in levels.items():
        Path("squares", name).mkdir(parents=True)
        for copy in range(copies):
            Image.new("L", (6, 6), level + copy).save(f"squares/{name}/{copy}.png")
    return "data.name=squares"


def by_brightness():
    """Outputs 0 to 3 stand for the grey levels 20, 80, 140 and 200."""
    layer, levels = torch.nn.Linear(36, 4), torch.arange(20, 201, 60) / 255
    layer.weight.data, layer.bias.data = levels[:, None].repeat(1, 36) / 18, -(levels**2)
    return torch.nn.Sequential(torch.nn.Flatten(), layer)


OWN = (f"model.name={__name__}:by_brightness", "attack.eps=0.01")


def test_predictions_for_a_folder_a_file_and_an_array(capsys):
    train(squares({"dark": 20, "light": 200}, 8), "epochs=5", "evaluation.steps=1", "out=run")
    assert main(["predict", "run", "squares", "out=said.tsv", "data.workers=0"]) == 0
    said = pd.read_csv("said.tsv", sep="\t")
    assert said["class"].tolist() == [Path(file).parent.name for file in said.file]
    assert len(said) == 16
    Image.new("RGB", (40, 30), "white").save("large.jpg")
    np.save("black.npy", np.zeros((1, 6, 6), np.uint8))
    for name, wanted in (("large.jpg", "light"), ("black.npy", "dark")):
        assert main(["predict", "run", name]) == 0
        assert capsys.readouterr().out.split()[-2] == wanted
    assert "neither a file" in refused(capsys, "predict", "run", "nothing.png")

    Path("squares/dark/0.png").write_bytes(b"broken")
    Path("squares/dark/1.png").rename(os.fsdecode(b"squares/dark/1\xe9.png"))
    assert main(["predict", "run", "squares", "out=said.jsonl", "attack=true"]) == 0
    assert "0.png is not a readable image" in capsys.readouterr().err
    again = pd.read_json("said.jsonl", lines=True)
    assert again["class"].fillna("").tolist() == ["", *said["class"][1:]]
    assert again.file[1].endswith(r"1\xe9.png")
    assert "not a readable image" in refused(capsys, "predict", "run", "squares/dark/0.png")


def test_an_audit_points_out_classes_that_may_not_be_the_models(capsys):
    evaluate(squares({"2": 200, "10": 80}, 2), *OWN, "out=guessed")
    said = capsys.readouterr().err
    assert "4 outputs" in said and "ImageFolder has the order 10, 2" in said
    evaluate("data.name=squares", *OWN, "data.classes=1,10,11,2", "out=stated")
    assert "data.classes" not in capsys.readouterr().err
    assert metrics("stated")["robust_accuracy"] == 1 > metrics("guessed")["clean_accuracy"]


def test_a_part_of_autoattack_is_not_called_autoattack(capsys):
    data = squares({"a": 20, "b": 80, "c": 140, "d": 172}, 1)
    assert main(["evaluate", data, *OWN, "evaluation.autoattack=apgd", "out=audit"]) == 0
    said = capsys.readouterr().out
    assert "APGD-CE + APGD-T" in said and "AutoAttack" not in said
    # The last square lies 2/255 from the boundary, within eps.
    assert (metrics("audit")["clean_accuracy"], metrics("audit")["autoattack_accuracy"]) == (
        1,
        0.75,
    )
