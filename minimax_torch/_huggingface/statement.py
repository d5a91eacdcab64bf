"""`AdversarialTrainer`'s ``confidence``: audits that tighten training, and one for the verdict."""

from __future__ import annotations

import collections
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import IterableDataset, Subset

from .._adversary.edits.edits import Edits
from .._audit.audit import audit, checked_confidence
from .._audit.plan import shortfall
from .._model.indexed import Indexed
from .._problem.verdicts import Audit
from ..formulations._model_bound import ModelBound
from ..formulations._outputs import Outputs
from .edits import EditableBatch
from .inputs import AttackedModel, Inputs

# Each of the two held-out parts takes this share of the training rows, and at most this many.
HELD_OUT_SHARE, MOST_HELD_OUT = 1 / 6, 10_000
Batches = Callable[[Any], Iterable[Inputs]]  # of a dataset, with their classes under "labels"


class Statement:
    """Holds the rows for tightening, and those for the verdict, which nothing else reads."""

    def __init__(
        self, bounds: Mapping[str, Any], confidence: float, train: Any, given: Any, seed: int
    ) -> None:
        """The two parts are halves of the `given` rows, or else come out of `train`."""
        self.bounds, self.confidence = dict(bounds), checked_confidence(confidence)
        if not bounds or not all(isinstance(bound, ModelBound) for bound in bounds.values()):
            raise TypeError(
                "confidence needs constraints, all of them ready-made bounds on the model, as in "
                'constraints={"misses": formulations.recall_bound(0.9)}.'
            )
        source = train if given is None else given
        if isinstance(source, IterableDataset) or not isinstance(source, Sized):
            raise TypeError(
                "confidence holds rows out, so it needs a train_dataset with a length, or an "
                "audit_dataset with one."
            )
        self._source, self._rows = "audit_dataset", len(source)
        size = self._rows // 2
        if given is None:
            self._source, size = (
                "train_dataset",
                min(int(HELD_OUT_SHARE * self._rows), MOST_HELD_OUT),
            )
        order = torch.randperm(self._rows, generator=torch.Generator().manual_seed(seed)).tolist()
        self.for_tightening = _part(source, order[:size])
        self.for_verdict = _part(source, order[size : 2 * size])
        self.for_training = _part(train, order[2 * size :]) if given is None else train

    def check_size(self, batches: Batches, classes: int | None) -> None:
        """Refuse a bound that not even a perfect model could show."""
        if not len(self.for_verdict):
            raise ValueError(f"{self._source} has {self._rows} rows: too few to hold any out.")
        labels = torch.cat([_row_labels(batch["labels"]) for batch in batches(self.for_verdict)])
        names = [str(number) for number in range(classes or int(labels.max()) + 1)]
        for name, bound in self.bounds.items():
            groups = _groups(bound, batches(self.for_verdict))
            if found := shortfall(bound, labels, groups, self.confidence, names):
                reason, factor = found
                advice = "Relax it, or give an audit_dataset with more of them."
                if factor < math.inf:
                    rows = math.ceil(2 * len(labels) * factor)
                    advice = f"Relax it, or give an audit_dataset of about {rows} rows."
                    if self._source == "train_dataset" and rows <= 2 * MOST_HELD_OUT:
                        advice += (
                            f" A train_dataset of {math.ceil(self._rows * factor)} will do too."
                        )
                raise ValueError(
                    f"The bound {name!r} cannot be shown on the {len(labels)} rows of "
                    f"{self._source} that give the verdict: {reason}. {advice}"
                )

    def measure(
        self, target: AttackedModel, place: tuple[Any, str | None], batches: Batches, final: bool
    ) -> Audit:
        """Audit the verdict's rows, or, under the quick attack, those for tightening."""
        rows = self.for_verdict if final else self.for_tightening
        alike: dict[Any, dict[str, ModelBound]] = collections.defaultdict(dict)
        for name, bound in self.bounds.items():
            alike[bound.goal is None, getattr(bound, "groups", None)][name] = bound
        findings: dict[str, Any] = {}
        data: Any
        for (clean, _), bounds in alike.items():
            model, data, at = target.model, batches(rows), None
            attack, key = (None, None) if clean else place
            if isinstance(attack, Edits):
                model = _OnExamples(target, key)
                data = model.batches(data)
            elif key is not None:
                at = target.layer(key)
            groups = _groups(next(iter(bounds.values())), batches(rows))
            options: Any = {"at": at, "quick": not final, "progress": final}
            findings |= audit(
                model, data, attack, bounds, confidence=self.confidence, groups=groups, **options
            )
        return Audit({name: findings[name] for name in self.bounds})


def as_metrics(result: Audit) -> dict[str, Any]:
    """Return each bound's verdict and figures, in the form of Trainer's metrics."""
    metrics: dict[str, Any] = {}
    for name, found in result.items():
        own: Any = {"verdict": found.verdict, "level": found.level, "examples": found.examples}
        own |= {"lower": found.interval[0], "upper": found.interval[1], "statement": str(found)}
        metrics |= {f"audit_{name}_{key}": value for key, value in own.items()}
    return metrics


class _OnExamples(nn.Module):
    """The model as a function of the examples that `Edits` sees in a batch."""

    def __init__(self, target: AttackedModel, key: str | None) -> None:
        super().__init__()
        self.model, self._target, self._key = target.model, target, key

    def batches(self, batches: Iterable[Inputs]) -> Iterator[tuple[Any, Tensor, Inputs]]:
        for batch in batches:
            labels = batch.pop("labels")
            yield EditableBatch(batch, self._key, self._target).examples, labels, batch

    def forward(self, examples: Any, batch: Inputs) -> Any:
        return self.model(**EditableBatch(batch, self._key, self._target).with_examples(examples))


def _part(dataset: Any, rows: list[int]) -> Any:
    if isinstance(dataset, Indexed):
        return Indexed(_part(dataset.dataset, rows))
    rows = sorted(rows)
    return dataset.select(rows) if hasattr(dataset, "select") else Subset(dataset, rows)


def _row_labels(labels: Tensor) -> Tensor:
    """Return a label for each example. Of a label for each token, any that counts will do."""
    return labels.reshape(len(labels), -1).amax(1).cpu()


def _groups(bound: Any, batches: Iterable[Inputs]) -> Tensor | None:
    """Return each example's group, which must follow from its batch."""
    if not bound.grouped:
        return None
    found = []
    for batch in batches:
        outputs: Any = None, None, batch["labels"], None, None, batch
        try:
            groups = bound.groups(Outputs(*outputs)).cpu()
        except (TypeError, AttributeError) as error:
            raise ValueError(_GROUPS_ADVICE) from error
        if groups.shape != batch["labels"].shape[:1]:
            raise ValueError(_GROUPS_ADVICE)
        found.append(groups.long())
    return torch.cat(found)


_GROUPS_ADVICE = (
    "With confidence, a bound's groups must come from the batch itself, as in "
    "`lambda outputs: outputs.batch['group']`."
)
