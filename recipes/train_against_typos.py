"""Fine-tunes a pretrained text encoder against typos, and without them.

By default it trains MiniLM on made-up reviews, in minutes on a CPU. Needs the `huggingface` extra.
"""

import argparse
import itertools
from pathlib import Path

import torch
from torch import Tensor
from transformers import AutoModelForSequenceClassification, AutoTokenizer

from minimax_torch import Edits, FALOptimizer, edits, evaluate, formulations

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2", help="or a folder")
parser.add_argument("--data", type=Path, help="a file whose lines are a text, a tab and a class")
parser.add_argument("--typos", type=int, default=1)
parser.add_argument("--steps", type=int, default=80)
parser.add_argument("--batch-size", type=int, default=16)
parser.add_argument("--lr", type=float, default=2e-4)
parser.add_argument("--max-tokens", type=int, default=64)
parser.add_argument("--test-size", type=int, default=60)
args = parser.parse_args()
device = "cuda" if torch.cuda.is_available() else "cpu"
torch.manual_seed(0)

if args.data:
    lines = args.data.read_text(encoding="utf-8-sig").splitlines()
    rows = [line.rsplit("\t", 1) for line in lines if line.strip()]
else:
    subjects = ["the film", "the acting", "the story", "the ending", "the music", "the script"]
    praise = ["good", "great", "moving", "clever", "fresh", "funny", "superb", "charming"]
    blame = ["poor", "dull", "weak", "awful", "stale", "clumsy", "tedious", "shallow"]
    verbs = ["was", "felt", "seemed", "was very", "was rather"]
    rows = [
        [f"{subject} {verb} {word}", "positive" if word in praise else "negative"]
        for subject, verb, word in itertools.product(subjects, verbs, praise + blame)
    ]
classes = sorted({name for _, name in rows})
labels = torch.tensor([classes.index(name) for _, name in rows])
order, test_size = torch.randperm(len(rows)), min(args.test_size, len(rows) // 5)
test, train = order[:test_size], order[test_size:]


class Classifier(torch.nn.Module):
    """Takes a list of strings, so that the attacker can edit them before they become tokens."""

    def __init__(self) -> None:
        super().__init__()
        self.tokenizer = AutoTokenizer.from_pretrained(args.model)
        self.network = AutoModelForSequenceClassification.from_pretrained(
            args.model, num_labels=len(classes), ignore_mismatched_sizes=True
        )

    def forward(self, texts: list[str]) -> Tensor:
        tokens = self.tokenizer(
            texts, padding=True, truncation=True, max_length=args.max_tokens, return_tensors="pt"
        )
        return self.network(**tokens.to(device)).logits


def batch_of(index: Tensor) -> tuple[list[str], Tensor]:
    return [rows[number][0] for number in index], labels[index].to(device)


results = {}
for name, budget in (("plain", 0), ("against typos", args.typos)):
    torch.manual_seed(0)
    model, attack = Classifier().to(device).train(), Edits(edits.typos(), budget)
    # Given total_steps, the first quarter of the run is clean.
    optimizer = FALOptimizer(
        model.parameters(), attack, base=torch.optim.AdamW, total_steps=args.steps
    )
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, args.lr, total_steps=args.steps)

    for step in range(1, args.steps + 1):
        batch = batch_of(train[torch.randperm(len(train))[: args.batch_size]])
        loss = optimizer.step(lambda: formulations.robust_loss(model, attack, *batch))
        schedule.step()
        if step % 20 == 0:
            print(f"training {name}, step {step}: loss {loss:.3f}")

    results[name] = evaluate(model, batch_of(test), Edits(edits.typos(), args.typos), keep=True)

for name, result in results.items():
    print(f"{name}: clean {result.clean_accuracy:.1%}, with typos {result.robust_accuracy:.1%}")
    for row in (result.clean & ~result.robust).nonzero()[:3, 0]:
        print(f"  fooled by: {result.adversarial[row]}")
