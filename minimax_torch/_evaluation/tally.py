"""Collects an evaluation's outcome batch by batch, and what speaks against trusting it."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from .classifier import tensor_of
from .feeding import Fed
from .pgd import PGD
from .tasks import Classification, Task

KEPT_EXAMPLES = 8


class Tally:
    """Everything that it holds is on the CPU."""

    def __init__(self, keep: bool) -> None:
        self.keep, self.count = keep, 0
        self._rows: dict[str, list[Tensor]] = {}
        self._looks_like_probabilities = True

    def add(self, fed: Fed, pgd: PGD) -> None:
        """Check a batch, attack it, and note the outcome."""
        task, batch = pgd.task, pgd.threat.batch(fed.inputs, None, fed.mask)
        if batch.overshoot() > 0:
            raise batch.bounds_error()
        with torch.no_grad():
            output = fed(fed.inputs)
            read = task.read(output)
            fed = dataclasses.replace(fed, targets=task.targets(fed.targets, read))
            clean = task.score(read, fed.targets)
        worst = pgd.attack(fed, read, clean)
        robust = torch.minimum(clean, worst.score)
        rows = {
            "labels": fed.targets,
            "clean": clean,
            "robust": robust,
            "stuck": worst.score == torch.inf,
            "flat": ~worst.had_gradient & (robust > task.floor),
        }
        if isinstance(task, Classification):
            rows["predictions"] = read.argmax(1)
            self._looks_like_probabilities &= _like_probabilities(tensor_of(output))
        if self.count < KEPT_EXAMPLES:
            rows |= {"shown": fed.inputs[:KEPT_EXAMPLES], "attacked": worst.point[:KEPT_EXAMPLES]}
        if self.keep:
            rows["adversarial"] = worst.point
        for name, values in rows.items():
            self._rows.setdefault(name, []).append(values.cpu())
        self.count += len(clean)

    def scores(self, task: Task) -> tuple[Tensor, Tensor]:
        """Return the clean and the robust scores; for a classifier, as booleans."""
        clean, robust = self._all("clean"), self._all("robust")
        return (
            (clean.bool(), robust.bool()) if isinstance(task, Classification) else (clean, robust)
        )

    def labels(self) -> Tensor:
        """Return the targets, unless their shape differs between batches."""
        parts = self._rows["labels"]
        return torch.cat(parts) if len({part.shape[1:] for part in parts}) == 1 else parts[0][:0]

    def examples(self) -> tuple[Tensor, Tensor]:
        """Return the first few inputs, clean and attacked."""
        return self._all("shown")[:KEPT_EXAMPLES], self._all("attacked")[:KEPT_EXAMPLES]

    def adversarial(self) -> Tensor | None:
        """Return every worst point, if they were kept."""
        return self._all("adversarial") if self.keep else None

    def doubts(self, task: Task) -> Iterator[str]:
        """Yield a warning for each sign that the figures mislead."""
        flat, stuck = (int(self._all(name).sum()) for name in ("flat", "stuck"))
        if flat:
            yield (
                f"The input gradient is zero for {flat} of {self.count} examples, so the attack "
                "cannot move and robustness may be overstated. Remove rounding, detach or "
                "saturation."
            )
        if stuck:
            yield (
                f"For {stuck} of {self.count} examples, no point found, nor the input, obeys "
                "the constraint. They count as they are when clean. Check the rules."
            )
        if not isinstance(task, Classification):
            return
        if self._looks_like_probabilities and not task.sigmoid:
            yield (
                "The model seems to return probabilities, which weakens the attack and overstates "
                "robustness. Remove the final softmax or sigmoid and return logits."
            )
        predictions = self._all("predictions").unique()
        if self.count >= 10 and len(predictions) == 1 < len(self.labels().unique()):
            yield (
                f"The model has collapsed: it predicts class {int(predictions)} for every example. "
                "Lower lr or eps, or ramp eps up."
            )

    def _all(self, name: str) -> Tensor:
        """Join the batches, padding them with zeros to the largest one's shape."""
        parts = self._rows[name]
        largest = [max(sizes) for sizes in zip(*(part.shape[1:] for part in parts), strict=True)]

        def padded(part: Tensor) -> Tensor:
            missing = [whole - own for whole, own in zip(largest, part.shape[1:], strict=True)]
            return (
                F.pad(part, [n for gap in missing[::-1] for n in (0, gap)])
                if any(missing)
                else part
            )

        return torch.cat([padded(part) for part in parts])


def _like_probabilities(outputs: Tensor) -> bool:
    rows = outputs.reshape(len(outputs), -1).float()
    sums_to_one = (rows.sum(1) - 1).abs() < 1e-2 if rows.shape[1] > 1 else rows <= 1
    return bool((rows >= 0).all() and sums_to_one.all())
