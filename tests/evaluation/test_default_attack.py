"""The default attack and the curve, against the closed forms of linear models."""

import math

import pytest
import torch
from scipy import stats
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from minimax_torch import Perturbation, RobustnessCurve, evaluate, robustness_curve

ORDERS = {"linf": math.inf, "l2": 2, "l1": 1}
DUALS = {"linf": 1, "l2": 2, "l1": math.inf}
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


class Apply(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, inputs):
        return self.function(inputs)


def linear(classes=6, count=60):
    """Return a model of three tokens with four features each, inputs, and its own predictions."""
    model = nn.Sequential(nn.Flatten(), nn.Linear(12, classes, bias=False)).requires_grad_(False)
    inputs = torch.randn(count, 3, 4)
    return model, inputs, model(inputs).argmax(1)


def exact_radii(model, inputs, labels, reach):
    """`reach(w)` is how far a ball of radius 1 raises the product with w, per example and class."""
    logits, weight = model(inputs), model[1].weight
    margins = logits.gather(1, labels[:, None]) - logits
    differences = (weight - weight[labels][:, None]).unflatten(2, (3, 4))
    return (margins / reach(differences)).nan_to_num(math.inf).amin(1)


def plain_radii(model, inputs, labels, norm="linf"):
    return exact_radii(model, inputs, labels, lambda w: w.flatten(2).norm(DUALS[norm], 2))


def between(radii):
    """Return a radius that breaks half of the examples, and is close to none's own."""
    return float(radii.sort().values[len(radii) // 2 :][:2].mean())


@pytest.mark.parametrize("norm", ORDERS)
@pytest.mark.parametrize("kind", ["plain", "normalized", "per_token", "relative", "both"])
def test_the_figure_and_the_curve_are_exact_under_each_threat_model(norm, kind):
    model, inputs, labels = linear(count=24)
    std = torch.tensor([0.5, 1.0, 2.0]) if kind == "normalized" else torch.ones(3)
    per_token, relative = kind in ("per_token", "both"), kind in ("relative", "both")
    balls = (lambda t: t) if per_token else (lambda t: t.flatten(-2)[..., None, :])
    sizes = balls(inputs).norm(ORDERS[norm], -1) ** relative

    def reach(w):
        return (balls(w / std[:, None]).norm(DUALS[norm], -1) * sizes[:, None]).sum(2)

    radii = exact_radii(model, inputs, labels, reach)
    eps = between(radii)
    scaling = {"mean": [0.0] * 3, "std": std.tolist()} if kind == "normalized" else {}
    attack = Perturbation(norm, eps, per_token=per_token, relative=relative, **scaling)
    result = evaluate(model, (inputs, labels), attack, keep=True)
    assert torch.equal(result.robust, radii > eps)
    assert torch.equal(model(result.adversarial).argmax(1) == labels, result.robust)
    moved = balls((result.adversarial - inputs) * std[:, None]).norm(ORDERS[norm], -1)
    assert (moved <= eps * sizes * 1.0001).all()
    curve = robustness_curve(model, (inputs, labels), attack)
    assert torch.equal(curve.radii.isinf(), result.robust)
    ratios = (curve.radii / radii)[~result.robust]
    assert 0.999 <= ratios.min() <= ratios.max() <= 1.025


def test_the_curve_starts_at_the_clean_accuracy_and_is_drawn():
    model, inputs, labels = linear(count=20)
    labels[:5] = (labels[:5] + 1) % 6
    curve = robustness_curve(model, (inputs, labels), Perturbation("linf", 100.0))
    assert (curve.radii[:5] == 0).all()
    assert (curve.accuracy(0), curve.accuracy(100)) == (0.75, 0)
    torch.testing.assert_close(
        curve.radii[5:], plain_radii(model, inputs, labels)[5:], rtol=0.025, atol=0
    )
    heights = curve.plot("curve.png").axes[0].lines[0].get_ydata()
    assert (heights[0], heights[-1], len(heights)) == (75, 0, 17)
    with pytest.raises(ValueError, match="larger eps"):
        curve.accuracy(101)


@pytest.mark.parametrize(("norm", "eps"), [("linf", 0.1), ("l2", 0.3)])
def test_batches_and_the_logits_scale_change_nothing_and_calls_are_counted(norm, eps):
    model = nn.Sequential(nn.Linear(8, 32), nn.ReLU(), nn.Linear(32, 5)).double()
    inputs, attack, seen = torch.randn(24, 8).double(), Perturbation(norm, eps), []
    data = inputs, model(inputs).argmax(1)
    with model.register_forward_pre_hook(lambda _, given: seen.append(len(given[0]))):
        whole = evaluate(model, data, attack, keep=True)
    assert 0 < whole.robust_accuracy < 1
    assert whole.calls == sum(seen) / 24
    scaled = nn.Sequential(model, Apply(lambda logits: 1024 * logits))
    other = evaluate(scaled, DataLoader(TensorDataset(*data), 9), attack, keep=True)
    # The first batch, which is checked twice for randomness, is smaller. Two more try a row alone.
    assert other.calls == pytest.approx(whole.calls + (2 - 2 * 15) / 24)
    torch.testing.assert_close(other.adversarial, whole.adversarial)
    assert evaluate(model, data, attack, quick=True).calls <= 15


def test_the_interval_is_wilsons():
    model, inputs, labels = linear()
    for eps in (0, 0.1, 100):
        result = evaluate(model, (inputs, labels), Perturbation("linf", eps))
        known = stats.binomtest(int(result.robust.sum()), 60).proportion_ci(method="wilson")
        assert result.interval == pytest.approx(tuple(known), abs=1e-6)


@pytest.mark.parametrize("settings", [{}, {"steps": 20}])
def test_a_target_must_be_reached(settings):
    # A class wins once its feature is the largest, and each feature moves by eps.
    inputs, target = torch.randn(80, 4), torch.randint(4, (80,))
    data, attack = (inputs, inputs.argmax(1)), Perturbation("linf", 0.4)
    for given, each in ((target, target), (2, torch.full((80,), 2))):
        result = evaluate(nn.Identity(), data, attack, target=given, keep=True, **settings)
        behind = inputs.amax(1) - inputs.gather(1, each[:, None])[:, 0]
        assert torch.equal(result.robust, behind > 0.8)
        assert torch.equal(result.adversarial.argmax(1) != each, result.robust)
        assert result.clean_accuracy == 1


def test_a_target_that_does_not_fit_the_data_is_refused():
    model, inputs, labels = linear()
    shuffled = DataLoader(TensorDataset(inputs, labels), 60, shuffle=True)
    for data, target, message in (
        ((inputs, labels), 6, "from 0 to 5"),
        ((inputs, labels), labels[:9], "one for each example"),
        ((inputs[:9], labels[:9]), labels, "60 classes for 9 examples"),
        (shuffled, labels, "shuffles"),
    ):
        with pytest.raises(ValueError, match=message):
            evaluate(model, data, Perturbation("linf", 0), target=target)


@pytest.mark.parametrize("leak", [0, 1e-4])
def test_masked_gradients_are_reported_and_overcome(leak):
    model, inputs, _ = linear(classes=2, count=20)
    inputs = (inputs * 20).round() / 20
    labels = model(inputs).argmax(1)
    rounding = Apply(lambda x: (x * 20).round() / 20 + leak * (1000 * x).sin())
    with pytest.warns(RuntimeWarning, match="gradient masking") as caught:
        result = evaluate(
            nn.Sequential(rounding, model), (inputs, labels), Perturbation("linf", 0.2)
        )
    assert result.warnings == tuple(str(warning.message) for warning in caught)
    assert torch.equal(result.robust, plain_radii(model, inputs, labels) > 0.2)


def test_gradients_that_are_right_nearby_but_lead_away_from_the_worst_point():
    def logits(x):  # the margin falls gently towards +eps, and off a cliff at -eps
        x = x.flatten(1)
        margin = 1 - x.mean(1) + 13 * (x * (x < -0.099)).mean(1).detach()
        return torch.stack((margin, 0 * margin), 1) + 2

    data = torch.zeros(10, 1, 16, 16), torch.zeros(10, dtype=torch.long)
    with pytest.warns(RuntimeWarning, match="gradient masking"):
        assert evaluate(Apply(logits), data, Perturbation("linf", 0.1)).robust_accuracy == 0


@pytest.mark.parametrize("eps", [0, 1e-7, 0.05, 1e4])
@pytest.mark.parametrize("kind", ["dead", "saturated", "half"])
def test_honest_models_draw_no_warning(kind, eps):
    model, inputs = nn.Sequential(nn.Linear(6, 8), nn.ReLU(), nn.Linear(8, 3)), torch.randn(30, 6)
    model.requires_grad_(False)[2].bias /= 100
    if kind == "dead":  # for a half of the examples, every unit is off in the whole ball
        model[0].weight[:, 0], inputs[::2, 0] = 1, -50
    model[2].weight *= 1e4 if kind == "saturated" else 1
    if kind == "half":
        model, inputs = model.bfloat16(), inputs.bfloat16()
    result = evaluate(model, (inputs, model(inputs).argmax(1)), Perturbation("linf", eps))
    assert result.warnings == ()
    assert eps > 1e-7 or result.robust_accuracy == 1


def test_a_random_model_is_judged_by_its_mean():
    model, inputs, labels = linear(classes=2, count=100)
    noisy = nn.Sequential(Apply(lambda x: x + 0.3 * torch.randn_like(x)), model)
    radii, state = plain_radii(model, inputs, labels), torch.get_rng_state()
    result = evaluate(noisy, (inputs, labels), Perturbation("linf", 0.2), samples=8)
    clear = (radii - 0.2).abs() > 0.1  # three standard deviations of the mean
    assert torch.equal(result.robust[clear], radii[clear] > 0.2)
    with pytest.warns(RuntimeWarning, match="random"):
        result = evaluate(noisy, (inputs, labels), Perturbation("linf", 1e-6), quick=True)
    assert torch.equal(result.robust, result.clean)
    assert torch.equal(torch.get_rng_state(), state)


def test_a_hidden_layer_is_attacked_without_a_backward_pass_below_it():
    class Pair(nn.Embedding):
        def forward(self, ids):
            with torch.no_grad():
                return super().forward(ids), "cache"

    head, _, _ = linear()
    model = nn.Sequential(Pair(50, 4), Apply(lambda pair: pair[0]), head)
    ids = torch.randint(50, (40, 3))
    hidden, labels = model[0](ids)[0], model(ids).argmax(1)
    radii = plain_radii(head, hidden, labels, "l2")
    attack = Perturbation("l2", between(radii))
    result = evaluate(model, (ids, labels), attack, at=model[0], keep=True)
    assert torch.equal(result.robust, radii > attack.eps)
    assert torch.equal(head(result.adversarial).argmax(1) == labels, result.robust)
    with pytest.raises(ValueError, match="never called the ReLU"):
        evaluate(model, (ids, labels), attack, at=nn.ReLU())


def test_constraints_and_masks_hold_and_cost_no_strength():
    model, inputs, labels = linear(classes=2, count=20)
    mask = torch.tensor([True, True, False])[:, None]

    def reach(w):  # each token that may move keeps its sum
        return ((w - w.mean(3, keepdim=True)) * mask).flatten(2).norm(2, 2)

    radii = exact_radii(model, inputs, labels, reach)
    attack = Perturbation("l2", between(radii))
    result = evaluate(
        model, (inputs, labels), attack, mask=mask, equality=lambda x, z: (z - x).sum(2), keep=True
    )
    assert torch.equal(result.robust, radii > attack.eps)
    assert (result.adversarial - inputs).sum(2).abs().max() < 1e-5
    assert torch.equal(result.adversarial[:, 2], inputs[:, 2])


def test_ignored_labels_and_excluded_classes_change_nothing():
    model, inputs, labels = linear()
    radii = plain_radii(model, inputs, labels)
    excluding = nn.Sequential(model, nn.ConstantPad1d((0, 1), -math.inf))
    labels[:20] = -100
    data = DataLoader(TensorDataset(inputs, labels), 16)
    result = evaluate(excluding, data, Perturbation("linf", 0.1))
    assert torch.equal(result.robust, radii[20:] > 0.1)
    assert result.clean_accuracy == 1


def test_other_tasks_reach_their_closed_forms():
    inputs, attack = torch.randn(20, 9), Perturbation("linf", 0.3)
    result = evaluate(nn.Identity(), (inputs, (inputs > 0).float()), attack)
    torch.testing.assert_close(result.robust, (inputs.abs() > 0.3).float().mean(1))
    model = nn.Linear(9, 1).requires_grad_(False)
    errors = torch.randn(20, 1) * (torch.arange(20)[:, None] % 2)  # no gradient where it is zero
    data = inputs, model(inputs) + errors
    result = evaluate(model, data, attack, loss=nn.L1Loss(reduction="none"))
    torch.testing.assert_close(-result.robust, errors[:, 0].abs() + 0.3 * model.weight.abs().sum())


@pytest.mark.parametrize("sign", [-1, 1])
def test_a_weakness_at_a_uniform_shift_is_found_though_the_gradient_points_away(sign):
    def logits(inputs):
        shift = sign * inputs.mean(1)
        lead = -1 - shift + 500 * (shift - 0.095).relu()  # over zero from a shift of 0.0972
        return torch.stack((torch.zeros_like(lead), lead), 1)

    data = torch.zeros(4, 500), torch.zeros(4, dtype=torch.long)
    assert evaluate(Apply(logits), data, Perturbation("linf", 0.096)).robust_accuracy == 1
    with pytest.warns(RuntimeWarning, match="gradient masking"):
        assert evaluate(Apply(logits), data, Perturbation("linf", 0.1)).robust_accuracy == 0


def test_a_curve_of_many_examples_is_drawn_in_few_true_steps():
    curve = RobustnessCurve(torch.linspace(0, 0.2, 20_000), 0.1, "linf")
    radii, heights = curve.plot().axes[0].lines[0].get_data()
    assert len(radii) < 600
    assert heights == pytest.approx(100 - 500 * radii, abs=0.02)
    assert (heights[:-1] - heights[1:]).max() < 0.2
