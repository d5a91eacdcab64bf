import copy
import itertools
import math

import pytest
import torch
import torch.nn.functional as F
from affine import least_margins, problem
from scipy import stats
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from minimax_torch import Perturbation, audit, formulations

EPS = 0.15
ATTACK = Perturbation("linf", EPS)


def one(model, data, attack, bound, **options):
    return audit(model, data, attack, {"bound": bound}, **options)["bound"]


def rate_of(events, examples, bound, confidence=0.95):
    """Audit false positives on negative examples, of which `events` are taken for positive."""
    data = events - 0.5 - torch.arange(examples)[:, None], torch.zeros(examples)
    bound = formulations.false_positive_bound(bound)
    return one(nn.Identity(), data, None, bound, confidence=confidence)


def corners(inputs):
    signs = torch.tensor([*itertools.product((-1.0, 1.0), repeat=inputs.shape[1])])
    return inputs[:, None] + EPS * signs


def test_recall_under_attack_is_exact_and_in_its_own_terms():
    model, inputs, labels = problem()
    kept = (least_margins(model, inputs, labels, EPS).amin(1) > 0)[labels == 2]
    found = one(model, (inputs, labels), ATTACK, formulations.recall_bound(0.5, positive=2))
    limits = stats.binomtest(int(kept.sum()), len(kept)).proportion_ci(0.9)
    assert (found.level, *found.interval) == pytest.approx((kept.double().mean().item(), *limits))
    assert (found.examples, found.verdict) == (len(kept), "holds")
    assert str(found).startswith(
        f"holds at 95%; recall {found.level:.3g}, at least {limits[0]:.3g}"
    )
    assert "L-infinity" in str(found) and "0.15" in str(found)


def test_false_positives_face_an_attack_aimed_at_the_positive_class():
    model, inputs, labels = problem(200, classes=4)
    model.weight[1:] = model.weight[[1, 3, 3]] - torch.tensor([[0], [0], [0.2]]) * torch.eye(5)[3]
    negatives = labels != 0
    reachable = (model(corners(inputs)).argmax(2) == 0).any(1)[negatives].float().mean()
    bound = formulations.false_positive_bound(0.5, positive=0)
    found = one(model, (inputs, labels), ATTACK, bound)
    assert one(model, (inputs, labels), None, bound).level < reachable - 0.03
    assert reachable - 1e-6 <= found.level <= reachable + 0.01  # the best point may be no corner


def test_the_worst_class_is_reported_and_its_lower_limit_shares_the_risk():
    model, inputs, labels = problem()
    broken = least_margins(model, inputs, labels, EPS).amin(1) <= 0
    worst = max(range(3), key=lambda k: broken[labels == k].float().mean())
    events, examples = int(broken[labels == worst].sum()), int((labels == worst).sum())
    found = one(model, (inputs, labels), ATTACK, formulations.class_error_bound(0.05))
    assert (found.verdict, found.examples, found.level) == ("fails", examples, events / examples)
    assert stats.binom.sf(events - 1, examples, found.interval[0]) == pytest.approx(0.05 / 3)
    assert stats.binom.cdf(events, examples, found.interval[1]) == pytest.approx(0.05)


def test_a_class_without_examples_leaves_the_bound_undecided():
    model, inputs, labels = problem()
    data = inputs[labels < 2], labels[labels < 2]
    found = one(model, data, None, formulations.class_error_bound(0.5))
    assert (found.verdict, found.examples, found.more_examples) == ("undecided", 0, 5)
    assert math.isnan(found.level) and "class 2" in str(found)


def test_a_loss_is_measured_at_its_highest_and_called_approximate():
    model, inputs, labels = problem(120)
    logits = model(corners(inputs)).transpose(1, 2)  # a convex loss peaks at a corner
    losses = F.cross_entropy(logits, labels[:, None].expand(-1, 32), reduction="none").amax(1)
    limits = {
        own.mean().item(): (own.mean() + 1.645 * own.std() / len(own) ** 0.5).item()
        for own in (losses[labels == k] for k in range(3))
    }
    found = one(model, (inputs, labels), ATTACK, formulations.class_loss_bound(3.0))
    expected = max(limits.items(), key=lambda pair: pair[1])
    assert (found.level, found.interval[1]) == pytest.approx(expected, rel=1e-3)
    assert "approximate" in str(found)


def test_bounds_on_clean_inputs_read_the_audited_model_and_ignore_the_attack():
    (model, inputs, labels), other = problem(), nn.Linear(5, 3)
    bounds = {
        "error": formulations.clean_error_bound(other, 0.9),
        "drift": formulations.drift_bound(other, copy.deepcopy(other), 0.01),
    }
    result = audit(model, (inputs, labels), ATTACK, bounds)
    found, wanted = model(inputs).log_softmax(1), other(inputs).softmax(1)
    divergence = F.kl_div(found, wanted, reduction="batchmean")
    assert result["error"].level == pytest.approx(
        (model(inputs).argmax(1) != labels).double().mean()
    )
    assert result["drift"].level == pytest.approx(divergence.item(), rel=1e-4)
    assert [finding.verdict for finding in result.values()] == ["holds", "fails"]
    assert not result.holds and "on clean inputs" in str(result)


@pytest.mark.parametrize("kind", [formulations.parity_bound, formulations.equal_opportunity_bound])
def test_a_gap_takes_its_groups_from_the_bound_or_from_the_argument(kind):
    model, inputs, labels = problem(classes=2)
    labels[::7] = -100
    groups, predicted = inputs[:, 1] > 1.5, model(inputs).argmax(1).double()
    rows = labels >= 0 if kind is formulations.parity_bound else labels == 1
    gap = max(abs(predicted[rows & (groups == g)].mean() - predicted[rows].mean()) for g in (0, 1))
    own = one(model, (inputs, labels), None, kind(0.6, lambda out: out.inputs[:, 1] > 1.5, 2))
    given = one(model, (inputs, labels), None, kind(0.6, lambda _: 1 / 0, 2), groups=groups.numpy())
    assert own == given and own.verdict == "holds"
    assert own.interval[0] < own.level == pytest.approx(gap) and gap < own.interval[1]


@pytest.mark.parametrize(
    ("groups", "shuffle", "message"),
    [
        (None, False, "do not follow the audited batch"),
        (torch.zeros(39), False, "39 entries"),
        (torch.zeros(41), False, "41 entries for 40"),
        (torch.full((40,), 2), False, "from 0 to 1"),
        (torch.zeros(40), True, "shuffles"),
    ],
)
def test_groups_that_do_not_line_up_are_refused(groups, shuffle, message):
    model, *data = problem(40, classes=2)
    last_training_batch = torch.arange(20) % 2
    bound = formulations.parity_bound(0.1, lambda _: last_training_batch, 2)
    with pytest.raises(ValueError, match=message):
        one(model, DataLoader(TensorDataset(*data), 20, shuffle), None, bound, groups=groups)


@pytest.mark.parametrize(
    ("events", "examples", "verdict", "more"),
    [
        (0, 58, "undecided", 1),
        (0, 59, "holds", None),
        (5, 100, "undecided", None),
        (10, 100, "fails", None),
    ],
)
def test_verdicts_at_their_edges(events, examples, verdict, more):
    found = rate_of(events, examples, 0.05)
    assert (found.verdict, found.more_examples) == (verdict, more)


@pytest.mark.parametrize(("events", "verdict"), [(2, "holds"), (8, "fails")])
def test_the_further_examples_do_settle_it(events, verdict):
    hundreds = math.ceil((100 + rate_of(events, 100, 0.05).more_examples) / 100)
    assert rate_of(events * hundreds, 100 * hundreds, 0.05).verdict == verdict
    assert rate_of(events * (hundreds - 1), 100 * (hundreds - 1), 0.05).verdict == "undecided"


def test_a_tie_or_a_nan_is_a_miss():
    data = torch.tensor([0.0, torch.nan, 1, 1])[:, None], torch.ones(4)
    assert one(nn.Identity(), data, None, formulations.recall_bound(0.5)).level == 0.5


def test_what_cannot_be_audited_is_refused_by_name():
    model, *data = problem(40)
    with pytest.raises(TypeError, match="'own' is no ready-made bound"):
        audit(model, data, None, {"own": lambda outputs: outputs.losses.mean()})
    with pytest.raises(TypeError, match="must name each bound"):
        audit(model, data, None, formulations.recall_bound(0.5))
    with pytest.raises(ValueError, match="such as 0.95"):
        one(model, data, None, formulations.recall_bound(0.5), confidence=95)
    coupled = nn.Sequential(nn.BatchNorm1d(5, track_running_stats=False), model)
    with pytest.raises(ValueError, match="independent examples"):
        one(coupled, data, ATTACK, formulations.recall_bound(0.5))


def test_a_warning_points_at_the_caller():
    data = torch.ones(20, 1), torch.arange(20) % 2
    with pytest.warns(RuntimeWarning, match="collapsed") as caught:
        audit(nn.Identity(), data, None, {"misses": formulations.recall_bound(0.5)})
    assert {warning.filename for warning in caught} == {__file__}
