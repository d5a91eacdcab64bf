"""The ready-made candidates."""

import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from minimax_torch import Edits, edits


@given(st.lists(st.text("abé", min_size=1, max_size=7), max_size=4))
def test_typos_are_all_that_their_definition_allows(words):
    wanted = set()
    for number, word in enumerate(words):
        inner, forms = list(word[1:-1]), []
        for i in range(len(inner) if len(word) >= 4 else 0):
            forms += [inner[:i] + inner[i + 1 :], [*inner[:i], inner[i], *inner[i:]]]
            forms.append(inner[:i] + inner[i : i + 2][::-1] + inner[i + 2 :])
        for form in (form for form in forms if form != inner):
            typo = word[0] + "".join(form) + word[-1]
            wanted.add(", ".join([*words[:number], typo, *words[number + 1 :]]))
    assert sorted(edits.typos()(", ".join(words))) == sorted(wanted)


def test_word_swaps_replace_whole_words_and_keep_all_else():
    table = {"good": ["fine", "good"], "isn't": "is not"}
    wanted = [
        "FINE,  isn't goodish good",
        "GOOD,  is not goodish good",
        "GOOD,  isn't goodish fine",
    ]
    for substitutes in (table, table.get):
        assert edits.word_swaps(substitutes)("GOOD,  isn't goodish good") == wanted
    with pytest.warns(UserWarning, match="'so so'"):
        edits.word_swaps({"so so": ["fair"]})


def test_rotations_and_shifts_move_pixels():
    image = torch.rand(2, 5, 5)
    (turned,) = edits.rotations([90])(image)
    torch.testing.assert_close(turned, image.rot90(-1, (1, 2)), atol=1e-5, rtol=0)
    padded = torch.nn.functional.pad(image, (1, 1, 1, 1))
    crops = [padded[:, y : y + 5, x : x + 5] for x in (2, 1, 0) for y in (2, 1, 0) if x * y != 1]
    torch.testing.assert_close(list(edits.rotations(0, 1)(image)), crops, atol=1e-5, rtol=0)


def test_ready_made_attacks_can_be_pickled():
    for candidates in (edits.typos(), edits.word_swaps({"good": ["fine"]})):
        attack = Edits(candidates)
        assert pickle.loads(pickle.dumps(attack))(["good"]) == attack(["good"]) != ["good"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Edits(edits.typos), r"Call edits.typos"),
        (lambda: Edits({"a": ["b"]}), "must be a function"),
        (lambda: Edits(edits.typos(), -1), "budget"),
        (lambda: Edits(edits.typos())("one text"), "list of strings"),
        (lambda: Edits(edits.typos())(["text", None]), "list of strings"),
        (lambda: Edits(edits.typos())(torch.ones(2, 3)), "let the model tokenize"),
        (lambda: Edits(str.upper)(["text"]), "must return a list"),
        (lambda: Edits(lambda row: [row[1:]])(torch.ones(2, 3)), r"shape \(3,\), but one"),
        (lambda: Edits(edits.rotations(5))(torch.ones(2, 3)), "needs images"),
        (lambda: edits.rotations(5, 0.5), "pixels"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
