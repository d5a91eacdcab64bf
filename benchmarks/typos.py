"""MiniLM on the SST-2 sentences of up to 16 tokens, under one typo and under two.

$SST2 has train.tsv and test.tsv, with a sentence, a tab and 0 or 1 on each line.

plain:      no attack.
embedding:  an L2 attack on the word embeddings.
random:     one random typo in each sentence, after a clean quarter.
ours:       `Edits` with its defaults: the worst of four typos, after a clean quarter.

Within a seed, all methods share the initial weights, the batches, the base optimizer, its schedule
and the precision. Under one typo, a plain loop also tries every typo of every rightly classified
sentence, in one call for each sentence.
"""

from __future__ import annotations

import argparse
import functools
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import common
import numpy as np
import torch
import transformers
from torch import Tensor, nn
from trainers import PRECISION, autocast

from minimax_torch import Edits, FALOptimizer, Perturbation, edits, evaluate
from minimax_torch.formulations import robust_loss

MODEL, MAX_TOKENS = "sentence-transformers/all-MiniLM-L6-v2", 16
METHODS = ("plain", "embedding", "random", "ours")
STEPS, BATCH_SIZE, LR, EVALUATED = 120, 32, 2e-4, 300
EMBEDDING_EPS = 0.1
ADAMW = functools.partial(torch.optim.AdamW, fused=True)
Batch = tuple[list[str], Tensor]


class Classifier(nn.Module):
    """Takes a list of strings."""

    def __init__(self) -> None:
        super().__init__()
        self.network = transformers.AutoModelForSequenceClassification.from_pretrained(MODEL)

    def forward(self, texts: list[str]) -> Tensor:
        return self.network(**tokens(texts)).logits


@functools.cache
def tokenizer() -> Any:
    return transformers.AutoTokenizer.from_pretrained(MODEL)


def tokens(texts: list[str]) -> Any:
    return tokenizer()(texts, padding=True, return_tensors="pt")


def sentences(split: str) -> list[tuple[str, int]]:
    """Return the split's short sentences with their labels, in a fixed random order."""
    lines = Path(os.environ["SST2"], f"{split}.tsv").read_text(encoding="utf-8").splitlines()
    pairs = (lines[n].rsplit("\t", 1) for n in np.random.RandomState(0).permutation(len(lines)))
    return [(text, int(y)) for text, y in pairs if len(tokenizer().encode(text)) <= MAX_TOKENS]


def batch_of(rows: list[tuple[str, int]]) -> Batch:
    return [text for text, _ in rows], torch.tensor([label for _, label in rows])


def training_batches(rows: list[tuple[str, int]], steps: int) -> list[Batch]:
    """Batch each epoch's sentences of like length together, which saves the padding's time."""
    batches: list[Batch] = []
    while len(batches) < steps:
        drawn = [rows[n] for n in torch.randperm(len(rows))[: len(rows) // BATCH_SIZE * BATCH_SIZE]]
        drawn.sort(key=lambda row: len(tokenizer().encode(row[0])))
        starts = BATCH_SIZE * torch.randperm(len(drawn) // BATCH_SIZE)
        batches += [batch_of(drawn[start : start + BATCH_SIZE]) for start in starts]
    return batches[:steps]


def train(model: Classifier, method: str, batches: list[Batch]) -> None:
    attack: Any = Edits(edits.typos(), budget=0 if method == "plain" else 1)
    if method == "embedding":
        attack = Perturbation("l2", EMBEDDING_EPS)
    optimizer = FALOptimizer(
        model.train().parameters(),
        attack,
        lr=LR,
        base=ADAMW,
        inner_steps=1 if method == "random" else None,
        total_steps=len(batches),
    )
    schedule = transformers.get_linear_schedule_with_warmup(optimizer, 0, len(batches))

    def loss(texts: list[str], labels: Tensor) -> Any:
        if method != "embedding":
            return robust_loss(model, attack, texts, labels)
        real = tokens(texts)["attention_mask"][..., None]
        with attack.at(model.network.get_input_embeddings(), mask=real):
            return robust_loss(model, None, texts, labels)  # type: ignore[arg-type]

    for batch in batches:
        with autocast():
            optimizer.step(functools.partial(loss, *batch))
        schedule.step()


@torch.no_grad()
def exhaustive(model: nn.Module, texts: list[str], labels: Tensor) -> tuple[Tensor, float]:
    """Say which sentences survive every single typo, and return the mean number of calls."""
    robust, typos, calls = model.eval()(texts).argmax(1) == labels, edits.typos(), len(texts)
    for row in robust.nonzero()[:, 0].tolist():
        if candidates := typos(texts[row]):
            robust[row] = (model(candidates).argmax(1) == labels[row]).all()
            calls += len(candidates)
    return robust, calls / len(texts)


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = time.process_time()
    return function(*arguments), time.process_time() - start


def measure(method: str, seed: int, options: argparse.Namespace) -> dict[str, Any]:
    rows = sentences("train")
    # Held-out runs, on which any choice is made, leave the test sentences alone.
    judged = rows[: options.evaluated] if options.held_out else sentences("test")
    judged = batch_of(judged[: options.evaluated])
    torch.manual_seed(seed)
    model = Classifier()
    batches = training_batches(
        rows[options.evaluated :] if options.held_out else rows, options.steps
    )
    row = {"method": method, "seed": seed, "steps": options.steps, "precision": PRECISION}
    row |= {"examples": len(judged[0]), "seconds": timed(train, model, method, batches)[1]}
    with autocast():
        for budget in (1, 2):
            result, seconds = timed(evaluate, model, judged, Edits(edits.typos(), budget))
            row |= {"clean": common.percent(result.clean), f"seconds_{budget}": seconds}
            row[f"robust_{budget}"] = common.percent(result.robust)
            row[f"calls_{budget}"] = result.calls
        if method in options.exhaustive:
            (robust, calls), seconds = timed(exhaustive, model, *judged)
            row |= {"robust_all": common.percent(robust), "calls_all": calls}
            row["seconds_all"] = seconds
    return row


def summarize() -> None:
    methods = common.grouped(common.recorded("typos", ("method", "seed")), "method")
    training = {"clean": "Clean, %", "robust_1": "One typo, %", "robust_2": "Two typos, %"}
    common.print_row("Training", *training.values(), "Seconds")
    common.print_row(*["---"] * 5)
    for (method,), runs in methods.items():
        cells = (common.by_seed(runs, key) for key in training)
        common.print_row(method, *cells, common.by_seed(runs, "seconds", 0))
    print()
    common.print_row("Training", "Search", "Robust, %", "Calls", "Seconds")
    common.print_row(*["---"] * 5)
    searches = {"1": "ours, one typo", "all": "every single typo", "2": "ours, two typos"}
    for (method,), runs in methods.items():
        for key, search in searches.items():
            cells = [
                common.by_seed(runs, f"{name}_{key}") for name in ("robust", "calls", "seconds")
            ]
            if cells[0]:
                common.print_row(method, search, *cells)


def main() -> None:
    options = common.arguments(
        __doc__,
        methods={"nargs": "+", "choices": METHODS, "default": METHODS},
        seeds={"nargs": "+", "type": int, "default": [0]},
        steps={"type": int, "default": STEPS},
        evaluated={"type": int, "default": EVALUATED, "help": "the number of sentences"},
        exhaustive={
            "nargs": "*",
            "default": ["plain", "ours"],
            "help": "methods that get the loop",
        },
        summarize={"action": "store_true", "help": "only print the recorded rows' tables"},
        **{"held-out": {"action": "store_true", "help": "judge on training data; record nothing"}},
    )
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    if not options.summarize:
        for seed in options.seeds:
            for method in options.methods:
                row = measure(method, seed, options)
                print(row, flush=True) if options.held_out else common.record("typos", row)
    if not options.held_out:
        summarize()


if __name__ == "__main__":
    main()
