"""Fine-tunes a pretrained text encoder under an attack on its word embeddings, and without one.

The threat model is FreeLB's (Zhu et al., 2020): one L2 ball around all of a text's embeddings. By
default it trains MiniLM on made-up reviews, in minutes on a CPU. Needs the `huggingface` extra.
"""

import argparse
import itertools
from pathlib import Path

import torch
from torch import Tensor
from transformers import AutoModelForSequenceClassification, AutoTokenizer

from minimax_torch import FALOptimizer, Perturbation, choose_ramp, evaluate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2", help="or a folder")
parser.add_argument("--data", type=Path, help="a file whose lines are a text, a tab and a class")
parser.add_argument("--eps", type=float, default=0.1)
parser.add_argument(
    "--ramp", type=float, nargs=2, help="shares of the run; 0 0 for none. By default it is measured"
)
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
    blame = ["bad", "dull", "weak", "awful", "stale", "clumsy", "tedious", "shallow"]
    verbs = ["was", "felt", "seemed", "was very", "was rather"]
    rows = [
        [f"{subject} {verb} {word}", "positive" if word in praise else "negative"]
        for subject, verb, word in itertools.product(subjects, verbs, praise + blame)
    ]
classes = sorted({name for _, name in rows})
labels = torch.tensor([classes.index(name) for _, name in rows])
tokenizer = AutoTokenizer.from_pretrained(args.model)
order, test_size = torch.randperm(len(rows)), min(args.test_size, len(rows) // 5)
test, train = order[:test_size], order[test_size:]


def batch_of(index: Tensor) -> dict[str, Tensor]:
    texts = [rows[number][0] for number in index]
    tokens = tokenizer(
        texts, padding=True, truncation=True, max_length=args.max_tokens, return_tensors="pt"
    )
    return {key: value.to(device) for key, value in {**tokens, "labels": labels[index]}.items()}


results = {}
for name, eps in (("plain", 0.0), ("adversarial", args.eps)):
    torch.manual_seed(0)
    model = AutoModelForSequenceClassification.from_pretrained(
        args.model, num_labels=len(classes), ignore_mismatched_sizes=True
    )
    model.to(device).train()
    attack = Perturbation("l2", eps)
    attack.ramp = args.ramp
    if args.ramp is None and eps > 0:
        choice = choose_ramp(model, map(batch_of, train.split(32)), attack)
        attack.ramp = choice.ramp
        print(choice)
    optimizer = FALOptimizer(
        model.parameters(), attack, base=torch.optim.AdamW, total_steps=args.steps
    )
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, args.lr, total_steps=args.steps)

    for step in range(1, args.steps + 1):
        batch = batch_of(train[torch.randperm(len(train))[: args.batch_size]])

        def closure() -> Tensor:
            # The mask keeps the attack off the padding.
            with attack.at(model.get_input_embeddings(), mask=batch["attention_mask"][..., None]):
                return model(**batch).loss

        loss = optimizer.step(closure)
        schedule.step()
        if step % 20 == 0:
            print(f"{name} training, step {step}: loss {loss:.3f}")

    # Given token ids, `evaluate` attacks their embeddings.
    results[name] = evaluate(model, map(batch_of, test.split(32)), Perturbation("l2", args.eps))

for name, result in results.items():
    print(f"{name}: clean {result.clean_accuracy:.1%}, robust {result.robust_accuracy:.1%}")
