import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from minimax_torch._app.config import loading, yaml_file
from minimax_torch._app.config.schema import Config
from minimax_torch._app.errors import UsageError

TEXT = "# café\nepochs: 010\nattack:\n  norm: LINF\n  eps: 8/255\noptimizer: {lr: 1e-3}\nout: no\n"


def build(raw):
    return loading.build(yaml_file.parse(raw))


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_files_as_people_save_them(encoding, newline):
    found = build(TEXT.replace("\n", newline).encode(encoding))
    assert (found.epochs, found.attack.norm, found.attack.eps) == (10, "linf", 8 / 255)
    assert (found.optimizer.lr, found.out) == (1e-3, "no")


def test_shipped_configs_are_valid_and_survive_saving():
    assert {"fashion_mnist", "cifar10"} <= set(loading.shipped())
    for path in loading.shipped().values():
        found = loading.build(yaml_file.read(path))
        assert build(loading.to_yaml(found).encode()) == found
    assert loading.build(yaml_file.read(loading.locate("digits"))) == Config() == build(b"")


def test_aliases_and_merges_work():
    found = build(b"attack: &a {norm: l2, eps: 0.5}\nevaluation: {eps: 1, <<: *a}")
    assert (found.evaluation.norm, found.evaluation.eps) == ("l2", 1)


BOMB = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]\n" for n in range(1, 12)
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("epoch: 3", "'epoch'. Did you mean epochs"),
        ("lr: 3", "Did you mean optimizer.lr"),
        ("epochs: 2.5", "epochs must be a whole number"),
        ("epochs: 0", "epochs must be at least 1"),
        ("epochs:", "epochs must be"),
        ("resume: maybe", "resume must be true or false"),
        ("attack: {eps: 1/0}", "attack.eps must be a number"),
        ("attack: {eps: .nan}", "attack.eps must be a number"),
        ("attack: {eps: 8}", "8/255"),
        ("attack: {norm: l0}", "attack.norm must be one of"),
        ("out: ${oc.env:HOME}", "out must be"),
        ("seed: 1\nseed: 2", "seed is set twice"),
        ("attack:\n\teps: 1", "line 2.*tabs"),
        ("- a", "mapping"),
        ("seed: !!python/object/apply:os.getpid []", "is a list"),
        ("format: 2", "Upgrade"),
        ("a: &a {b: *a}", "contains itself"),
        pytest.param(BOMB, "aliases expanded", id="bomb"),
        pytest.param("[" * 50_000, "nested", id="deep"),
        pytest.param("#" * 70_000, "64 KiB", id="large"),
    ],
)
def test_refusals_name_the_cause_in_one_line(text, message):
    with pytest.raises(UsageError, match=message) as caught:
        build(text.encode())
    assert "\n" not in str(caught.value)


@given(st.one_of(st.binary(), st.text("ab:-&*![]{}?<, \n#\"'.0").map(str.encode)))
def test_any_bytes_give_a_config_or_a_usage_error(raw):
    with contextlib.suppress(UsageError):
        assert isinstance(build(raw), Config)


@given(st.sampled_from(list(loading.flat(Config()))), st.one_of(st.text(), st.floats().map(str)))
def test_any_accepted_override_survives_saving(key, value):
    try:
        found = loading.build(loading.overrides([f"{key}={value}"]))
    except UsageError:
        return
    assert build(loading.to_yaml(found).encode()) == found


@pytest.mark.parametrize(
    ("words", "base", "smoothing"),
    [
        ([], "muon", 0.2),
        (["loss.label_smoothing=0"], "muon", 0),
        (["optimizer.lr=1e-3"], "adam", 0.2),
        (["model.weights=DEFAULT"], "adam", 0),
        (["constraints.clean_error=0.1"], "adam", 0),
        (["loss.name=trades"], "adam", 0),
        (["attack.eps=0"], "adam", 0),
    ],
)
def test_the_recipe_is_for_robust_training_from_scratch(words, base, smoothing):
    config = loading.build(loading.with_recipe(loading.overrides(words)))
    assert (config.optimizer.base, config.loss.label_smoothing) == (base, smoothing)
