"""Short fine-tuning runs of pretrained models, beside hand-written loops.

text:  MiniLM on the SST-2 sentences of up to 16 tokens, under an L2 attack on the word embeddings.
       $SST2 has train.tsv and test.tsv, with a sentence, a tab and 0 or 1 on each line.
       text_0.3 is the same at three times the radius.
image: timm's ResNet-18 on 6,000 images of $CIFAR10_JPEG, under an L-infinity attack.
       image_3 is the same at three times the radius, for twice the steps.
drift: that ResNet after plain fine-tuning, made robust under `drift_bound` or a fixed KL weight.

Within a task and seed, all methods share the initial weights, the batches, the base optimizer,
its schedule and the precision. Ours has its defaults and `total_steps`, and so no ramp of eps;
ours_ramp has the one that `choose_ramp` gives, as the command line and the Trainer do. Its seconds
include that choice.
"""

from __future__ import annotations

import argparse
import copy
import functools
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import baselines
import common
import numpy as np
import timm
import torch
import torch.nn.functional as F
import transformers
from task import cifar10
from torch import Tensor, nn
from trainers import PRECISION, autocast

from minimax_torch import FALOptimizer, Perturbation, choose_ramp, evaluate
from minimax_torch.formulations import drift_bound, robust_loss

Batch = Any  # a dict of a text model's arguments; or images, labels and indices
Step = Callable[[Batch, int], object]  # takes a batch and the step's number, from 1
Method = Callable[[nn.Module, int], tuple[torch.optim.Optimizer, Step]]  # given the total steps
IMAGE_EPS = 1 / 255


class Setup(NamedTuple):
    steps: int
    batch_size: int
    lr: float
    evaluated: int  # examples
    seeds: tuple[int, ...]
    eps: float = IMAGE_EPS


SETUPS = {
    "text": Setup(80, 32, 2e-4, 600, (0, 1), 0.1),
    "text_0.3": Setup(80, 32, 2e-4, 600, (0, 1), 0.3),
    "image": Setup(120, 50, 5e-3, 1000, (0, 1, 2, 3, 4)),
    "image_3": Setup(240, 50, 5e-3, 1000, (0, 1), 3 / 255),
    "drift": Setup(120, 32, 3e-3, 1000, (0, 1)),
}
TEXT_MODEL, MAX_TOKENS = "sentence-transformers/all-MiniLM-L6-v2", 16
IMAGE_MODEL, IMAGES = "resnet18.a1_in1k", 6000
DRIFT, KL_WEIGHTS = 0.15, (0.1, 0.3, 1, 3, 10)
PGD_STEPS = 10  # in the evaluation
ADAMW = functools.partial(torch.optim.AdamW, fused=True)


# Text


@functools.cache
def sentences(split: str) -> list[dict[str, Any]]:
    """Return the split's short sentences as token ids, in a fixed random order."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(TEXT_MODEL)
    lines = Path(os.environ["SST2"], f"{split}.tsv").read_text(encoding="utf-8").splitlines()
    pairs = (lines[n].rsplit("\t", 1) for n in np.random.RandomState(0).permutation(len(lines)))
    rows = [{"ids": tokenizer.encode(text), "label": int(label)} for text, label in pairs]
    return [row for row in rows if len(row["ids"]) <= MAX_TOKENS]


def text_batches(rows: list[dict[str, Any]], size: int) -> Iterator[Batch]:
    """Batch sentences of like length together, which saves the padding's time."""
    rows = sorted(rows, key=lambda row: len(row["ids"]))
    for start in range(0, len(rows), size):
        part = rows[start : start + size]
        ids = nn.utils.rnn.pad_sequence([torch.tensor(row["ids"]) for row in part], True)
        labels = torch.tensor([row["label"] for row in part])
        yield {"input_ids": ids, "attention_mask": (ids != 0).long(), "labels": labels}


def text_task(setup: Setup, held_out: bool) -> tuple[nn.Module, list[Batch], list[Batch]]:
    spare, train = sentences("train")[: setup.evaluated], sentences("train")[setup.evaluated :]
    rows = [train[n] for n in drawn(len(train), setup)]
    batches = list(text_batches(rows, setup.batch_size))
    judged = spare if held_out else sentences("test")[: setup.evaluated]
    model = transformers.AutoModelForSequenceClassification.from_pretrained(TEXT_MODEL)
    return model, [batches[n] for n in torch.randperm(len(batches))], list(text_batches(judged, 50))


def text_plain(model: nn.Module, total: int) -> tuple[torch.optim.Optimizer, Step]:
    optimizer = ADAMW(model.parameters())
    return optimizer, lambda batch, _: descend(optimizer, model(**batch).loss)


def norms(tensor: Tensor) -> Tensor:
    return tensor.norm(dim=(1, 2), keepdim=True).clamp(min=1e-12)


def freelb(
    eps: float, length: float, model: Any, total: int, passes: int = 3
) -> tuple[torch.optim.Optimizer, Step]:
    """Zhu et al. (2020): every PGD pass adds to the weights' gradient, under one dropout mask."""
    optimizer = ADAMW(model.parameters())

    def step(batch: Batch, number: int) -> None:
        ids, rest = batch["input_ids"], {k: v for k, v in batch.items() if k != "input_ids"}
        mask = batch["attention_mask"][..., None].expand(-1, -1, model.config.hidden_size).float()
        delta = torch.empty_like(mask).uniform_(-eps, eps) * mask / norms(mask)
        optimizer.zero_grad()
        dropout = torch.get_rng_state()
        for _ in range(passes):
            torch.set_rng_state(dropout)
            embeddings = model.get_input_embeddings()(ids) + delta.requires_grad_()
            (model(inputs_embeds=embeddings, **rest).loss / passes).backward()
            delta = delta.detach() + length * eps * delta.grad / norms(delta.grad)
            delta *= (eps / norms(delta)).clamp(max=1)
        optimizer.step()

    return optimizer, step


def text_n_fgsm(
    eps: float, ramp: float, model: Any, total: int
) -> tuple[torch.optim.Optimizer, Step]:
    """N-FGSM, carried over to L2: noise of norm 2 eps, a step of eps, and no projection."""
    optimizer = ADAMW(model.parameters())

    def step(batch: Batch, number: int) -> None:
        ids, rest = batch["input_ids"], {k: v for k, v in batch.items() if k != "input_ids"}
        radius, embeddings = ramped(eps, ramp, number, total), model.get_input_embeddings()(ids)
        noise = torch.randn_like(embeddings) * batch["attention_mask"][..., None]
        noise = (2 * radius * noise / norms(noise)).requires_grad_()
        loss = model(inputs_embeds=embeddings.detach() + noise, **rest).loss
        (gradient,) = torch.autograd.grad(loss, noise)
        delta = noise.detach() + radius * gradient / norms(gradient)
        descend(optimizer, model(inputs_embeds=embeddings + delta, **rest).loss)

    return optimizer, step


def text_ours(
    eps: float, sample: list[Batch] | None, model: Any, total: int
) -> tuple[torch.optim.Optimizer, Step]:
    attack = with_ramp(Perturbation("l2", eps), model, sample)
    optimizer = FALOptimizer(model.parameters(), attack, base=ADAMW, total_steps=total)

    def loss(batch: Batch) -> Tensor:
        with attack.at(model.get_input_embeddings(), mask=batch["attention_mask"][..., None]):
            return model(**batch).loss

    return optimizer, lambda batch, _: optimizer.step(lambda: loss(batch))


# Images


pictures = functools.cache(cifar10)


class ResNet(nn.Module):
    """Takes pixels in [0, 1], as the hand-written attacks expect."""

    def __init__(self) -> None:
        super().__init__()
        self.network = timm.create_model(IMAGE_MODEL, pretrained=True, num_classes=10)
        tag = self.network.pretrained_cfg
        self.mean, self.std = (torch.tensor(tag[key])[:, None, None] for key in ("mean", "std"))
        # At 32 pixels the last stage sees 1 x 1 maps, so only its kernels' centres meet anything
        # but padding. Dropping the rest changes no output or gradient, and halves a step's time.
        for layer in self.network.layer4.modules():
            if isinstance(layer, nn.Conv2d) and (layer.padding, layer.stride) == ((1, 1), (1, 1)):
                layer.weight = nn.Parameter(layer.weight.detach()[..., 1:2, 1:2].clone())
                layer.kernel_size, layer.padding = (1, 1), (0, 0)
        self.to(memory_format=torch.channels_last)

    def forward(self, images: Tensor) -> Tensor:
        return self.network((images - self.mean) / self.std)


def image_task(setup: Setup, held_out: bool) -> tuple[nn.Module, list[Batch], list[Batch]]:
    images, labels = pictures("train")
    indices = drawn(IMAGES, setup).split(setup.batch_size)
    judged = (images[IMAGES:], labels[IMAGES:]) if held_out else pictures("test")
    parts = (tensor[: setup.evaluated].split(250) for tensor in judged)
    return ResNet(), [(images[i], labels[i], i) for i in indices], list(zip(*parts, strict=True))


def pgd5(loss: baselines.Loss, inputs: Tensor, index: Tensor, eps: float) -> Tensor:
    """Madry et al. (2018), whose steps add up to 2.5 eps."""
    return baselines.ascend(loss, inputs, baselines.noisy(inputs, eps), eps, [0.5] * 5)


def hand_written(
    attack: baselines.Attack | None, ramp: float = 0.0, eps: float = IMAGE_EPS
) -> Method:
    """Train under an attack whose eps grows over the share `ramp` of the run."""

    def method(model: nn.Module, total: int) -> tuple[torch.optim.Optimizer, Step]:
        optimizer = ADAMW(model.parameters())

        def step(batch: Batch, number: int) -> None:
            inputs, labels, index = batch
            if attack is not None:
                radius = ramped(eps, ramp, number, total)
                inputs = attack(lambda x: F.cross_entropy(model(x), labels), inputs, index, radius)
            descend(optimizer, F.cross_entropy(model(inputs), labels))

        return optimizer, step

    return method


def image_ours(
    reference: nn.Module | None = None,
    weight: float | None = None,
    eps: float = IMAGE_EPS,
    sample: list[Batch] | None = None,
) -> Method:
    """With a reference, bound the drift from it; or add the drift to the loss, with a weight."""

    def method(model: nn.Module, total: int) -> tuple[torch.optim.Optimizer, Step]:
        attack = with_ramp(Perturbation("linf", eps, bounds=(0, 1)), model, sample)
        optimizer = FALOptimizer(model.parameters(), attack, base=ADAMW, total_steps=total)
        excess = reference and drift_bound(model, reference, DRIFT)
        if excess and weight is None:
            optimizer.add_constraint(excess, name="drift")

        def closure(batch: Batch) -> Any:
            loss, outputs = robust_loss(model, attack, *batch)
            if weight is not None and not attack.ascending:
                loss = loss + weight * excess(outputs)
            return loss, outputs

        return optimizer, lambda batch, _: optimizer.step(lambda: closure(batch))

    return method


@torch.no_grad()
def drift(model: nn.Module, reference: nn.Module, batches: list[Batch]) -> float:
    """Return the mean KL(reference || model) on clean images."""
    model.eval()
    return (
        torch.cat([baselines.divergence(reference(x), model(x)) for x, *_ in batches]).mean().item()
    )


# Running


def ramped(eps: float, ramp: float, number: int, total: int) -> float:
    """Return a baseline's radius, which grows over the share `ramp` of the run."""
    return eps * min(1.0, number / max(1.0, ramp * total))


def with_ramp(attack: Perturbation, model: nn.Module, sample: list[Batch] | None) -> Perturbation:
    """Give the attack the ramp for fine-tuning, if there are training batches to choose it by."""
    if sample is not None:
        choice = choose_ramp(model, sample, attack)
        attack.ramp = choice.ramp
        print(choice, flush=True)
    return attack


def drawn(count: int, setup: Setup) -> Tensor:
    """Return the examples of all steps, epoch after epoch."""
    needed = setup.steps * setup.batch_size
    return torch.cat([torch.randperm(count) for _ in range(-(-needed // count))])[:needed]


def descend(optimizer: torch.optim.Optimizer, loss: Tensor) -> None:
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()


def train(model: nn.Module, method: Method, batches: list[Batch], lr: float) -> float:
    """Train, and return the processor seconds that it took."""
    start = time.process_time()
    optimizer, step = method(model.train(), len(batches))
    if isinstance(batches[0], dict):  # text gets the Trainer's default schedule
        optimizer.param_groups[0]["lr"] = lr
        schedule = transformers.get_linear_schedule_with_warmup(optimizer, 0, len(batches))
    else:
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, lr, total_steps=len(batches))
    for number, batch in enumerate(batches, 1):
        with autocast():
            step(batch, number)
        schedule.step()
    return time.process_time() - start


def measure(task: str, seed: int, options: argparse.Namespace) -> Iterator[dict[str, Any]]:
    given = {key: getattr(options, key) for key in ("steps", "batch_size", "lr", "evaluated")}
    setup = SETUPS[task]._replace(**{key: value for key, value in given.items() if value})
    torch.manual_seed(seed)
    is_text = task.startswith("text")
    initial, batches, judged = (text_task if is_text else image_task)(setup, options.held_out)
    attack = Perturbation("linf", setup.eps, bounds=(0, 1))
    if is_text:
        attack = Perturbation("l2", setup.eps)
        methods = {
            "plain": text_plain,
            "freelb_half": functools.partial(freelb, setup.eps, 1 / 2),
            "freelb_third": functools.partial(freelb, setup.eps, 1 / 3),
            "n_fgsm": functools.partial(text_n_fgsm, setup.eps, options.ramp),
            "ours": functools.partial(text_ours, setup.eps, None),
            "ours_ramp": functools.partial(text_ours, setup.eps, batches),
        }
    elif task.startswith("image"):
        methods = {
            "n_fgsm": hand_written(baselines.n_fgsm, options.ramp, setup.eps),
            "pgd5": hand_written(pgd5, options.ramp, setup.eps),
            "ours": image_ours(eps=setup.eps),
            "ours_ramp": image_ours(eps=setup.eps, sample=[batch[:2] for batch in batches]),
        }
    else:
        plain = SETUPS["image"]._replace(steps=2 * setup.steps)
        train(initial, hand_written(None), image_task(plain, held_out=True)[1], plain.lr)
        initial.eval()
        methods = {f"weight_{weight:g}": image_ours(initial, weight) for weight in KL_WEIGHTS}
        methods["ours"] = image_ours(initial)

    for name in (name for name in methods if name in (options.methods or methods)):
        torch.manual_seed(seed)
        model = copy.deepcopy(initial)
        seconds = train(model, methods[name], batches, setup.lr)
        result = evaluate(model, judged, attack, steps=PGD_STEPS, restarts=1)
        row = {"task": task, "method": name, "seed": seed, "steps": setup.steps, "seconds": seconds}
        row |= {"clean": common.percent(result.clean), "robust": common.percent(result.robust)}
        row["precision"] = PRECISION
        if task == "drift":
            row["train_drift"] = drift(model, initial, batches[::2])
            row["test_drift"] = drift(model, initial, judged)
        yield row


def summarize() -> None:
    rows = common.recorded("finetuning", ("task", "method", "seed"))
    for (task,), own in common.grouped(rows, "task").items():
        columns = {"clean": ("Clean, %", 1), "robust": ("Robust, %", 1), "seconds": ("Seconds", 0)}
        if task == "drift":
            columns |= {"train_drift": ("Drift, training", 3), "test_drift": ("Drift, test", 3)}
        common.print_row(task.capitalize(), *(title for title, _ in columns.values()))
        common.print_row(*["---"] * (1 + len(columns)))
        for (method,), runs in common.grouped(own, "method").items():
            cells = (common.by_seed(runs, key, digits) for key, (_, digits) in columns.items())
            common.print_row(method, *cells)
        print()
    for ours in (row for row in rows if (row["task"], row["method"]) == ("drift", "ours")):
        sweep = [r for r in rows if r["method"].startswith("weight") and r["seed"] == ours["seed"]]
        if sweep:
            curve = zip(*sorted((r["train_drift"], r["robust"]) for r in sweep), strict=True)
            level = np.interp(ours["train_drift"], *curve, left=np.nan, right=np.nan)
            print(
                f"Seed {ours['seed']}: at our drift of {ours['train_drift']:.3f} (bound {DRIFT}), "
                f"the sweep's curve has {level:.1f}% robust, and we have {ours['robust']:.1f}%."
            )


def main() -> None:
    options = common.arguments(
        __doc__,
        tasks={"nargs": "*", "choices": list(SETUPS), "default": list(SETUPS)},
        methods={"nargs": "+", "help": "plain, n_fgsm, pgd5, weight_1, ..., ours, ours_ramp"},
        seeds={"nargs": "+", "type": int, "help": "by default the task's"},
        steps={"type": int},
        lr={"type": float},
        evaluated={"type": int, "help": "the number of examples"},
        ramp={"type": float, "default": 100 / 120, "help": "the baselines' eps ramp, as a share"},
        summarize={"action": "store_true", "help": "only print the recorded rows' tables"},
        **{
            "batch-size": {"type": int},
            "held-out": {"action": "store_true", "help": "judge on training data; record nothing"},
        },
    )
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    for task in () if options.summarize else options.tasks:
        for seed in options.seeds or SETUPS[task].seeds:
            for row in measure(task, seed, options):
                print(row, flush=True) if options.held_out else common.record("finetuning", row)
    if not options.held_out:
        summarize()


if __name__ == "__main__":
    main()
