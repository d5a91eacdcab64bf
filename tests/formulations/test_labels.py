"""Ignored labels, soft labels, label smoothing and masked classes, in every loss and bound."""

import copy
import functools

import pytest
import torch
import torch.nn.functional as F
from rigs import assert_same, blobs, network
from torch import nn

from minimax_torch import FALOptimizer, Perturbation, formulations, prox

LOSSES = formulations.robust_loss, formulations.trades_loss, formulations.mart_loss


class Shift(Perturbation):
    """Moves each input by a function of itself alone, so that batches can be compared."""

    def __init__(self):
        super().__init__("linf", 0.2)

    def __call__(self, inputs, index=None, *, mask=None):
        return inputs + 0.2 * (9 * inputs).sin()


def by_first_feature(outputs):
    return outputs.inputs[:, 0] > 0.4


def every_bound(model):
    reference = copy.deepcopy(model)
    return [
        formulations.clean_error_bound(model, 0.1),
        formulations.class_loss_bound(0.5),
        formulations.class_error_bound(0.1),
        formulations.false_positive_bound(0.1),
        formulations.recall_bound(0.9),
        formulations.parity_bound(0.02, by_first_feature, 2),
        formulations.equal_opportunity_bound(0.02, by_first_feature, 2),
        formulations.transport_budget(0.01),
        formulations.drift_bound(model, lambda x: reference(x.flip(1)), 0.01),
    ]


def value_and_gradient(found, model):
    value = found[0] if isinstance(found, tuple) else found
    total = (value * torch.arange(1, value.numel() + 1).view_as(value)).sum()
    if not total.requires_grad:
        return value
    return value, torch.autograd.grad(total, model[0].weight, retain_graph=True)


def everything(model, forward, inputs, labels, bounds):
    smoothed = [functools.partial(loss, label_smoothing=0.2) for loss in LOSSES]
    found = [loss(forward, Shift(), inputs, labels) for loss in (*LOSSES, *smoothed)]
    found += [bound(found[0][1]) for bound in bounds]
    return [value_and_gradient(part, model) for part in found]


def test_rows_labelled_minus_100_count_nowhere():
    (inputs, labels), model = blobs(), network()
    padded = torch.cat((labels[:30], torch.full((18,), -100)))
    assert_same(
        everything(model, model, inputs, padded, every_bound(model)),
        everything(model, model, inputs[:30], labels[:30], every_bound(model)),
        tol=1e-9,
    )


@pytest.mark.parametrize("loss", LOSSES)
def test_a_batch_of_padding_has_a_loss_of_zero(loss):
    assert loss(network(), Shift(), blobs()[0], torch.full((48,), -100))[0] == 0


def test_a_masked_class_changes_nothing():
    (inputs, labels), model = blobs(), network()

    def results(forward):
        bounds = every_bound(forward)
        return everything(model, forward, inputs, labels, bounds[:1] + bounds[3:])

    assert_same(
        results(lambda x: F.pad(model(x), (0, 1), value=-torch.inf)), results(model), tol=1e-9
    )


def test_soft_and_smoothed_labels_give_torchs_losses():
    logits, labels = torch.randn(20, 3), torch.arange(20) % 3
    rows, binary = torch.randn(20, 3).softmax(1), torch.rand(20)
    loss = lambda *data, **more: formulations.robust_loss(torch.clone, None, *data, **more)[0]
    for wanted in (labels, rows):
        for smoothing in (0.0, 0.2):
            expected = F.cross_entropy(logits, wanted, label_smoothing=smoothing)
            torch.testing.assert_close(loss(logits, wanted, label_smoothing=smoothing), expected)
    expected = F.binary_cross_entropy_with_logits(logits[:, 0], binary)
    torch.testing.assert_close(loss(logits[:, :1], binary), expected)
    with pytest.raises(ValueError, match="Soft labels"):
        loss(logits, binary)


def test_what_needs_classes_refuses_soft_labels_by_name():
    inputs, model = blobs()[0], network()
    soft = torch.randn(48, 3, dtype=torch.float64).softmax(1)
    outputs, bounds = formulations.trades_loss(model, Shift(), inputs, soft)[1], every_bound(model)
    for bound in (
        *bounds[:5],
        bounds[6],
        lambda _: formulations.mart_loss(model, Shift(), inputs, soft),
    ):
        with pytest.raises(ValueError, match=r"_(bound|loss) needs one class.*soft labels"):
            bound(outputs)


def test_the_attack_ascends_the_unsmoothed_loss():
    def step(smoothing):
        (inputs, labels), model, attack = blobs(), network(), Perturbation("l2", 0.3, seed=0)
        optimizer, index = FALOptimizer(model.parameters(), attack, inner_steps=2), range(48)
        loss = optimizer.step(
            lambda: formulations.robust_loss(
                model, attack, inputs, labels, index, label_smoothing=smoothing
            )
        )
        return loss, attack(inputs, index)

    plain, smoothed = step(0.0), step(0.5)
    assert plain[0] != smoothed[0] and torch.equal(plain[1], smoothed[1])


@pytest.mark.parametrize("parts", [2, 48])
def test_micro_batches_give_the_whole_batchs_bounds_and_step(parts):
    def trained(parts):
        (inputs, labels), model = blobs(), network()
        labels = labels.masked_fill(torch.arange(48) < 7, -100)
        optimizer = FALOptimizer(model.parameters(), lr=0.1, base=torch.optim.SGD)
        for bound in every_bound(model):
            optimizer.add_constraint(bound, penalty=1.0)

        def closure(*batch):
            loss, outputs = formulations.robust_loss(model, None, *batch)
            return 0 * loss, outputs._replace(perturbed=batch[0] + model[0].bias[0])

        pairs = list(zip(inputs.chunk(parts), labels.chunk(parts), strict=True))
        for _ in range(3):
            optimizer.step([functools.partial(closure, *pair) for pair in pairs])
        return model.state_dict(), optimizer.metrics

    (whole, metrics), (pieces, piece_metrics) = trained(1), trained(parts)
    assert not torch.equal(whole["0.weight"], network()[0].weight)
    assert_same(pieces, whole, tol=1e-9)
    assert piece_metrics == pytest.approx(metrics, abs=1e-9)


def test_a_gap_is_unbiased_over_small_batches():
    """One group of a fifth is always accepted, and the other never: its gap is 0.8."""
    model = torch.nn.Linear(1, 1, bias=False)
    torch.nn.init.ones_(model.weight)
    optimizer = FALOptimizer(model.parameters(), lr=0.0)
    bound = formulations.equal_opportunity_bound(0.0, lambda out: out.inputs[:, 0] > 0, 2)
    optimizer.add_constraint(bound, name="gap")
    for _ in range(400):
        inputs, labels = (torch.rand(8, 1) < 0.2) * 2.0 - 1, (torch.rand(8) < 0.25).long()
        optimizer.step(lambda: formulations.robust_loss(model, None, inputs, labels))
    assert optimizer.metrics["value/gap"] == pytest.approx(0.8, abs=0.06)


def test_class_weights_on_small_batches_match_those_on_the_full_batch():
    labels = torch.tensor([0] * 48 + [1] * 48 + [2] * 4)
    logits = F.one_hot(labels) * torch.tensor([1.0, 1.5, 0.0])
    bias, weights = torch.zeros(3, requires_grad=True), torch.full((3,), 1 / 3, requires_grad=True)
    adversary = [{"params": [weights], "prox": prox.Simplex(), "lr": 0.1}]
    optimizer = FALOptimizer([bias], adversary, lr=0.0, inner_steps=1)
    for _ in range(150):
        rows = torch.randint(100, (8,))
        optimizer.step(
            lambda: formulations.class_weighted_loss(
                logits[rows] + bias, labels[rows], weights, 2.0
            )
        )
    losses = F.cross_entropy(logits, labels, reduction="none")[[0, 48, 96]]
    expected = 1 / 3 + (losses - losses.mean()) / 2
    assert weights.tolist() == pytest.approx(expected.tolist(), abs=0.01)


def test_logit_pairing_is_trained_on_through_both_sides_but_not_attacked():
    model, inputs, labels = nn.Linear(4, 3), torch.rand(6, 4), torch.arange(6) % 3
    attack, seen = Perturbation("linf", 0.3), []
    optimizer = FALOptimizer(model.parameters(), attack, lr=0.0)

    def closure():
        seen.append(formulations.robust_loss(model, attack, inputs, labels, logit_pairing=2.0))
        return seen[-1]

    optimizer.step(closure)
    (attacked, first), (trained, last) = seen
    assert attacked.item() == pytest.approx(F.cross_entropy(first.logits, labels).item())
    logits = model(last.perturbed.detach())
    p, q = (torch.distributions.Categorical(logits=z) for z in (model(inputs), logits))
    expected = F.cross_entropy(logits, labels) + 2 * torch.distributions.kl_divergence(p, q).mean()
    assert trained.item() == pytest.approx(expected.item())
    torch.testing.assert_close(model.weight.grad, torch.autograd.grad(expected, model.weight)[0])
