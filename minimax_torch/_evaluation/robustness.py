"""Clean and robust accuracy, with warnings for the usual ways in which they mislead."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import Dataset

from .. import _checks
from .._adversary.edits.edits import Edits
from .._adversary.perturbation import Perturbation
from . import tasks
from .attacks.lists import default_attacks, pgd_attacks
from .constraints import Constraint, DomainConstraints
from .evaluator import Evaluator
from .results import KEPT_EXAMPLES, Evaluation, by_class, fraction, interval
from .search import Search

__all__ = ["Evaluation", "by_class", "evaluate", "fraction", "interval"]

Data = tuple[Tensor, ...] | Mapping[str, Tensor] | Dataset | Iterable[Any]
PGD_STEPS, PGD_RESTARTS = 40, 2


def evaluate(
    model: nn.Module,
    data: Data,
    attack: Perturbation | Edits,
    *,
    steps: int | None = None,
    restarts: int | None = None,
    seed: int = 0,
    mask: Tensor | Callable[[Tensor], Tensor] | None = None,
    constraint: Constraint | None = None,
    equality: Constraint | None = None,
    loss: tasks.PerExample | None = None,
    score: tasks.PerExample | None = None,
    keep: bool = False,
    target: int | Sequence[int] | Tensor | None = None,
    samples: int | None = None,
    at: nn.Module | None = None,
    quick: bool = False,
    progress: bool = True,
    multilabel: bool | None = None,
    probabilities: bool | None = None,
    batch_size: int | None = None,
) -> Evaluation:
    """Measure a model under the default attack, and check it for gradient masking.

    The model runs in eval mode and is left as it was. The result is an upper bound on true robust
    accuracy: a stronger attack may find more. Classification, a single logit or sigmoid,
    multi-label, segmentation and labels per token are told apart by shape; anything else needs
    `loss` and `score`. Examples whose labels are all -100 are left out.

    Args:
        model: Returns logits, or a dict with a ``"logits"`` entry.
        data: ``(inputs, labels, further inputs ...)`` or a dict of tensors; or a dataset or
            loader of such items. Further inputs go to the model unchanged. Under `Edits`, the
            inputs may be a list of strings.
        attack: Gives the threat model. Its stored perturbations are not used.
        steps: Runs PGD instead, with this many steps in each restart (40 by default). Its step
            size falls along a cosine, and later restarts ascend a logit margin.
        restarts: Runs PGD instead, from this many random starts (2 by default).
        seed: Seeds the random starts, and a random model's draws.
        mask: Entries where it is false do not move. It broadcasts against all inputs together, or
            is a function of a batch of them.
        constraint: ``fn(inputs, perturbed)`` gives a row for each example, wanted ``<= 0``. The
            attack keeps to it, and only points that satisfy it up to rounding count.
        equality: The same, wanted ``== 0``.
        loss: ``fn(output, targets)`` gives a row for each example, which the attack raises.
        score: The same for what is reported; higher is better. Each defaults to minus the other.
        keep: Returns every example's worst point, in ``result.adversarial``.
        target: A class, or one for each example. An example is then robust unless the attack
            makes the model choose that class.
        samples: Draws of a random model that each gradient and each decision average (EOT). By
            default randomness is detected, and gets 16.
        at: A module whose output is attacked in place of the inputs; of a tuple, the first entry.
        quick: Runs only the start of the attack, in about 12 calls, for validation in training.
        progress: Shows a bar on a terminal, once the evaluation has taken a few seconds.
        multilabel: Whether targets shaped like the logits are a yes or no for each label. By
            default they are one-hot, if all of their rows are.
        probabilities: Whether the model ends in a sigmoid or a softmax. By default its graph and
            its outputs tell.
        batch_size: The most examples in one call of the model, where an example's runs and
            candidates count one each. Larger batches of a loader are cut to it. By default it is
            the size of the data's batches, which is 250 at most for tensors and datasets.

    Examples:
        >>> model, inputs = nn.Linear(4, 1), torch.rand(16, 4)
        >>> data, attack = (inputs, model(inputs).detach()), Perturbation("linf", 0.1)
        >>> result = evaluate(model, data, attack, loss=nn.L1Loss(reduction="none"))
        >>> result.robust_accuracy < result.clean_accuracy
        True
    """
    if attack is None:
        raise TypeError("attack must be one Perturbation or Edits. For none, give it an eps of 0.")
    plain_pgd = steps is not None or restarts is not None
    if plain_pgd and quick:
        raise ValueError("quick=True shortens the default attack. Leave out steps and restarts.")
    steps = _checks.count("steps", PGD_STEPS if steps is None else steps)
    restarts = _checks.count("restarts", PGD_RESTARTS if restarts is None else restarts)
    evaluator = Evaluator(
        model,
        attack,
        DomainConstraints(constraint, equality),
        seed,
        mask,
        target,
        samples,
        at,
        task=None if loss is None and score is None else tasks.OwnTask(loss, score),
        undo_softmax=not plain_pgd,
        multilabel=multilabel,
        probabilities=probabilities,
        batch_size=batch_size,
    )
    if plain_pgd:
        attacks = pgd_attacks(attack.threat_model, steps, restarts, seed)
    else:
        attacks = default_attacks(attack.threat_model, quick)
    columns = evaluator.columns

    def attack_batch(search: Search) -> None:
        search.run(attacks)
        columns.add(robust=search.verdict(), **search.notes)
        if sum(map(len, columns.parts.get("shown", ()))) < KEPT_EXAMPLES:
            shown, attacked = search.batch.inputs[:KEPT_EXAMPLES], search.point[:KEPT_EXAMPLES]
            columns.add(shown=search.batch.decode(shown), attacked=search.batch.decode(attacked))
        if keep:
            columns.add(adversarial=search.batch.decode(search.point))

    messages = evaluator.run(data, attack_batch, progress)
    clean, labels = columns["clean"], columns.parts["labels"]
    robust = columns["robust"].to(clean.dtype)
    same_shape = len({part.shape[1:] for part in labels}) == 1
    return Evaluation(
        fraction(clean),
        fraction(robust),
        torch.cat(labels) if same_shape else labels[0][:0],
        clean,
        robust,
        (columns["shown"][:KEPT_EXAMPLES], columns["attacked"][:KEPT_EXAMPLES]),
        columns["adversarial"] if keep else None,
        evaluator.adapter.calls / len(clean),
        messages,
    )
