"""Keeping a model near a pretrained one: in its embeddings under attack, or in its predictions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._adversary.edits.edits import Edits
from .._adversary.perturbation import Perturbation
from .._model.batches import call_with
from .._model.modes import as_deployed, eval_mode
from .._model.outputs import logits_of, span_logits, tensor_of
from .._model.texts import copy_of, is_texts
from .._tensors import upcast
from ._model_bound import ModelBound, Terms, summed
from ._outputs import IGNORED, Model, Outputs, counted, kl_divergence

# Where encoders put their embedding, the most pooled first.
_EMBEDDINGS = ("image_embeds", "text_embeds", "sentence_embedding", "pooler_output")


def embedding_loss(
    model: Model,
    attack: Perturbation | Edits,
    inputs: Any,
    reference: Model,
    index: Tensor | None = None,
    *,
    mask: Tensor | None = None,
) -> tuple[Tensor, Outputs]:
    """Return FARE's loss (Schlarmann et al., 2024), which needs no labels, and the outputs.

    It is the mean over examples of ``|model(attacked inputs) - reference(inputs)|^2``.

    Args:
        model: The encoder being trained. Of a dict, its pooled output is taken if it has one.
        attack: The optimizer's `Perturbation` or `Edits`.
        inputs: The clean batch.
        reference: A copy of the encoder from before training. It runs in eval mode, and takes no
            gradient.
        index: Each example's index in the dataset, for warm starts.
        mask: Where it is false, the inputs do not move.

    Examples:
        >>> import copy
        >>> model, attack = torch.nn.Linear(4, 3), Perturbation("linf", 0.0)
        >>> embedding_loss(model, attack, torch.rand(6, 4), copy.deepcopy(model))[0].item()
        0.0
    """
    _require_distinct(model, reference)

    def clean_embeddings() -> Tensor:
        with torch.no_grad(), eval_mode(reference):
            return _embeddings(reference(copy_of(inputs)))

    perturbed = attack(inputs, index, mask=mask)
    found, wanted = _embeddings(model(copy_of(perturbed))), attack.cached(clean_embeddings)
    _require_same_shape(found, wanted)
    losses = (found - wanted).square().reshape(len(found), -1).sum(1)
    return losses.mean(), Outputs(inputs, perturbed, None, found, losses)  # type: ignore[arg-type]


def drift_bound(model: Model, reference: Model, bound: float) -> ModelBound:
    """Bound the mean KL(reference || model) on clean inputs. For `add_constraint`.

    Both run in eval mode, so the bound is on the model as it will be deployed. The inputs come
    from the closure's outputs: `Outputs`, the clean batch itself, or a dict of keyword arguments.
    With logits for each token, the mean is over the tokens that ``attention_mask`` keeps.

    Args:
        model: The model being trained. It takes one more forward and backward pass.
        reference: A copy of it from before training. It takes no gradient.
        bound: The largest mean divergence, in nats, such as 0.05.

    Examples:
        >>> import copy
        >>> model = torch.nn.Linear(4, 3)
        >>> drift_bound(model, copy.deepcopy(model), 0.05)(torch.rand(6, 4)).item() < 0
        True
    """
    _require_distinct(model, reference)
    return Drift(_checks.positive("bound", bound), model, reference)


class Drift(ModelBound):
    quantity, classifies = "drift", False

    def __init__(self, bound: float, model: Model, reference: Model) -> None:
        super().__init__(bound, model)
        self.reference = reference

    def __call__(self, outputs: Any) -> Tensor:
        return super().__call__(outputs)[0]

    def sums(self, outputs: Any) -> Tensor:
        return summed(self.terms(outputs))

    def terms(self, outputs: Any) -> Terms:
        """Run both models. An example weighs as many as it has tokens that count."""
        assert self.clean is not None
        inputs, labels = outputs, None
        if isinstance(outputs, Outputs):
            inputs = outputs.inputs if outputs.batch is None else outputs.batch
            labels = outputs.labels
        if not (isinstance(inputs, (Tensor, Mapping)) or is_texts(inputs)):
            raise TypeError(
                "drift_bound reads the clean batch from the closure. Return (loss, inputs), with "
                f"a tensor or a dict of the model's arguments; got {type(inputs).__name__}."
            )
        with torch.no_grad():
            wanted = _logits(self.reference, inputs)
        found = _logits(self.clean, inputs)
        _require_same_shape(found, wanted)
        divergences = kl_divergence(wanted, found)
        kept = _counted_positions(divergences, inputs, labels)
        totals = divergences.where(kept, 0.0).reshape(len(kept), -1).sum(1)
        counts = kept.reshape(len(kept), -1).sum(1)
        return Terms(totals / counts.clamp(min=1), counts)


def _logits(model: Model, inputs: Tensor | Mapping[str, Any]) -> Tensor:
    def forward() -> Tensor:
        arguments: Any = inputs if isinstance(inputs, Mapping) else {0: copy_of(inputs)}
        return _classes_last(call_with(model, arguments))

    return as_deployed(model, forward)


def _classes_last(output: Any) -> Tensor:
    """Return the logits with classes last. Several heads' are stacked along dimension 1."""
    spans = span_logits(output)
    if spans is not None:
        return spans
    logits = upcast(tensor_of(output))
    if logits.ndim > 3:  # segmentation has its classes first
        return logits.movedim(1, -1)
    return logits if logits.ndim == 3 else logits_of(logits)


def _counted_positions(divergences: Tensor, inputs: Any, labels: Any) -> Tensor:
    """Say which examples or tokens count: not padding, nor a row whose labels are all ignored."""
    named = inputs if isinstance(inputs, Mapping) else {}
    labels = named.get("labels") if labels is None else labels
    kept = torch.ones_like(divergences, dtype=torch.bool)
    if isinstance(labels, Tensor) and labels.shape[:1] == kept.shape[:1]:
        kept = kept & counted(labels).view(-1, *[1] * (kept.ndim - 1))
    if isinstance(labels, Tensor) and labels.shape == kept.shape:
        return kept & (labels != IGNORED)
    mask = named.get("decoder_attention_mask", named.get("attention_mask"))
    return kept & mask.bool() if mask is not None and mask.shape == kept.shape else kept


def _embeddings(output: Any) -> Tensor:
    if isinstance(output, Mapping):
        found = (output.get(key) for key in (*_EMBEDDINGS, "last_hidden_state"))
        output = next((tensor for tensor in found if tensor is not None), output)
    return upcast(tensor_of(output))


def _require_distinct(model: Model, reference: Model) -> None:
    if model is reference:
        raise ValueError(
            "reference is the model itself, so it would move with it. Pass copy.deepcopy(model), "
            "taken before training."
        )


def _require_same_shape(found: Tensor, wanted: Tensor) -> None:
    if found.shape != wanted.shape:
        raise ValueError(
            f"The model's output has shape {tuple(found.shape)}, but the reference's has "
            f"{tuple(wanted.shape)}. Copy the reference after replacing the model's head."
        )
