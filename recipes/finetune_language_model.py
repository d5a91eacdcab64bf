"""Latent adversarial training of a language model with LoRA, under a bound on its drift.

The attack moves each token's hidden state after one block (Casper et al., 2024), and the model's
clean predictions must stay near the pretrained model's. By default it trains DistilGPT2 on Python's
own help texts, in a few minutes on a CPU. Needs the `huggingface` extra and peft.
"""

import argparse
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import torch
import torch.nn.functional as F
from peft import LoraConfig, get_peft_model
from torch import Tensor
from transformers import AutoModelForCausalLM, AutoTokenizer

from minimax_torch import FALOptimizer, Perturbation, choose_ramp, evaluate
from minimax_torch.formulations import drift_bound

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--model", default="distilbert/distilgpt2", help="or a folder")
parser.add_argument("--layer", default="transformer.h.2", help="for Llama, such as model.layers.4")
parser.add_argument("--data", type=Path, help="a text file")
parser.add_argument("--eps", type=float, default=0.05, help="a share of each hidden state's norm")
parser.add_argument("--drift", type=float, default=0.1, help="the bound on the KL for each token")
parser.add_argument(
    "--ramp", type=float, nargs=2, help="shares of the run; 0 0 for none. By default it is measured"
)
parser.add_argument("--steps", type=int, default=40)
parser.add_argument("--batch-size", type=int, default=4)
parser.add_argument("--tokens", type=int, default=24, help="in each sequence")
parser.add_argument("--lr", type=float, default=2e-3)
parser.add_argument("--test-size", type=int, default=8)
args = parser.parse_args()
device = "cuda" if torch.cuda.is_available() else "cpu"
torch.manual_seed(0)

# The text, cut into sequences of one length.
text = (
    args.data.read_text(encoding="utf-8") if args.data else " ".join(topics["specialnames"].split())
)
ids = torch.tensor(AutoTokenizer.from_pretrained(args.model).encode(text, verbose=False))
sequences = ids.unfold(0, args.tokens, args.tokens).to(device)
sequences = sequences[torch.randperm(len(sequences))]
test_size = min(args.test_size, len(sequences) // 5)
test, train = sequences[:test_size], sequences[test_size:]

pretrained = AutoModelForCausalLM.from_pretrained(args.model, dtype=torch.float32, use_cache=False)
layer = pretrained.get_submodule(args.layer)
model = get_peft_model(pretrained, LoraConfig(r=8, lora_alpha=16, target_modules="all-linear"))
model.to(device).eval()  # no dropout, which would make the reference random too


def reference(**batch: Tensor) -> Any:
    """Without its adapters the model is the pretrained one, so no copy is needed."""
    with model.disable_adapter():
        return model(**batch)


def next_token_loss(output: Any, ids: Tensor) -> Tensor:
    """Return each sequence's mean loss."""
    logits = output.logits[:, :-1].flatten(0, 1)
    return (
        F.cross_entropy(logits, ids[:, 1:].flatten(), reduction="none").view(len(ids), -1).mean(1)
    )


def test_losses() -> tuple[float, float]:
    """Return the loss without and with a PGD attack. `evaluate` reports minus the loss."""
    batches = [{"input_ids": ids, "labels": ids} for ids in test.split(args.batch_size)]
    result = evaluate(model, batches, attack, at=layer, loss=next_token_loss, steps=5, restarts=1)
    return -result.clean_accuracy, -result.robust_accuracy


attack = Perturbation("l2", args.eps, per_token=True, relative=True)
sample = [{"input_ids": ids, "labels": ids} for ids in train[:16].split(args.batch_size)]
attack.ramp = args.ramp
if args.ramp is None:
    choice = choose_ramp(model, sample, attack, at=layer)
    attack.ramp = choice.ramp
    print(choice)
drift = drift_bound(model, reference, args.drift)
adapters = [weight for weight in model.parameters() if weight.requires_grad]
optimizer = FALOptimizer(adapters, attack, total_steps=args.steps)
optimizer.add_constraint(drift, name="drift")
schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, args.lr, total_steps=args.steps)

before = test_losses()
for step in range(1, args.steps + 1):
    index = torch.randperm(len(train))[: args.batch_size]
    batch = {"input_ids": train[index]}

    def closure() -> tuple[Tensor, dict[str, Tensor]]:
        with attack.at(layer, index):
            output = model(**batch)
        # The constraint runs both models on the batch that the closure returns, without the attack.
        return next_token_loss(output, batch["input_ids"]).mean(), batch

    loss = optimizer.step(closure)
    schedule.step()
    if step % 5 == 0:
        print(f"step {step}: loss {loss:.3f}, multiplier {optimizer.multipliers['drift']:.2f}")
print(optimizer.constraint_report())
after = test_losses()

# A constraint's value is its excess over the bound.
with torch.no_grad():
    test_drift = args.drift + drift({"input_ids": test}).item()
for name, (clean, attacked) in (("before", before), ("after", after)):
    print(f"{name}: test loss {clean:.3f}, under attack {attacked:.3f}")
print(f"drift on the test text: {test_drift:.3f} (bound {args.drift})")
