"""``attack.columns`` as people write it, and as a run saves it."""

import math

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from minimax_torch._app.config import loading, yaml_file
from minimax_torch._app.errors import UsageError

WANTED = {"hours": 5, "debt (net.)": [-1000, 0], "Job Title": "any"}


def config(text="", *arguments):
    return loading.build(yaml_file.parse(text.encode()) | loading.overrides(arguments))


@pytest.mark.parametrize(
    "given_as",
    [
        ["attack:\n columns:\n  hours: 5\n  debt (net.):\n  - -1e3\n  - 0\n  Job Title: Any"],
        ["attack.columns: {hours: 5, debt (net.): [-1000, 0], Job Title: any}"],
        ["", "attack.columns={hours: 5, debt (net.): [-1000, 0], Job Title: any}"],
        ["", "attack.columns={hours:5,debt (net.):[-1000,0],Job Title:any}"],
        ["attack: {columns: {age: 1}}", f"attack.columns={WANTED}"],
        [
            "attack: {columns: {hours: 1, Job Title: any}}",
            "attack.columns.hours=10/2",
            "attack.columns.debt (net.)=[-1000,0]",
        ],
    ],
)
def test_every_spelling_gives_the_same_columns(given_as):
    assert config(*given_as).attack.columns == WANTED


def test_evaluation_changes_single_columns_of_the_attack():
    found = config("attack.columns: {a: 1, b: 2}", "evaluation.columns.b=[0, .inf]")
    assert found.evaluation.columns == {"a": 1, "b": [0, math.inf]}
    assert found.attack.columns == {"a": 1, "b": 2}


AMOUNTS = st.floats(0, allow_nan=False) | st.integers(0, 10**9)
CHANGES = AMOUNTS | st.just("any") | st.builds(lambda a, b: [-a, b], AMOUNTS, AMOUNTS)
NAMES = st.text(st.characters(categories=["L", "N", "P", "S", "Zs"]), min_size=1, max_size=8)


@settings(max_examples=25, deadline=None)
@given(st.dictionaries(NAMES | st.sampled_from(["no", "7", "null", "${a}"]), CHANGES, max_size=4))
def test_any_columns_survive_saving(columns):
    first = config(yaml.safe_dump({"attack": {"columns": columns}}))
    saved = loading.to_yaml(first)
    assert config(saved).attack.columns == yaml.safe_load(saved)["attack"]["columns"] == columns


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("attack.columns=hours", "must be a mapping"),
        ("attack.columns={hours: 5", "not valid YAML"),
        ("attack.columns={hours}", "hours has no value"),
        ("attack.columns={a: 1, a: 2}", "a is named twice"),
        ("attack.columns.hours=-5", r"write \[-5, 0\]"),
        ("attack.columns.hours=[5, -5]", "with 0 between"),
        ("attack.columns.hours=[20, 60]", "with 0 between"),
        ("attack.columns.hours=[1, 2, 3]", "Give the largest change"),
        ("attack.columns.hours=nan", "Give the largest change"),
        ("attack.columns.hours={a: 1}", "Give the largest change"),
    ],
)
def test_a_bad_value_is_named(argument, message):
    with pytest.raises(UsageError, match=message):
        config("", argument)
