import pytest
import torch
import torch.nn.functional as F
from rigs import assert_same, blobs, network
from sklearn.metrics import recall_score
from torch import nn

from minimax_torch import FALOptimizer, Perturbation, formulations


def test_feature_distance_matches_its_definition_and_moves_the_adversary_alone():
    model = nn.Sequential(nn.Conv2d(1, 4, 3), nn.Tanh(), nn.Flatten(), nn.Linear(64, 32), nn.Tanh())
    clean, perturbed = 9 * torch.randn(5, 1, 6, 6), (9 * torch.randn(5, 1, 6, 6)).requires_grad_()
    outputs = formulations.Outputs(clean, perturbed, None, None, None)
    excess = formulations.feature_distance_bound(model, 0.25)(outputs)

    squares = [
        (F.normalize(part(perturbed).flatten(1)) - F.normalize(part(clean).flatten(1))).square()
        for part in (model[:2], model)
    ]
    expected = (sum(layer.sum(1) for layer in squares) / 2).sqrt() - 0.25
    assert excess.tolist() == pytest.approx(expected.tolist(), abs=2e-3)
    excess.sum().backward()
    assert perturbed.grad.any()
    assert all(weight.requires_grad and weight.grad is None for weight in model.parameters())


def test_feature_distance_follows_the_weights_from_one_step_to_the_next():
    model = nn.Sequential(nn.Linear(6, 32), nn.Tanh())
    outputs = formulations.Outputs(torch.randn(5, 6), torch.randn(5, 6), None, None, None)
    excess = formulations.feature_distance_bound(model, 0.25)
    for _ in range(2):
        expected = formulations.feature_distance_bound(model, 0.25)(outputs)
        for weight_pass in (False, False, True):
            model.requires_grad_(weight_pass)
            assert torch.equal(excess(outputs), expected)
        nn.init.normal_(model[0].weight)


def test_class_error_counts_mistakes_and_pushes_on_its_own_class_alone():
    logits = torch.tensor([[2.0, 0, 0], [0, 1, 0], [0, 3, 0]], requires_grad=True)
    labels = torch.tensor([0, 0, 1])
    losses = F.cross_entropy(logits, labels, reduction="none")
    outputs = formulations.Outputs(None, None, labels, logits, losses)
    excess, counts = formulations.class_error_bound(0.25)(outputs)
    assert excess.tolist() == [0.25, -0.25, 0]
    assert counts.tolist() == [2, 1, 0]
    excess[0].backward()
    assert logits.grad[:, 0].sign().tolist() == [-1, -1, 0]


def plain_trades(model, inputs, perturbed, labels, beta):
    """Equation 5 of Zhang et al. (2019), with KL as its divergence."""
    p, q = model(inputs).softmax(1), model(perturbed).softmax(1)
    return (-p[range(len(p)), labels].log() + beta * (p * (p / q).log()).sum(1)).mean()


def plain_mart(model, inputs, perturbed, labels, beta):
    """Equations 8 and 11 of Wang et al. (2020)."""
    p, q = model(inputs).softmax(1), model(perturbed).softmax(1)
    own = F.one_hot(labels, 3)
    boosted = -(q * own).sum(1).log() - (1 - (q * (1 - own)).amax(1)).log()
    return (boosted + beta * (p * (p / q).log()).sum(1) * (1 - (p * own).sum(1))).mean()


def plain_cross_entropy(model, inputs, perturbed, labels, beta):
    return F.cross_entropy(model(perturbed), labels)


@pytest.mark.parametrize(
    ("ours", "trained", "attacked"),
    [
        (formulations.trades_loss, plain_trades, plain_trades),
        (formulations.mart_loss, plain_mart, plain_cross_entropy),
    ],
)
def test_trades_and_mart_follow_their_papers(ours, trained, attacked):
    (inputs, labels), model, attack = blobs(), network(), Perturbation("linf", 0.1)
    optimizer, calls, seen = FALOptimizer(model.parameters(), attack, lr=0, inner_steps=4), [], []

    def counted(batch):
        calls.append(optimizer.in_inner_pass)
        return model(batch)

    def closure():
        loss, outputs = ours(counted, attack, inputs, labels, None, 3.0)
        seen.append(outputs.perturbed.detach())
        return loss

    loss = optimizer.step(closure)
    assert calls == [True] * (5 if trained is attacked else 4) + [False] * 2
    expected = trained(model, inputs, seen[-1], labels, 3.0)
    torch.testing.assert_close(loss, expected)
    gradients = torch.autograd.grad(expected, list(model.parameters()))
    assert_same([weight.grad for weight in model.parameters()], gradients, tol=1e-9)
    start = seen[0].requires_grad_()
    (uphill,) = torch.autograd.grad(attacked(model, inputs, start, labels, 3.0), start)
    climbed = (seen[1] - start) * uphill.sign()
    assert climbed.min() > -1e-12
    assert climbed.mean() > 0.01


@pytest.mark.parametrize("classes", [1, 3])
@pytest.mark.parametrize("clean", [None, torch.neg])
def test_rates_match_scikit_learns_and_their_gradients_point_the_right_way(classes, clean):
    logits = torch.randn(200, classes, requires_grad=True)
    labels, groups = torch.randint(max(classes, 2), (200,)), torch.randint(2, (200,))
    _, outputs = formulations.robust_loss(torch.clone, None, logits, labels)
    judged = (logits if clean is None else -logits).detach()
    said, truth = judged[:, 0] > 0 if classes == 1 else judged.argmax(1) == 1, labels == 1
    recall, own = recall_score(truth, said), groups == 1
    by_group = {"groups": lambda _: groups, "count": 3, "clean": clean}
    for bound, expected, count in (
        (formulations.recall_bound(0.9, clean=clean), 0.9 - recall, truth.sum()),
        (
            formulations.false_positive_bound(0.1, clean=clean),
            0.9 - recall_score(~truth, ~said),
            (~truth).sum(),
        ),
        (
            formulations.parity_bound(0.1, **by_group),
            said[own].sum() / own.sum() - said.sum() / 200 - 0.1,
            own.sum(),
        ),
        (
            formulations.equal_opportunity_bound(0.1, **by_group),
            recall_score(truth[own], said[own]) - recall - 0.1,
            (own & truth).sum(),
        ),
    ):
        value, counts = bound(outputs)
        value, counts = (value[0, 1], counts[1]) if value.ndim else (value, counts)
        assert (value.item(), counts) == (pytest.approx(float(expected), abs=1e-6), count)
        stepped = logits - 300 * torch.autograd.grad(value, logits, retain_graph=True)[0]
        after = bound(formulations.robust_loss(torch.clone, None, stepped, labels)[1])[0]
        assert (after[0, 1] if after.ndim else after) < value
