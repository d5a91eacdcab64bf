"""The recipes for typos and word swaps, on tiny local models."""

from pathlib import Path

import pytest
import torch
from tiny_models import WORDS, save_text_model

from minimax_torch import edits

pytestmark = pytest.mark.filterwarnings("ignore:The model has collapsed")


def test_training_against_typos_learns_them(run):
    # Each typo is a token of its own, which plain training never meets.
    verdicts = ["dull", "good", "weak", "fine"]
    typos = [typo for word in verdicts for typo in edits.typos()(word)]
    save_text_model("tiny", words=["a", "the", *verdicts, *typos], initializer_range=0.1)
    lines = [f"{('a', 'the', '')[n % 3]} {verdicts[n % 4]}\t{n % 2}" for n in range(100)]
    Path("texts.tsv").write_text("\n".join(lines))
    found = run("train_against_typos", "--model tiny --data texts.tsv --lr 2e-2 --steps 40")
    plain, ours = found["results"].values()
    assert plain.clean_accuracy == ours.robust_accuracy == 1 > plain.robust_accuracy + 0.3


def test_swaps_are_the_language_models_likeliest_words(run):
    save_text_model("classifier")
    language_model = save_text_model("masked", auto="AutoModelForMaskedLM")
    Path("texts.tsv").write_text("\n".join(f"the {word} film\t{len(word) % 2}" for word in WORDS))
    options = "--model classifier --language-model masked --data texts.tsv --substitutes 1"
    found = run("masked_word_swaps", options)
    ranked = language_model(torch.tensor([[0, 4 + WORDS.index("good"), 2]])).logits[0, 1].topk(2)
    wanted = [WORDS[token - 4] for token in ranked.indices if token >= 4]
    assert found["candidates"]("good") == [word for word in wanted if word != "good"][:1] != []
    model, result = found["model"], found["result"]
    for text, label, robust in zip(found["texts"], found["labels"], result.robust, strict=True):
        assert robust == (model([text, *found["candidates"](text)]).argmax(1) == label).all()
    assert result.robust_accuracy < result.clean_accuracy
