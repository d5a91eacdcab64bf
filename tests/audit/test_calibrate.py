import copy
import io

import pytest
import torch
from affine import least_margins, problem
from scipy import stats
from torch import nn

from minimax_torch import Perturbation, audit, calibrate, formulations

EPS = 0.15
ATTACK = Perturbation("linf", EPS)


def allowed(examples, bound):
    return max(k for k in range(examples) if stats.binom.cdf(k, examples, bound) <= 0.05)


@pytest.mark.parametrize("classes", [2, 3])
def test_the_shift_is_the_order_statistic_of_the_worst_margins(classes):
    model, inputs, labels = problem(classes=classes)
    margins = least_margins(model, inputs, labels, EPS).amin(1)[labels == 1].sort().values
    bound = formulations.recall_bound(0.9)
    shifted = calibrate(model, (inputs, labels), ATTACK, bound)
    assert shifted.shift == pytest.approx(-margins[allowed(len(margins), 0.1)].item(), abs=1e-3)
    assert torch.allclose(
        shifted(inputs) - model(inputs), shifted.shift * torch.eye(classes)[1], atol=1e-5
    )
    assert audit(shifted, (inputs, labels), ATTACK, {"misses": bound}).holds


def test_the_bound_is_false_on_new_data_no_more_often_than_the_risk():
    bound, risk, runs = formulations.false_positive_bound(0.1), 0.2, 150
    rates = []
    for _ in range(runs):
        data = torch.randn(60, 1), torch.zeros(60)
        shift = calibrate(nn.Identity(), data, None, bound, confidence=1 - risk).shift.item()
        rates.append(stats.norm.sf(-shift))
    false = sum(rate > 0.1 for rate in rates)
    assert 5 < false <= stats.binom.ppf(0.99, runs, risk)


class Keyed(nn.Module):
    def forward(self, inputs, scale):
        return {"logits": inputs * scale, "other": inputs}


@pytest.mark.parametrize("positive", [0, 1])
@pytest.mark.parametrize("ending", ["logit", "sigmoid", "softmax", "dict"])
@pytest.mark.filterwarnings("ignore:The model seems to return probabilities")
def test_every_form_of_output_gets_the_same_threshold(ending, positive):
    inputs = torch.linspace(-2, 2, 200)[:, None]
    both = nn.Linear(1, 2, bias=False).requires_grad_(False)
    both.weight.copy_(torch.tensor([[0.0], [1]]))
    model = {"logit": nn.Identity(), "sigmoid": nn.Sigmoid(), "dict": Keyed()}.get(ending)
    model = model or nn.Sequential(both, nn.Softmax(1))
    extra = [torch.ones(200, 1)] if ending == "dict" else []
    data = inputs, torch.full((200,), 1 - positive), *extra
    bound = formulations.false_positive_bound(0.1, positive=positive)
    shifted = calibrate(model, data, ATTACK, bound)
    assert shifted.shift == pytest.approx(inputs[allowed(200, 0.1)].item() - EPS, abs=1e-3)
    assert (
        audit(shifted, data, ATTACK, {"alarms": bound})["alarms"].level == allowed(200, 0.1) / 200
    )


def test_a_bound_that_holds_already_costs_nothing():
    model, *data = problem()
    assert calibrate(model, data, ATTACK, formulations.false_positive_bound(0.6)).shift == 0


def test_the_result_is_a_module_of_its_own_that_can_be_stored():
    model, inputs, labels = problem()
    before = model(inputs)
    shifted = calibrate(model, iter([(inputs, labels)]), None, formulations.recall_bound(0.97))
    file = io.BytesIO()
    torch.save(copy.deepcopy(shifted), file)
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    assert shifted.shift > 0 and torch.equal(loaded(inputs), shifted(inputs))
    assert torch.equal(model(inputs), before)


def test_too_few_examples_and_other_bounds_are_refused():
    model, *data = problem(200)
    with pytest.raises(ValueError, match="needs 299 positive examples, but the data has"):
        calibrate(model, data, ATTACK, formulations.recall_bound(0.99))
    with pytest.raises(TypeError, match="optimizer.tighten"):
        calibrate(model, data, ATTACK, formulations.class_error_bound(0.5))
