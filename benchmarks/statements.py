"""Stated bounds on new data: how often "holds" is claimed, how often it is false, and its cost.

Each run draws some rows of a table, and holds a third of them out. The truth is the level on up to
20,000 other rows, under `evaluate`'s attack.
$ADULT is the folder of adult.data and adult.test; $PHISHING is the CSV.
"""

from __future__ import annotations

import functools
import os
import statistics
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import bound_tasks
import common
import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from minimax_torch import FALOptimizer, Perturbation, audit, calibrate, evaluate, formulations

KEYS = ["table", "rows", "bound", "method", "seed"]
TRUTH, STEPS, BATCH_SIZE, PEAK_LR = 20_000, 400, 128, 5e-3
AUDITS = range(STEPS // 5, STEPS, STEPS // 10)


class Table(NamedTuple):
    """The last input is the group, which the network does not see."""

    inputs: Tensor
    labels: Tensor
    eps: Tensor  # under L-infinity, for each feature
    misses: float
    gap: float


class Claim(NamedTuple):
    model: nn.Module
    holds: bool


@functools.cache
def adult() -> Table:
    inputs, labels = map(torch.cat, zip(*bound_tasks.adult(), strict=True))
    inputs = inputs[:, : bound_tasks.SEX + 1]
    return Table(inputs, labels, 0.1 * (torch.arange(inputs.shape[1]) < 6), 0.2, 0.05)


@functools.cache
def phishing() -> Table:
    """The groups are pages with and without "www" in their address."""
    table = pd.read_csv(os.environ["PHISHING"])
    labels = torch.tensor((table.pop("status") == "phishing").to_numpy()).long()
    scaled = ((table - table.mean()) / table.std()).fillna(0).assign(group=table.nb_www > 0)
    inputs = torch.tensor(scaled.to_numpy("float32"))
    return Table(inputs, labels, 0.1 * (torch.arange(inputs.shape[1]) < table.shape[1]), 0.05, 0.1)


class Network(nn.Sequential):
    def __init__(self, features: int) -> None:
        super().__init__(nn.Linear(features - 1, 64), nn.ReLU(), nn.Linear(64, 1))

    def forward(self, inputs: Tensor) -> Tensor:
        return super().forward(inputs[:, :-1])


class Resample:
    """One draw of the rows, and the methods that are compared on it."""

    def __init__(self, table: Table, kind: str, rows: int, seed: int) -> None:
        self.table, self.kind, self.seed = table, kind, seed
        order = torch.randperm(len(table.labels), generator=torch.Generator().manual_seed(seed))
        self.held_out, self.training = order[: rows // 3], order[rows // 3 : rows]
        self.new = order[rows : rows + TRUTH]

    def data(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        return self.table.inputs[rows], self.table.labels[rows]

    def attack(self) -> Perturbation | None:
        return Perturbation("linf", self.table.eps) if self.kind == "misses" else None

    def bound(self) -> Any:
        if self.kind == "misses":
            return formulations.recall_bound(1 - self.table.misses)
        return bound_tasks.parity(self.table.gap, -1, 2)

    def train(
        self, rows: Tensor, bounded: bool, held_out: bool = False, audited: Tensor | None = None
    ) -> nn.Module:
        torch.manual_seed(self.seed)
        model, attack, bounds = Network(self.table.inputs.shape[1]), self.attack(), {}
        optimizer = FALOptimizer(model.parameters(), attack, total_steps=STEPS)
        if bounded:
            bounds = {self.kind: self.bound()}
            optimizer.add_constraint(bounds[self.kind], name=self.kind)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, PEAK_LR, total_steps=STEPS)

        def closure(among: Tensor) -> Callable[[], Any]:
            batch = among[torch.randperm(len(among))[:BATCH_SIZE]]
            return lambda: formulations.robust_loss(model, attack, *self.data(batch), batch)

        for step in range(STEPS):
            if audited is not None and step in AUDITS:
                optimizer.tighten(audit(model, [self.data(audited)], attack, bounds, quick=True))
            optimizer.step(closure(rows), held_out=closure(self.held_out) if held_out else None)
            schedule.step()
        return model

    def by_held_out(self) -> Claim:
        return Claim(self.train(self.training, bounded=True, held_out=True), True)

    def by_ours(self) -> Claim:
        held_out = [self.data(self.held_out)]  # as one batch
        if self.kind == "misses":
            model = self.train(self.training, bounded=True)
            return Claim(calibrate(model, held_out, self.attack(), self.bound()), True)
        validation, rows = self.training.tensor_split([len(self.training) // 3])
        model = self.train(rows, bounded=True, audited=validation)
        return Claim(model, audit(model, held_out, None, {"parity": self.bound()}).holds)

    def by_peer(self) -> Claim:
        """Post-process an unbounded network, by MAPIE for misses and by fairlearn for parity."""
        model = self.train(self.training, bounded=False)
        inputs, labels = self.data(self.held_out)
        with torch.no_grad():
            scores = model(inputs)[:, 0].sigmoid().double().numpy()
        if self.kind == "misses":
            return by_mapie(model, scores, labels.numpy(), 1 - self.table.misses)
        return by_fairlearn(model, scores, labels.numpy(), inputs[:, -1].numpy(), self.table.gap)

    def truth(self, model: nn.Module) -> dict[str, float]:
        """Return the points over the bound and the clean accuracy, without using `audit`."""
        inputs, labels = self.data(self.new)
        with torch.no_grad():
            predicted = (model(inputs)[:, 0] > 0).float()
        if self.kind == "misses":
            found = evaluate(model, [self.data(self.new[labels == 1])], self.attack())
            over = 1 - found.robust_accuracy - self.table.misses
        else:
            rates = [predicted[inputs[:, -1] == group].mean() for group in (0, 1)]
            over = max(abs(rate - predicted.mean()).item() for rate in rates) - self.table.gap
        return {"over": 100 * over, "accuracy": common.percent(predicted == labels)}


class Thresholded(nn.Module):
    """Decides by a function of the network's probabilities and the groups."""

    def __init__(self, model: nn.Module, logit: Callable[[Tensor, Tensor], Tensor]) -> None:
        super().__init__()
        self.model, self.logit = model, logit

    def forward(self, inputs: Tensor) -> Tensor:
        return self.logit(self.model(inputs)[:, 0], inputs[:, -1])[:, None]


def by_mapie(model: nn.Module, scores: Any, labels: Any, recall: float) -> Claim:
    """MAPIE knows no attack, so it calibrates on clean rows."""
    from mapie.risk_control import BinaryClassificationController

    controller = BinaryClassificationController(
        lambda own: np.c_[1 - own, own], "recall", recall, confidence_level=0.95
    )
    threshold = controller.calibrate(scores[:, None], labels).best_predict_param
    if threshold is None:
        return Claim(model, False)
    shift = torch.tensor(threshold).float().logit(1e-9)
    return Claim(Thresholded(model, lambda logits, _: logits - shift), True)


def by_fairlearn(model: nn.Module, scores: Any, labels: Any, groups: Any, gap: float) -> Claim:
    """Its tolerance is between groups, so it gets the one that stands for our bound."""
    from fairlearn.postprocessing import ThresholdOptimizer
    from sklearn.preprocessing import FunctionTransformer

    scorer = FunctionTransformer().fit(scores[:, None])
    scorer.predict = lambda own: own[:, 0]
    tolerance = gap / max(groups.mean(), 1 - groups.mean())
    fitted = ThresholdOptimizer(
        estimator=scorer, prefit=True, predict_method="predict", tol=float(tolerance)
    ).fit(scores[:, None], labels, sensitive_features=groups)

    def logit(logits: Tensor, own: Tensor) -> Tensor:
        found = logits.sigmoid().double().numpy()[:, None]
        chosen = fitted.predict(found, sensitive_features=own.numpy(), random_state=0)
        return torch.tensor(chosen) - 0.5

    return Claim(Thresholded(model, logit), True)


TABLES = {"adult": adult, "phishing": phishing}
METHODS = {"held_out": Resample.by_held_out, "ours": Resample.by_ours, "peer": Resample.by_peer}


def print_table() -> None:
    rows = common.recorded("statements", KEYS)
    for key, runs in common.grouped(rows, *KEYS[:-1]).items():
        claimed = [run for run in runs if run["holds"]]
        false = sum(run["over"] > 0 for run in claimed)
        means = (statistics.mean(run[name] for run in runs) for name in ("over", "accuracy"))
        common.print_row(*key, len(runs), len(claimed), false, *(f"{mean:.1f}" for mean in means))


def main() -> None:
    options = common.arguments(
        __doc__,
        tables={"nargs": "*", "default": [*TABLES]},
        bounds={"nargs": "*", "default": ["misses", "parity"]},
        methods={"nargs": "*", "default": [*METHODS]},
        rows={"type": int, "default": 6000},
        seeds={"nargs": 2, "type": int, "default": [0, 40], "help": "the first, and the end"},
    )
    warnings.simplefilter("ignore", FutureWarning)
    for name in options.tables:
        for kind in options.bounds:
            for seed in range(*options.seeds):
                resample = Resample(TABLES[name](), kind, options.rows, seed)
                for method in options.methods:
                    model, holds = METHODS[method](resample)
                    row = dict(zip(KEYS, (name, options.rows, kind, method, seed), strict=True))
                    common.record("statements", row | {"holds": holds} | resample.truth(model))
    print_table()


if __name__ == "__main__":
    main()
