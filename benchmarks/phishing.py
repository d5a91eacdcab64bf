"""An adversary that obeys twelve rules and a mask, on web pages' features. $PHISHING is the CSV.

Features are scaled to [0, 1], and the attack has an L2 radius of 0.5. The network has two hidden
layers of 128 units, and trains for 10 epochs. All models are evaluated under the rules.
"""

from __future__ import annotations

import os
import statistics
from typing import Any

import common
import pandas as pd
import torch
import trainers
from torch import Tensor, nn

from minimax_torch import FALOptimizer, Perturbation, evaluate, formulations

EPS, EPOCHS, PEAK_LR, ATTACKED = 0.5, 10, 5e-3, 1000
# The first of each pair is at most the second.
ORDERED = [
    ("length_hostname", "length_url"),
    ("longest_words_raw", "length_url"),
    ("longest_word_host", "length_hostname"),
    ("longest_word_path", "length_url"),
    ("nb_dots", "length_url"),
    ("nb_hyphens", "length_url"),
    ("shortest_words_raw", "avg_words_raw"),
    ("avg_words_raw", "longest_words_raw"),
    ("shortest_word_host", "avg_word_host"),
    ("avg_word_host", "longest_word_host"),
    ("shortest_word_path", "avg_word_path"),
    ("avg_word_path", "longest_word_path"),
]
# What outside services say of a site is not the attacker's to change.
FIXED = [
    "whois_registered_domain",
    "domain_registration_length",
    "domain_age",
    "web_traffic",
    "dns_record",
    "google_index",
    "page_rank",
]


class Pages:
    def __init__(self) -> None:
        table = pd.read_csv(os.environ["PHISHING"]).sample(frac=1, random_state=0)
        labels = torch.tensor((table.pop("status") == "phishing").to_numpy()).long()
        raw = torch.tensor(table.to_numpy("float32"))
        self.low, self.span = raw.amin(0), (raw.amax(0) - raw.amin(0)).clamp(min=1)
        self.pairs = [tuple(map(table.columns.get_loc, pair)) for pair in ORDERED]
        self.movable = torch.tensor(~table.columns.isin(FIXED))
        inputs = (raw - self.low) / self.span
        self.test, self.train = ((inputs[p], labels[p]) for p in (slice(2286), slice(2286, None)))

    def rules(self, scaled: Tensor) -> Tensor:
        """Return the rules as a user would write them, one by one, in hundreds of characters."""
        raw = scaled * self.span + self.low
        return torch.stack([raw[:, a] - raw[:, b] for a, b in self.pairs], 1) / 100


def start(pages: Pages, method: str, seed: int) -> tuple[nn.Module, trainers.Run, list[Tensor]]:
    torch.manual_seed(seed)
    model = nn.Sequential(
        nn.Linear(87, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU(), nn.Linear(128, 2)
    )
    attack = None if method == "plain" else Perturbation("l2", EPS, bounds=(0, 1))
    optimizer, points = FALOptimizer(model.parameters(), attack, lr=PEAK_LR), []
    mask = None if method == "ignores the rules" else pages.movable
    if method == "obeys the rules":
        optimizer.add_adversary_constraint(lambda outputs: pages.rules(outputs.perturbed))

    def closure(*batch: Tensor) -> Any:
        loss, outputs = formulations.robust_loss(model, attack, *batch, mask=mask)
        points.extend([outputs.perturbed.detach()] * (not optimizer.in_inner_pass))
        return loss, outputs

    trainer = optimizer, lambda *batch: optimizer.step(lambda: closure(*batch))
    return model, trainers.Run(trainer, pages.train, EPOCHS, seed), points


def measure(pages: Pages, seed: int) -> None:
    runs = {m: start(pages, m, seed) for m in ("plain", "ignores the rules", "obeys the rules")}
    for turn in range(1, 21):
        for _, run, _ in runs.values():
            run.advance(turn / 20)
    for method, (model, run, points) in runs.items():
        result = evaluate(
            model,
            tuple(tensor[:ATTACKED] for tensor in pages.test),
            Perturbation("l2", EPS, bounds=(0, 1)),
            steps=20,
            restarts=1,
            mask=pages.movable,
            constraint=lambda _, z: pages.rules(z),
        )
        row = {"method": method, "seed": seed, "passes": statistics.mean(run.passes)}
        row["time"] = run.seconds / runs["ignores the rules"][1].seconds
        row["obeying"] = common.percent(pages.rules(torch.cat(points)).amax(1) <= 1e-5)
        row |= {"clean": 100 * result.clean_accuracy, "robust": 100 * result.robust_accuracy}
        common.record("phishing", row)


if __name__ == "__main__":
    options = common.arguments(__doc__, seeds={"type": int, "nargs": "*", "default": [0, 1, 2]})
    for seed in options.seeds:
        measure(Pages(), seed)
    for (method,), own in common.grouped(
        common.recorded("phishing", ["method", "seed"]), "method"
    ).items():
        keys = ("time", "obeying", "clean", "robust")
        common.print_row(method, *(common.spread(row[key] for row in own) for key in keys))
