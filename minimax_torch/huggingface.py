"""Adversarial training under Hugging Face's Trainer. It needs the ``huggingface`` extra."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers import Trainer

from ._adversary.perturbation import Perturbation
from ._evaluation.classifier import logits_of
from ._evaluation.robustness import evaluate
from ._optimizer.optimizer import FALOptimizer
from .formulations import Outputs

__all__ = ["AdversarialTrainer"]

Constraints = Mapping[str, Callable[..., Any]]
Move = Callable[[Tensor, Tensor | None], Tensor]  # takes the attacked tensor and its mask


class AdversarialTrainer(Trainer):
    """A ``transformers.Trainer`` that attacks word embeddings, or else ``pixel_values``.

    Padding does not move. The optimizer that the arguments choose becomes the base of a
    `FALOptimizer`, and accumulated batches become its micro-batches. Evaluation adds
    ``robust_accuracy`` for a classifier, and else ``robust_loss``. For warm starts on inputs of one
    shape, wrap the dataset in `Indexed` and set ``remove_unused_columns=False``.

    Args:
        *arguments: Trainer's.
        attack: The adversary. For ``pixel_values``, eps and bounds are in their normalized units.
        constraints: Callables by name, as `FALOptimizer.add_constraint` takes them. One with an
            argument gets `formulations.Outputs`, whose ``losses`` are None but for a classifier.
        adversary_constraints: The same for `FALOptimizer.add_adversary_constraint`.
        inner_steps: Fixes the inner passes per step, which also skips the attack's warm-up.
        evaluation_steps: PGD steps for the robust metrics; 0 leaves them out.
        **settings: Trainer's.

    Examples:
        >>> trainer = AdversarialTrainer(  # doctest: +SKIP
        ...     model=model, args=arguments, train_dataset=rows, attack=Perturbation("l2", 0.5)
        ... )
    """

    def __init__(
        self,
        *arguments: Any,
        attack: Perturbation,
        constraints: Constraints | None = None,
        adversary_constraints: Constraints | None = None,
        inner_steps: int | None = None,
        evaluation_steps: int = 10,
        **settings: Any,
    ) -> None:
        super().__init__(*arguments, **settings)
        if not isinstance(attack, Perturbation):
            raise TypeError(f"attack must be a Perturbation, got {type(attack).__name__}.")
        if (
            self.args.fp16
            or self.args.n_gpu > 1
            or self.is_deepspeed_enabled
            or self.is_fsdp_enabled
        ):
            raise ValueError(
                "AdversarialTrainer takes bf16 but not fp16, and one process per GPU (torchrun) "
                "but not DataParallel, DeepSpeed or FSDP. For those, use FALOptimizer in your "
                "own loop."
            )
        self.attack = attack
        self._constraints = dict(constraints or {}), dict(adversary_constraints or {})
        self._inner_steps, self._evaluation_steps = inner_steps, evaluation_steps
        self._waiting: list[dict[str, Any]] = []
        self._fal: _StepsEarly | None = None
        if self.optimizer is not None:  # type: ignore[has-type]
            self.create_optimizer()

    def create_optimizer(self, *arguments: Any, **settings: Any) -> Any:
        """Make the optimizer that the training arguments describe the base of ours."""
        base = super().create_optimizer(*arguments, **settings)
        if self._fal is not None and self._fal in (base, getattr(base, "optimizer", None)):
            return base
        if isinstance(base, FALOptimizer):
            raise TypeError(
                "AdversarialTrainer builds its own FALOptimizer. Pass a plain optimizer."
            )
        self.optimizer = self._fal = _StepsEarly(
            base.param_groups,
            self.attack,
            base=lambda *_, **__: base,
            inner_steps=self._inner_steps,
            max_grad_norm=self.args.max_grad_norm or None,
        )
        registrars = self._fal.add_constraint, self._fal.add_adversary_constraint
        for register, own in zip(registrars, self._constraints, strict=True):
            for name, fn in own.items():
                register(fn, name=name)
        return self.optimizer

    def training_step(
        self, model: nn.Module, inputs: Any, num_items_in_batch: Any = None
    ) -> Tensor:
        """Hold each batch back until the last of its group, then step on all of them."""
        self._waiting.append(self._prepare_inputs(inputs))
        if not self.accelerator.sync_gradients:
            return torch.zeros((), device=self.args.device)
        assert self._fal is not None
        batches, self._waiting = self._waiting, []
        # Many models ignore the group's count of labels, so the batches are weighed here instead.
        counts = torch.stack([self._counted(batch) for batch in batches])
        weights, items = len(batches) * counts / counts.sum(), None
        if self.compute_loss_func is not None:  # which is told that count, and returns a share
            weights, items = torch.full_like(weights, len(batches)), num_items_in_batch
        loss = functools.partial(self._loss, model.train(), items)
        closures = [functools.partial(loss, *pair) for pair in zip(weights, batches, strict=True)]
        return self._fal.step(closures).float()

    def log(self, logs: dict[str, float], *arguments: Any, **settings: Any) -> None:
        """Add the optimizer's metrics, and the gradient's norm before clipping."""
        if "loss" in logs and self._fal is not None:
            metrics = self._fal.metrics
            logs |= {name: value for name, value in metrics.items() if name != "loss"}
            logs["grad_norm"] = logs.pop("residual/x", float("nan"))
        super().log(logs, *arguments, **settings)

    def evaluation_loop(self, dataloader: Any, *arguments: Any, **settings: Any) -> Any:
        """Add the metric under attack, for data that has labels."""
        output: Any = super().evaluation_loop(dataloader, *arguments, **settings)
        scores: dict[str, list[Tensor]] = {}
        for inputs in dataloader if self._evaluation_steps else ():
            if "labels" in inputs:
                name, found = self._attacked_scores(dict(self._prepare_inputs(inputs)))
                gathered = self.accelerator.gather_for_metrics(found.to(self.args.device))
                scores.setdefault(name, []).append(gathered)
        prefix = settings.get("metric_key_prefix", "eval")
        output.metrics.update(
            {f"{prefix}_{k}": float(torch.cat(v).mean()) for k, v in scores.items()}
        )
        return output

    def _counted(self, batch: dict[str, Any]) -> Tensor:
        """Return the number of labels that the batch's loss is a mean over."""
        labels = batch.get("labels")
        if not isinstance(labels, Tensor):
            return torch.ones((), device=self.args.device)
        predicts_next = getattr(self.model, "loss_type", None) == "ForCausalLM" and labels.ndim == 2
        return (labels[:, 1:] if predicts_next else labels).ne(-100).sum().clamp(min=1)

    def _loss(
        self, model: nn.Module, items: Any, factor: Tensor, batch: Any
    ) -> tuple[Tensor, Outputs]:
        batch = dict(batch)
        seen: list[Tensor] = []
        index, labels = batch.pop("index", None), batch.get("labels")

        def move(inputs: Tensor, mask: Tensor | None) -> Tensor:
            seen.extend((inputs, self.attack(inputs, index, mask=mask)))
            return seen[1].clone()  # the model may change it in place

        with _moved(self.model, batch, move), self.compute_loss_context_manager():
            loss, output = self.compute_loss(model, batch, True, num_items_in_batch=items)
        logits, losses = output.get("logits") if isinstance(output, Mapping) else None, None
        if _is_classification(logits, labels):
            logits = logits_of(logits)
            losses = F.cross_entropy(logits, labels, reduction="none")
        return factor * loss, Outputs(seen[0], seen[1], labels, logits, losses)  # type: ignore[arg-type]

    def _attacked_scores(self, batch: dict[str, Any]) -> tuple[str, Tensor]:
        batch.pop("index", None)
        seen: list[Any] = []

        def note(inputs: Tensor, mask: Tensor | None) -> Tensor:
            seen.extend((inputs.clone(), mask))
            return inputs

        with torch.no_grad(), _moved(self.model, own := dict(batch), note):
            classifies = _is_classification(self.model(**own).get("logits"), batch["labels"])  # type: ignore[misc]
        data = {f"own_{key}": value for key, value in batch.items()}
        data |= {"x": seen[0], "labels": batch["labels"]}
        run = functools.partial(
            evaluate,
            _Replacing(self.model),
            [data],
            self.attack,
            mask=seen[1],
            steps=self._evaluation_steps,
            restarts=1,
        )
        if classifies:
            return "robust_accuracy", run().robust.float()
        return "robust_loss", -run(loss=lambda out, labels: out["loss"].expand(len(labels))).robust


class _StepsEarly(FALOptimizer):
    """It steps within `training_step`, so Trainer's own call, without a closure, is passed over."""

    def step(self, closure: Any = None, **settings: Any) -> Any:  # type: ignore[override]
        return None if closure is None else super().step(closure, **settings)


class _Replacing(nn.Module):
    """The model as a function of the attacked tensor, which `evaluate` needs."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model = model

    def forward(self, x: Tensor, **rest: Any) -> Any:
        batch = {key.removeprefix("own_"): value for key, value in rest.items()}
        with _moved(self.model, batch, lambda *_: x):
            return self.model(**batch)


@contextlib.contextmanager
def _moved(model: Any, batch: dict[str, Any], move: Move) -> Iterator[None]:
    """Have the model see the attacked tensor, by changing the batch or through a hook.

    The hook keeps ``input_ids`` in the call: some models find their padding or positions by them.
    """
    mask = batch.get("attention_mask")
    mask = mask.bool()[..., None] if mask is not None and mask.ndim == 2 else None
    for key in ("pixel_values", "inputs_embeds"):
        if key in batch:
            batch[key] = move(batch[key], mask if key == "inputs_embeds" else None)
            yield
            return
    if "input_ids" not in batch:
        raise ValueError(f"A batch needs input_ids or pixel_values, but has {', '.join(batch)}.")
    table, pending = model.get_input_embeddings(), [True]

    def hook(module: nn.Module, arguments: Any, vectors: Tensor) -> Tensor | None:
        # A decoder may look its own tokens up in the same table, after the encoder.
        return move(vectors, mask) if pending and pending.pop() else None

    twins = [m for m in model.modules() if type(m) is type(table) and m.weight is table.weight]
    with contextlib.ExitStack() as stack:
        for module in twins:
            stack.enter_context(module.register_forward_hook(hook))
        yield
    if pending:
        raise ValueError("The model never called its input embeddings, so nothing was attacked.")


def _is_classification(logits: Any, labels: Any) -> bool:
    tensors = isinstance(logits, Tensor) and isinstance(labels, Tensor)
    return tensors and (logits.ndim, labels.ndim) == (2, 1) and not labels.is_floating_point()
