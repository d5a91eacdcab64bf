"""`evaluate` beyond plain classifiers. Linear models have exact answers to hold it against."""

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from minimax_torch import Indexed, Perturbation, evaluate

EPS = 0.05
ATTACK = Perturbation("linf", EPS)
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def binary(count=300):
    model, inputs = nn.Linear(8, 1).requires_grad_(False), 2 * torch.rand(count, 8) - 1
    model.bias.zero_()
    logits = model(inputs)[:, 0]
    return model, inputs, logits > 0, logits.abs() > EPS * model.weight.abs().sum()


@pytest.mark.parametrize("ending", [[], [nn.Sigmoid()], [nn.Sigmoid(), nn.Flatten(0)]])
@pytest.mark.parametrize("form", [torch.Tensor.long, lambda labels: labels.float()[:, None]])
def test_one_logit_or_a_sigmoid(ending, form):
    model, inputs, labels, robust = binary()
    result = evaluate(nn.Sequential(model, *ending), (inputs, form(labels)), ATTACK, steps=10)
    assert result.clean_accuracy == 1
    assert torch.equal(result.robust, robust)


class Gated(nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, x, sign=None):
        return self.inner(x) * (1 if sign is None else sign)


def test_further_inputs_reach_the_model_in_tuples_and_dicts():
    model, inputs, labels, robust = binary()
    sign = torch.randn(300, 1).sign()
    labels = (labels == (sign[:, 0] > 0)).long()
    rows = [{"x": x, "label": y, "sign": s} for x, y, s in zip(inputs, labels, sign, strict=True)]
    for data in (
        (inputs, labels, sign),
        {"x": inputs, "labels": labels, "sign": sign},
        DataLoader(Indexed(TensorDataset(inputs, labels, sign)), 64),
        Indexed(rows),
    ):
        assert torch.equal(evaluate(Gated(model), data, ATTACK, steps=12).robust, robust)
    with pytest.warns(RuntimeWarning, match="does not pass entry 2"):
        evaluate(model, (inputs, labels, sign), ATTACK, steps=1)
    evaluate(model, (inputs, labels, torch.arange(300)), ATTACK, steps=1)  # an index, unremarked


def test_multi_label_and_segmentation_count_each_label():
    inputs = torch.randn(20, 1, 5, 5) / 5
    labels, exact = inputs > 0, (inputs.abs() > EPS).flatten(1).float().mean(1)
    two_classes = nn.Conv2d(1, 2, 1, bias=False).requires_grad_(False)
    two_classes.weight.copy_(torch.tensor([-1.0, 1]).view(2, 1, 1, 1))
    for model, targets in (
        (nn.Flatten(), labels.flatten(1).float()),
        (nn.Sigmoid(), labels),
        (two_classes, labels[:, 0].long()),
    ):
        result = evaluate(model, (inputs, targets), ATTACK, steps=10)
        assert result.clean_accuracy == 1
        torch.testing.assert_close(result.robust, exact)
    ignored = labels[:, 0].long().masked_fill(inputs[:, 0].abs() <= EPS, 255)
    assert evaluate(two_classes, (inputs, ignored), ATTACK, steps=5).robust_accuracy == 1


def test_regression_is_refused_without_a_loss_and_exact_with_one():
    model, inputs, _, _ = binary()
    targets = model(inputs) + torch.randn(300, 1)
    for refused in (targets, targets[:, 0].sigmoid()):
        with pytest.raises(ValueError, match="regression"):
            evaluate(model, (inputs, refused), ATTACK)
    result = evaluate(
        model, (inputs, targets), ATTACK, loss=nn.L1Loss(reduction="none"), restarts=4
    )
    exact = (model(inputs) - targets).abs() + EPS * model.weight.abs().sum()
    assert result.robust_accuracy == pytest.approx(-exact.mean().item(), rel=1e-2)


def test_kept_points_bear_the_result_out_and_respect_a_mask():
    model, inputs, labels, _ = binary()
    mask = torch.rand(300, 8) > 0.5
    result = evaluate(model, (inputs, labels), ATTACK, steps=10, mask=mask, keep=True)
    assert torch.equal((model(result.adversarial)[:, 0] > 0) == labels, result.robust)
    assert ((result.adversarial - inputs).abs() <= mask * (EPS + 1e-6)).all()
    exact = model(inputs)[:, 0].abs() > EPS * (model.weight.abs() * mask).sum(1)
    assert torch.equal(result.robust, exact)


def test_a_recurrent_layer_is_differentiated_in_a_mode_that_cudnn_allows():
    class Recurrent(nn.LSTM):
        def forward(self, series):
            seen.add((self.training, self.dropout))
            return super().forward(series)[0][:, -1]

    model, seen = Recurrent(2, 3, 2, batch_first=True, dropout=0.5).eval(), set()
    evaluate(model, (torch.rand(12, 4, 2), torch.zeros(12)), ATTACK, steps=2)
    assert seen == {(True, 0)}
    assert (model.training, model.dropout) == (False, 0.5)


def test_a_function_or_a_reduced_loss_is_refused_with_its_mend():
    model, inputs, labels, _ = binary()
    with pytest.raises(TypeError, match="Wrap it"):
        evaluate(lambda batch: model(batch), (inputs, labels), ATTACK)
    with pytest.raises(ValueError, match=r"loss and score .* reduction='none'"):
        evaluate(model, (inputs, inputs[:, :1]), ATTACK, loss=nn.MSELoss())
