"""Adversarial training under Hugging Face's Trainer. It needs the ``huggingface`` extra."""

from __future__ import annotations

import contextlib
import copy
import functools
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import DataLoader
from transformers import Seq2SeqTrainer, Seq2SeqTrainingArguments, Trainer

from . import _checks
from ._adversary.edits.edits import Edits
from ._adversary.examples import Perturb
from ._adversary.perturbation import Perturbation
from ._adversary.weights import WeightPerturbation
from ._audit.plan import is_audited
from ._huggingface import finetuning
from ._huggingface.edits import EditableBatch, worst_edits
from ._huggingface.inputs import AttackedModel, Inputs, is_encoder_decoder
from ._huggingface.labels import Labels
from ._huggingface.optimizer import TrainerOptimizer, no_event
from ._huggingface.robust_metrics import BatchAttack, same_batches_afterwards
from ._huggingface.statement import Statement, as_metrics
from ._model.indexed import Indexed
from ._model.outputs import find_logits
from ._model.texts import copy_of
from ._optimizer.optimizer import FALOptimizer
from ._problem.verdicts import Audit
from ._torch_internals import is_compiled, uncompiled
from .formulations import Outputs

__all__ = ["AdversarialTrainer"]

Constraints = Mapping[str, Callable[..., Any]]


class AdversarialTrainer(Trainer):
    """A ``transformers.Trainer`` that attacks images, speech, text, embeddings or a hidden layer.

    Padding does not move. The optimizer that the arguments choose becomes the base of a
    `FALOptimizer`, and accumulated batches become its micro-batches. Evaluation adds
    ``robust_accuracy`` for a classifier, and else ``robust_loss``; and ``robust_NAME`` for each of
    `compute_metrics`. Given ``Seq2SeqTrainingArguments``, it is a ``Seq2SeqTrainer`` too. For warm
    starts on inputs of one shape, wrap the dataset in `Indexed`.

    Args:
        *arguments: Trainer's.
        attack: The adversary, or a list of them, as `FALOptimizer` takes it. A `Perturbation` of
            ``pixel_values`` with bounds such as (0, 1) takes its ``mean`` and ``std`` from an
            image processor given as ``processing_class``. `Edits` edit the batch's strings; or
            its ``input_ids``, as the text that a tokenizer given there decodes; or its images.
        constraints: Callables by name, as `FALOptimizer.add_constraint` takes them. One with an
            argument gets `formulations.Outputs`, whose ``losses`` are None but for a classifier.
        adversary_constraints: The same for `FALOptimizer.add_adversary_constraint`.
        inner_steps: Fixes the inner passes per step, which also skips the attack's warm-up.
        evaluation_steps: PGD steps for the robust metrics; 0 leaves them out. By default a
            classifier gets `evaluate`'s default attack, or its quick form during training.
        at: What to attack in place of the model's input: a module's name, or a key of the batch.
            A list has an entry for each `Perturbation` or `Edits`, with None for the model's input.
        confidence: Such as 0.95. Trains so that the ready-made `constraints` hold on new data, and
            ends with their `audit`, in ``audit_result``. It holds a third of the training rows out.
        audit_dataset: Rows for `confidence` to use instead, which nothing else may have seen.
        ramp: `Perturbation`'s, for those without their own. By default a model from
            ``from_pretrained`` gets that of `choose_ramp`, and others none.
        **settings: Trainer's.

    Examples:
        >>> trainer = AdversarialTrainer(  # doctest: +SKIP
        ...     model=model, args=arguments, train_dataset=rows, attack=Perturbation("l2", 0.5)
        ... )
    """

    def __new__(cls, *arguments: Any, **settings: Any) -> Any:
        """Mix ``Seq2SeqTrainer`` in, if the training arguments are its own."""
        given = (*arguments, *settings.values())
        if any(isinstance(value, Seq2SeqTrainingArguments) for value in given):
            cls = cls if issubclass(cls, Seq2SeqTrainer) else _with_generation(cls)  # type: ignore[arg-type]
        return super().__new__(cls)

    def __init__(
        self,
        *arguments: Any,
        attack: Perturbation | Edits | WeightPerturbation | Sequence[Any],
        constraints: Constraints | None = None,
        adversary_constraints: Constraints | None = None,
        inner_steps: int | None = None,
        evaluation_steps: int | None = None,
        at: str | Sequence[str | None] | None = None,
        confidence: float | None = None,
        audit_dataset: Any = None,
        ramp: tuple[float, float] | str | None = finetuning.AUTO,
        **settings: Any,
    ) -> None:
        self.attack, self._at = attack, at
        # A run from `model_init` starts from these, not from the last run's perturbations.
        self._first_states = [(a, copy.deepcopy(a.as_player().state())) for a, _ in self._places()]
        if evaluation_steps is not None:
            evaluation_steps = _checks.count("evaluation_steps", evaluation_steps, least=0)
        self._constraints = dict(constraints or {}), dict(adversary_constraints or {})
        self._inner_steps, self._evaluation_steps = inner_steps, evaluation_steps
        self._ramp, self._recent = finetuning.checked_setting(ramp), finetuning.RecentBatches()
        self._micro_batches: list[Inputs] = []
        self._fal: TrainerOptimizer | None = None
        self._training: tuple[AttackedModel, Labels] | None = None
        self._until_trained = contextlib.ExitStack()
        # Seq2SeqTrainer's constructor lacks this argument of Trainer's.
        own = settings.pop("optimizer_cls_and_kwargs", None) if self._is_seq2seq() else None
        super().__init__(*arguments, **settings)
        if own is not None:
            self.optimizer_cls_and_kwargs = own
        if self.args.n_gpu > 1 or self.is_deepspeed_enabled or self.is_fsdp_enabled:
            raise ValueError(
                "AdversarialTrainer takes one process per GPU (torchrun), but not DataParallel, "
                "DeepSpeed or FSDP. For those, use FALOptimizer in your own loop."
            )
        self.audit_result: Audit | None = None
        self._statement: Statement | None = None
        if confidence is not None:
            self._statement = self._held_out(confidence, audit_dataset)
        elif audit_dataset is not None:
            raise ValueError("audit_dataset serves a statement at a confidence, such as 0.95.")
        if self.optimizer is not None:  # type: ignore[has-type]
            self.create_optimizer()

    def create_optimizer(self, *arguments: Any, **settings: Any) -> Any:
        """Make the optimizer that the training arguments describe the base of ours."""
        base = super().create_optimizer(*arguments, **settings)
        inner: Any = base
        while inner is not None and not isinstance(inner, FALOptimizer):
            inner = getattr(inner, "optimizer", None)  # accelerate wraps it for each run
        if inner is not None:
            if inner is self._fal:
                return base
            raise TypeError(
                "AdversarialTrainer builds its own FALOptimizer. Pass a plain optimizer."
            )
        if self._fal is not None:
            for attack, state in self._first_states:
                attack.as_player().load(copy.deepcopy(state))
        self.optimizer = self._fal = TrainerOptimizer(
            base, self.attack, self._inner_steps, self.args.max_grad_norm or None
        )
        registrars = self._fal.add_constraint, self._fal.add_adversary_constraint
        for register, own in zip(registrars, self._constraints, strict=True):
            for name, fn in own.items():
                register(fn, name=name)
        return self.optimizer

    def train(self, *arguments: Any, **settings: Any) -> Any:
        """Train as Trainer does, and leave no hook on the model."""
        try:
            with self._until_trained:
                output = super().train(*arguments, **settings)
            if self._is_constant():
                warnings.warn(finetuning.CONSTANT, RuntimeWarning, stacklevel=2)
        finally:
            self._recent = finetuning.RecentBatches()
            self._micro_batches, self._training = [], None
        if self._statement is not None:
            self.audit_result = self._audit(final=True)
            metrics = as_metrics(self.audit_result)
            output.metrics.update(metrics)
            self.log({key: value for key, value in metrics.items() if not isinstance(value, str)})
            self.save_metrics("audit", metrics, combined=False)
            self.accelerator.print(self.audit_result)
        return output

    def training_step(
        self, model: nn.Module, inputs: Any, num_items_in_batch: Any = None
    ) -> Tensor:
        """Hold each batch back until the last of its group, then step on all of them."""
        self._micro_batches.append(dict(self._prepare_inputs(inputs)))
        if not self.accelerator.sync_gradients:
            return torch.zeros((), device=self.args.device)
        batches, self._micro_batches = self._micro_batches, []
        if self._training is None or self._training[0].model is not self.model:
            self._training = self._readers()
            if self.is_in_train:
                assert self._fal is not None
                attack = self._batch_attack()
                ramped = finetuning.ramped(self, self._fal, self._ramp, attack, batches)
                self._until_trained.enter_context(ramped)
            if self.args.torch_compile or is_compiled(self._training[0].model):
                self._until_trained.enter_context(self._training[0].hooked())
        for batch in batches:
            self._recent.add(batch, self._training[1].of(batch))
        closures = [
            functools.partial(self._loss, model.train(), *share)
            for share in self._shares(batches, num_items_in_batch)
        ]
        assert self._fal is not None
        loss = self._fal.step_for(self, closures).float()
        if self._statement and is_audited(
            self.state.global_step + 1, self.state.max_steps, self._last_ramp()
        ):
            self._fal.tighten(self._audit(final=False))
        return loss

    def log(self, logs: dict[str, float], *arguments: Any, **settings: Any) -> None:
        """Add the optimizer's metrics, and the gradient's norm before clipping."""
        if "loss" in logs and self._fal is not None:
            metrics = self._fal.metrics
            logs |= {name: value for name, value in metrics.items() if name != "loss"}
            logs["grad_norm"] = logs.pop("residual/x", float("nan"))
        super().log(logs, *arguments, **settings)

    def evaluation_loop(
        self,
        dataloader: Any,
        description: str,
        prediction_loss_only: bool | None = None,
        ignore_keys: list[str] | None = None,
        metric_key_prefix: str = "eval",
    ) -> Any:
        """Run Trainer's loop under attack, for data that has labels, and then on clean inputs."""
        loop = functools.partial(super().evaluation_loop, dataloader, description)
        predict, robust = self.prediction_step, {}

        def predict_clean(model: nn.Module, inputs: Any, *rest: Any, **named: Any) -> Any:
            inputs.pop("index", None)
            return predict(model, inputs, *rest, **named)

        with contextlib.ExitStack() as stack:
            stack.enter_context(_replaced(self, "prediction_step", predict_clean))
            if self._evaluation_steps != 0 and self._places():
                robust = self._robust_metrics(loop, prediction_loss_only, ignore_keys)
                # The progress bar has followed the attack, which takes nearly all the time.
                quiet = _replaced(self.callback_handler, "on_prediction_step", no_event)
                stack.enter_context(quiet)
            output: Any = loop(prediction_loss_only, ignore_keys, metric_key_prefix)
        output.metrics.update({f"{metric_key_prefix}_{k}": v for k, v in robust.items()})
        return output

    def _determine_best_metric(self, metrics: Any, trial: Any) -> bool:
        """Pass over a model within the ramp, and rank a constant prediction below any other.

        Early stopping has no best metric to count its patience from until the ramp has ended.
        """
        if self.args.metric_for_best_model is None or self._fal is None:
            return super()._determine_best_metric(metrics, trial)
        ramp, notes = self._last_ramp(), self._fal.notes
        if ramp is not None and self._fal.steps < ramp[1] * (self._fal.total_steps or 0):
            return False
        is_constant = self._is_constant()
        if self.state.best_metric is not None and is_constant != notes.best_is_constant:
            if is_constant:
                return False
            self.state.best_metric = None  # type: ignore[assignment]
        notes.best_is_constant = is_constant
        return super()._determine_best_metric(metrics, trial)

    def _last_ramp(self) -> tuple[float, float] | None:
        """Return the attacks' ramp that ends last."""
        ramps = [attack.ramp for attack, _ in self._places(Perturbation) if attack.ramp]
        return max(ramps, key=lambda ramp: ramp[1], default=None)

    def _is_constant(self) -> bool:
        return self._recent.show_a_constant(self._batch_attack())

    def _set_signature_columns_if_needed(self) -> None:
        """Keep `Indexed`'s column, although the model does not take it."""
        super()._set_signature_columns_if_needed()
        columns: Any = self._signature_columns
        if isinstance(self.train_dataset, Indexed) and "index" not in columns:
            columns.append("index")

    def _is_seq2seq(self) -> bool:
        return isinstance(self, Seq2SeqTrainer)

    def _places(self, kind: Any = (Perturbation, Edits)) -> list[tuple[Any, str | None]]:
        """Pair each adversary of this kind with its entry of `at`."""
        given = self.attack if isinstance(self.attack, (list, tuple)) else [self.attack]
        kinds = (Perturbation, Edits, WeightPerturbation, Tensor, dict)
        if not given or not all(isinstance(adversary, kinds) for adversary in given):
            raise TypeError(
                "attack must be a Perturbation, Edits, a WeightPerturbation or a list of "
                f"adversaries, got {self.attack!r}."
            )
        attacks = [adversary for adversary in given if isinstance(adversary, (Perturbation, Edits))]
        places: Any = self._at if isinstance(self._at, (list, tuple)) else [self._at] * len(attacks)
        named = all(place is None or isinstance(place, str) for place in places)
        if len(places) != len(attacks) or not named or (self._at and not attacks):
            raise ValueError(
                "at must be a name, such as 'bert.encoder.layer.3', or a list with one for each "
                f"Perturbation or Edits, of which there are {len(attacks)}."
            )
        return [pair for pair in zip(attacks, places, strict=True) if isinstance(pair[0], kind)]

    def _readers(self) -> tuple[AttackedModel, Labels]:
        model: Any = self.model
        places = self._places(Perturbation)
        target = AttackedModel(model, places, self.processing_class, self.label_names)
        return target, Labels(model, self.label_names)

    def _held_out(self, confidence: float, audit_dataset: Any) -> Statement:
        if len(self._places()) > 1:
            raise ValueError("confidence covers one Perturbation or Edits, but there are several.")
        seed = self.args.seed if self.args.data_seed is None else self.args.data_seed
        bounds = self._constraints[0]
        statement = Statement(bounds, confidence, self.train_dataset, audit_dataset, seed)
        self.train_dataset = statement.for_training
        classes = getattr(getattr(self.model, "config", None), "num_labels", None)
        statement.check_size(self._audited_batches, classes)
        return statement

    def _audit(self, final: bool) -> Audit:
        assert self._statement is not None
        (place,) = self._places() or [(None, None)]
        with uncompiled():
            return self._statement.measure(self._readers()[0], place, self._audited_batches, final)

    def _audited_batches(self, dataset: Any) -> Iterator[Inputs]:
        """Yield all rows on every rank, since Trainer's own loaders repeat some to fill a batch."""
        collate: Any = self.data_collator
        if hasattr(dataset, "column_names"):
            dataset = self._remove_unused_columns(dataset, "audit")
        else:
            collate = self._get_collator_with_removed_columns(collate, "audit")
        size, key = self.args.eval_batch_size, (self.label_names or ["labels"])[0]
        for given in DataLoader(dataset, size, collate_fn=collate, generator=torch.Generator()):
            batch = {k: v for k, v in self._prepare_inputs(given).items() if k != "index"}
            batch["labels"] = batch.pop(key)
            yield batch

    def _shares(self, batches: list[Inputs], items: Any) -> list[tuple[Inputs, float, Any]]:
        """Give each micro-batch its weight and `num_items_in_batch`, so that they act as one batch.

        Many models take `num_items_in_batch` and ignore it, so each computes its own mean, and the
        means are weighted here. `FALOptimizer` then averages over the micro-batches.
        """
        assert self._training is not None
        labels = self._training[1]
        if self.compute_loss_func is not None:  # it is told the group's count, and returns a share
            averaged = getattr(self, "loss_is_scaled_for_ga", None) is False
            return [(batch, 1 if averaged else len(batches), items) for batch in batches]
        if labels.summed:
            return [(batch, len(batches), None) for batch in batches]
        counted = [(batch, labels.count(batch)) for batch in batches]
        total = float(sum(count for _, count in counted))
        if self.args.world_size > 1:
            items = None  # with which `compute_loss` would scale by the number of processes
            if self.args.average_tokens_across_devices:
                local = torch.tensor(total, device=self.args.device)
                total = float(self.accelerator.reduce(local, "mean"))
        return [
            (batch, len(batches) * count / (total or 1), _count_like(items, count or 1))
            for batch, count in counted
        ]

    def _loss(self, model: nn.Module, batch: Inputs, weight: float, items: Any) -> Any:
        """Return a micro-batch's weighted loss, with `Outputs` if there are constraints."""
        assert self._training is not None
        (target, labels), clean = self._training, dict(batch)
        index = clean.pop("index", None)
        seen: list[Any] = []
        edited = clean
        for attack, key in self._places(Edits):
            editable = EditableBatch(edited, key, target)
            examples = attack(editable.examples, index)
            seen = seen or [editable.examples, examples]
            edited = editable.with_examples(copy_of(examples))

        def perturber(attack: Perturbation, inputs: Tensor, mask: Tensor | None) -> Perturb:
            own = index if index is not None and len(index) == len(inputs) else None
            perturb = attack.as_player().perturber(inputs, own, mask)

            def perturb_and_note(values: Tensor) -> Tensor:
                perturbed = perturb(values)
                if not seen:
                    seen.extend((values, perturbed))
                return perturbed.clone()  # the model may change it in place

            return perturb_and_note

        with target.attacked(edited, perturber) as attacked, self.compute_loss_context_manager():
            if not any(self._constraints):
                return _weighted(
                    self.compute_loss(model, attacked, num_items_in_batch=items), weight
                )
            loss, output = self.compute_loss(model, attacked, True, num_items_in_batch=items)
        classified = labels.classified(output, clean)
        logits, targets = classified or (find_logits(output), labels.of(clean))
        losses: Any = classified and F.cross_entropy(logits, targets, reduction="none")
        inputs, perturbed = seen or [next(iter(clean.values()))] * 2
        return _weighted(loss, weight), Outputs(inputs, perturbed, targets, logits, losses, clean)

    def _batch_attack(self) -> BatchAttack:
        target, labels = self._readers()

        def compute_loss(batch: Inputs) -> Any:
            items = torch.tensor(labels.count(batch), device=self.args.device).clamp(min=1)
            with self.compute_loss_context_manager():
                return self.compute_loss(target.model, batch, True, num_items_in_batch=items)

        return BatchAttack(target, labels, compute_loss, self._evaluation_steps, self.is_in_train)

    def _robust_metrics(
        self, loop: Callable[..., Any], loss_only: bool | None, ignore_keys: list[str] | None
    ) -> dict[str, float]:
        """Run the evaluation loop with each batch attacked, so that its arithmetic is the same."""
        attack, predict, scores = self._batch_attack(), self.prediction_step, []
        target, labels = attack.target, attack.labels

        def predict_attacked(model: nn.Module, inputs: Any, *rest: Any, **named: Any) -> Any:
            batch = {k: v for k, v in self._prepare_inputs(inputs).items() if k != "index"}
            if not self._has_loss(batch):
                return None, None, None
            with uncompiled():
                for edits, key in self._places(Edits):
                    batch = worst_edits(
                        EditableBatch(batch, key, target),
                        edits,
                        target.model,
                        lambda own: attack.compute_loss(own)[1],
                        labels.of(batch),
                        self.is_in_train,
                    )
                worst, right = attack.run(batch)
                if right is not None:
                    scores.append(self.accelerator.gather_for_metrics(right.to(self.args.device)))
                with target.attacked(batch, worst()) as attacked:
                    return predict(model, attacked, *rest, **named)

        # A perturbation fits the tokens that it was found for, not those that a decoder generates.
        generates = self._is_seq2seq() and self.args.predict_with_generate  # type: ignore[attr-defined]
        decoder_attacked = self._at is not None or not is_encoder_decoder(target.model)
        if self.compute_metrics is None or (generates and decoder_attacked):
            loss_only = True
        with (
            _replaced(self, "prediction_step", predict_attacked),
            _replaced(self, "gather_function", self.gather_function),  # which the loop resets
            same_batches_afterwards(self.data_collator),
        ):
            metrics = loop(loss_only, ignore_keys, "robust").metrics
        metrics.pop("robust_model_preparation_time", None)
        if scores:
            # The attack stops at the first wrong prediction, so the loss there is no worst case.
            metrics.pop("robust_loss", None)
            metrics["robust_accuracy"] = float(torch.cat(scores).nanmean())
        return metrics

    def _has_loss(self, batch: Inputs) -> bool:
        if self.label_names:
            return all(batch.get(name) is not None for name in self.label_names)
        return "labels" in batch or batch.get("return_loss", self.can_return_loss)


@functools.cache
def _with_generation(kind: type) -> Any:
    return type(kind.__name__, (kind, Seq2SeqTrainer), {"__module__": kind.__module__})


def _weighted(loss: Any, weight: float) -> Tensor:
    # A batch without labels has a mean of NaN and no weight. It still runs, as on the other ranks.
    return weight * (loss if weight else loss.nan_to_num())


def _count_like(items: Any, count: int) -> Tensor | None:
    return None if items is None else torch.full_like(torch.as_tensor(items), count)


@contextlib.contextmanager
def _replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    """Set an attribute for a while. Unlike an override, it also wraps a subclass's method."""
    own = {name: vars(owner)[name]} if name in vars(owner) else {}
    setattr(owner, name, value)
    try:
        yield
    finally:
        delattr(owner, name)
        vars(owner).update(own)
