"""Attacks a text classifier with word swaps that a masked language model proposes.

As in BERT-Attack (Li et al., 2020), the language model reads the whole text, unmasked, and its
likeliest other words at each place are the substitutes. They fit the sentence, but some change its
meaning, so read the printed ones before you trust the figure. The same `Edits` can be trained
against, as in train_against_typos.py. Needs the `huggingface` extra.
"""

import argparse
import functools
from pathlib import Path

import torch
from torch import Tensor
from transformers import AutoModelForMaskedLM, AutoModelForSequenceClassification, AutoTokenizer

from minimax_torch import Edits, edits, evaluate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--model", default="distilbert/distilbert-base-uncased-finetuned-sst-2-english")
parser.add_argument("--language-model", default="distilbert/distilbert-base-uncased")
parser.add_argument("--data", type=Path, help="lines of a text, a tab and the class's number")
parser.add_argument("--substitutes", type=int, default=4, help="at most, for each word")
parser.add_argument("--swaps", type=int, default=1)
args = parser.parse_args()
device = "cuda" if torch.cuda.is_available() else "cpu"

rows = [
    ["a clever story with a moving end", "1"],
    ["the film is slow but never dull", "1"],
    ["it works better than it should", "1"],
    ["the jokes are old and the plot is thin", "0"],
    ["a long film about very little", "0"],
    ["the actors try hard to save it", "0"],
]
if args.data:
    lines = args.data.read_text(encoding="utf-8-sig").splitlines()
    rows = [line.rsplit("\t", 1) for line in lines if line.strip()]
texts, labels = [text for text, _ in rows], [int(label) for _, label in rows]

words = AutoTokenizer.from_pretrained(args.language_model)
language_model = AutoModelForMaskedLM.from_pretrained(args.language_model).to(device).eval()


@functools.lru_cache(maxsize=10_000)
@torch.no_grad()
def candidates(text: str) -> list[str]:
    """Return the text with one word swapped, for each word that is a single token."""
    tokens = words(text, truncation=True, return_tensors="pt").to(device)
    likeliest = language_model(**tokens).logits[0].topk(args.substitutes + 1).indices
    substitutes = {}
    for token, others in zip(tokens["input_ids"][0], likeliest, strict=True):
        word, *proposed = (words.decode([each]).strip() for each in (token, *others))
        if word.isalpha():
            whole_words = [other for other in proposed if other.isalpha() and other != word]
            substitutes[word] = whole_words[: args.substitutes]
    return edits.word_swaps(substitutes)(text)


class Classifier(torch.nn.Module):
    """Takes a list of strings."""

    def __init__(self) -> None:
        super().__init__()
        self.tokenizer = AutoTokenizer.from_pretrained(args.model)
        self.network = AutoModelForSequenceClassification.from_pretrained(args.model)

    def forward(self, texts: list[str]) -> Tensor:
        tokens = self.tokenizer(texts, padding=True, truncation=True, return_tensors="pt")
        return self.network(**tokens.to(device)).logits


model = Classifier().to(device)
result = evaluate(model, (texts, labels), Edits(candidates, args.swaps), keep=True)
print(f"clean {result.clean_accuracy:.1%}, with swaps {result.robust_accuracy:.1%}")
for row in (result.clean & ~result.robust).nonzero()[:10, 0]:
    print(f"  {texts[row]}\n    -> {result.adversarial[row]}")
