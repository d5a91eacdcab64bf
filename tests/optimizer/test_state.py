import io

import pytest
import torch
from problems import KNOWN
from rigs import FIXTURES, MIXES, Mix, Rig, assert_same

from minimax_torch import FALOptimizer, prox
from minimax_torch.formulations import class_error_bound, parity_bound, robust_loss


def through_a_file(state):
    buffer = io.BytesIO()
    torch.save(state, buffer)
    return torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)


def restored(saved, **settings):
    rig = Rig(**settings)
    rig.model.load_state_dict(saved["model"])
    rig.optimizer.load_state_dict(saved["optimizer"])
    return rig


@pytest.mark.parametrize("settings", [{}, {"coupled": False}, {"dtype": torch.bfloat16}])
def test_resume_is_exact(settings):
    unbroken = Rig(**settings)
    unbroken.train(43)
    saved = through_a_file(unbroken.snapshot())
    resumed, untouched = restored(saved, **settings), through_a_file(saved)
    unbroken.train(12, 43), resumed.train(12, 43)
    assert_same(resumed.snapshot(), unbroken.snapshot())
    assert_same(saved, untouched)


def test_resume_is_exact_for_random_starts():
    def train(rig):
        rig.optimizer.step(lambda: robust_loss(rig.model, rig.attack, rig.inputs, rig.labels))

    unbroken = Rig(coupled=False)
    train(unbroken)
    resumed = restored(through_a_file(unbroken.snapshot()), coupled=False)
    train(unbroken), train(resumed)
    assert_same(resumed.snapshot(), unbroken.snapshot())


def test_resume_restores_a_tensor_adversary_and_keeps_the_prox():
    (first, closure, x, y), (second, twin, u, v) = (
        KNOWN["coupled"].build(lr=0.05) for _ in range(2)
    )
    for optimizer in (first, second):
        optimizer.param_groups[0]["prox"] = prox.Box(0, 0.4)
    for _ in range(13):
        first.step(closure)
    u.data.copy_(x)
    second.load_state_dict(through_a_file(first.state_dict()))
    for _ in range(13):
        first.step(closure), second.step(twin)
    assert_same([u, v, second.state_dict()], [x, y, first.state_dict()])


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: Rig(coupled=False).optimizer.state_dict(), "constraints.*budget"),
        (lambda: Rig(torch.nn.Linear(8, 8)).optimizer.state_dict(), "parameter shapes"),
        (lambda: Rig(base=torch.optim.SGD).optimizer.state_dict(), "SGD"),
        (lambda: FALOptimizer(Rig().model.parameters()).state_dict(), "adversary"),
        (lambda: torch.optim.Adam(Rig().model.parameters()).state_dict(), "not a FALOptimizer"),
        (lambda: {"fal": {"format": 99}}, "Upgrade"),
    ],
)
def test_a_mismatch_is_named_and_changes_nothing(other, message):
    rig = Rig()
    rig.train(2)
    before = rig.snapshot()
    with pytest.raises(ValueError, match=message):
        rig.optimizer.load_state_dict(other())
    assert_same(rig.snapshot(), before)


def test_format_1_still_loads_whole():
    saved = torch.load(FIXTURES / "state_dict_format_1.pt", weights_only=True)
    rig = restored(saved)
    old, new = saved["optimizer"], rig.optimizer.state_dict()
    assert_same(new["state"], old["state"])
    for key in ("steps", "anchor"):
        assert_same(new["fal"][key], old["fal"][key])
    assert_same(new["fal"]["perturbation"], old["fal"]["perturbation"] | {"other_inputs": []})
    assert_same(rig.optimizer.multipliers, saved["multipliers"])
    assert rig.train(1, 25).isfinite()

    optimizer, _, _, y = KNOWN["coupled"].build()
    optimizer.load_state_dict(saved["with_tensor_adversary"])
    assert torch.equal(y, saved["with_tensor_adversary"]["fal"]["adversary"]["y"][0])


def test_format_4_still_loads_whole():
    saved, mix = torch.load(FIXTURES / "state_dict_format_4.pt", weights_only=True), Mix(MIXES[-1])
    mix.model.load_state_dict(saved["model"])
    mix.optimizer.load_state_dict(saved["optimizer"])
    state = mix.optimizer.state_dict()
    for constraint in state["fal"]["constraints"].values():
        assert constraint.pop("shift") is constraint.pop("audited") is None
    state["fal"]["format"] = 4
    assert_same(state, saved["optimizer"])
    assert_same(mix.optimizer.multipliers, saved["multipliers"])
    assert mix.optimizer.total_steps == 30
    mix.step()


def test_format_5_still_loads_whole():
    saved, rig = torch.load(FIXTURES / "state_dict_format_5.pt", weights_only=True), Rig()
    rig.optimizer.add_constraint(class_error_bound(0.3), name="error")
    rig.model.load_state_dict(saved["model"])
    rig.optimizer.load_state_dict(saved["optimizer"])
    assert_same(rig.optimizer.state_dict(), saved["optimizer"])
    error = saved["optimizer"]["fal"]["constraints"]["error"]
    assert error["shift"].any() and error["audited"].any()
    assert rig.train(1, 8).isfinite()


def test_resume_is_exact_for_a_gap_that_counts_earlier_examples():
    def rig():
        built = Rig(coupled=False, total_steps=20)
        built.optimizer.add_constraint(parity_bound(0.01, lambda out: out.labels % 2, 2))
        return built

    unbroken, resumed = rig(), rig()
    unbroken.train(8)
    saved = through_a_file(unbroken.snapshot())
    resumed.model.load_state_dict(saved["model"])
    resumed.optimizer.load_state_dict(saved["optimizer"])
    unbroken.train(4, 8), resumed.train(4, 8)
    assert_same(resumed.snapshot(), unbroken.snapshot())


@pytest.mark.parametrize("number", [2, 3])
def test_formats_2_and_3_still_load_whole(number):
    saved = torch.load(FIXTURES / f"state_dict_format_{number}.pt", weights_only=True)
    mix = Mix(MIXES[-1])
    mix.model.load_state_dict(saved["model"])
    mix.optimizer.load_state_dict(saved["optimizer"])
    old, new = saved["optimizer"], mix.optimizer.state_dict()
    assert_same([new["state"], new["param_groups"]], [old["state"], old["param_groups"]])
    for key in old["fal"].keys() - {"format", "loss_trend", "constraints", "effort"}:
        assert_same(new["fal"][key], old["fal"][key])
    assert old["fal"]["effort"].items() <= new["fal"]["effort"].items()
    before, after = (state["fal"]["constraints"]["loss"]["dual"] for state in (old, new))
    assert_same(after["multiplier"], before["multiplier"])
    assert_same(mix.optimizer.multipliers, saved["multipliers"])
    mix.step()
    assert mix.optimizer.multipliers["loss"].item() == pytest.approx(
        before["latest"].item(), rel=0.3
    )
