"""`evaluate`, `audit`, `calibrate` and `certify` on a second device, with data from the CPU."""

import copy

import pytest
import torch
import torch.nn.functional as F
from rigs import assert_same
from torch import nn
from torch.export.passes import move_to_device_pass

from minimax_torch import (
    Edits,
    FALOptimizer,
    Perturbation,
    Smoothed,
    audit,
    calibrate,
    certify,
    edits,
    evaluate,
    formulations,
    robustness_curve,
)

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
TABLE = {"integer": [True, False, False, False], "one_hot": [[2, 3]], "direction": [0, 1, 0, 0]}


def classifiers(device, inputs, classes, *layers):
    """Return a model that uses every class, its copy on the device, and data that it gets right."""
    body = nn.Sequential(*layers).eval()
    model = nn.Sequential(*body, nn.Linear(body(inputs).shape[1], classes)).eval()
    with torch.no_grad():
        model[-1].bias -= model(inputs).mean(0)
    return model, copy.deepcopy(model).to(device), (inputs, model(inputs).argmax(1))


def assert_a_like_mix(found, expected):
    """Some examples must stand and some fall, or agreement would say little."""
    assert found.is_cpu and 0 < expected.sum() < len(expected)
    assert (found != expected).sum() <= 1


@pytest.mark.parametrize(("norm", "eps"), [("linf", 0.02), ("l2", 0.07), ("l1", 0.15)])
def test_attacks_and_proofs_agree_with_the_cpus(device, norm, eps):
    layers = nn.Conv2d(1, 3, 3), nn.BatchNorm2d(3), nn.ReLU(), nn.Flatten()
    model, moved, data = classifiers(device, torch.rand(16, 1, 5, 5), 3, *layers)
    attack = Perturbation(norm, eps, bounds=(0, 1))
    found = evaluate(moved, data, attack, keep=True)
    assert_a_like_mix(found.robust, evaluate(model, data, attack).robust)
    assert torch.equal(model(found.adversarial).argmax(1) == data[1], found.robust)
    assert_a_like_mix(
        certify(moved, data, attack).certified, certify(model, data, attack).certified
    )


def test_a_curve_agrees_with_the_cpus(device):
    model, moved, data = classifiers(device, torch.rand(16, 4), 2)
    curves = [robustness_curve(m, data, Perturbation("linf", 0.1)) for m in (moved, model)]
    assert_a_like_mix(*(curve.radii > 0.06 for curve in curves))


def test_float64_labels_are_taken_by_a_device_without_float64(device):
    model, moved, (inputs, labels) = classifiers(device, torch.rand(16, 4), 2)
    data, attack = (inputs, labels.double()), Perturbation("linf", 0.1)
    assert_a_like_mix(*(evaluate(m, data, attack, steps=3).robust for m in (moved, model)))
    bounds = {"errors": formulations.class_error_bound(0.5)}
    assert str(audit(moved, data, None, bounds)) == str(audit(model, data, None, bounds))


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm = nn.LSTM(2, 4, batch_first=True)

    def forward(self, series):
        return self.lstm(series)[0][:, -1]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("form", ["eager", "scripted", "traced", "exported"])
def test_a_recurrent_model_is_attacked_in_every_form(device, form):
    model, moved, data = classifiers(device, torch.rand(16, 3, 2), 2, Recurrent())
    if form == "scripted":
        moved[0] = torch.jit.script(moved[0])
    elif form == "traced":
        moved = torch.jit.trace(moved, data[0].to(device), check_trace=False)
    elif form == "exported":
        moved = move_to_device_pass(torch.export.export(copy.deepcopy(model), data[:1]), device)
    attack = Perturbation("linf", 0.1)
    assert_a_like_mix(*(evaluate(m, data, attack, steps=3).robust for m in (moved, model)))
    assert torch.backends.cudnn.enabled


@pytest.mark.parametrize("certified", [False, True])
def test_statements_agree_with_the_cpus(device, certified):
    model, moved, data = classifiers(device, torch.rand(200, 4), 2)
    attack, bound = Perturbation("linf", 0.05), formulations.recall_bound(0.9)
    bounds = {"recall": bound, "classes": formulations.class_error_bound(0.5)}
    found, expected = (audit(m, data, attack, bounds, certified=certified) for m in (moved, model))
    assert str(found) == str(expected)
    found, expected = (calibrate(m, data, attack, bound) for m in (moved, model))
    assert expected.shift != 0
    assert_same(found(data[0].to(device)).cpu(), expected(data[0]), tol=1e-4)


def test_smoothing_certifies_as_on_the_cpu(device):
    inputs = torch.tensor([[-1.0], [-0.3], [-0.02], [0.02], [0.3], [1]])
    model, moved, data = classifiers(device, inputs, 2)
    attack = Perturbation("l2", 0.1)
    found, expected = (certify(Smoothed(m, sigma=0.1), data, attack) for m in (moved, model))
    assert_a_like_mix(found.certified, expected.certified)
    assert (
        Smoothed(moved, sigma=0.1).predict(inputs[:2].to(device)).tolist() == data[1][:2].tolist()
    )


@pytest.mark.parametrize("norm", ["linf", "l1"])
def test_a_table_attacker_judges_and_trains(device, norm):
    columns = torch.randint(20, (24, 1)), 9 * torch.rand(24, 1), F.one_hot(torch.arange(24) % 2)
    model, moved, data = classifiers(device, torch.cat(columns, 1), 2)
    attack = Perturbation(norm, 1.0, **TABLE)
    assert_a_like_mix(*(evaluate(m, data, attack).robust for m in (moved, model)))
    assert_a_like_mix(*(certify(m, data, attack).certified for m in (moved, model)))
    optimizer = FALOptimizer(moved.parameters(), attack, lr=0.05)
    batch = data[0].to(device), 1 - data[1].to(device), torch.arange(24)  # all wrong at first
    losses = [
        optimizer.step(lambda: formulations.robust_loss(moved, attack, *batch)) for _ in range(8)
    ]
    assert losses[-1] < losses[0]


class Letters(nn.Linear):
    def forward(self, texts):
        counts = [[text.count(letter) for letter in "aeiost"] for text in texts]
        return super().forward(torch.tensor(counts).to(self.weight))


def test_edits_judge_and_train(device):
    texts = [
        "toast soas",
        "sea tie",
        "oats",
        "eerie tiles",
        "satiate",
        "so so so",
        "tatata",
        "isis",
    ]
    model = Letters(6, 2, bias=False)
    moved, labels = copy.deepcopy(model).to(device), model(texts).argmax(1)
    attack = Edits(edits.typos(), budget=1)
    assert_a_like_mix(*(evaluate(m, (texts, labels), attack).robust for m in (moved, model)))
    optimizer, labels = FALOptimizer(moved.parameters(), attack, lr=0.1), labels.to(device)
    losses = [
        optimizer.step(lambda: formulations.robust_loss(moved, attack, texts, labels))
        for _ in range(8)
    ]
    assert losses[-1] < losses[0]
