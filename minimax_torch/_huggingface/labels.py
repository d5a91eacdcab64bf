"""What a batch's labels say about its task and its loss."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES
from transformers.trainer_pt_utils import find_batch_size

from .._model.outputs import find_logits, logits_of
from .inputs import Inputs, is_encoder_decoder

IGNORED = -100
CAUSAL_MODELS = frozenset(MODEL_FOR_CAUSAL_LM_MAPPING_NAMES.values())


class Labels:
    """Reads batches for one model."""

    def __init__(self, model: nn.Module, names: Sequence[str]) -> None:
        self._key = names[0] if len(names) == 1 else "labels"
        self._config = getattr(model, "config", None)
        kinds = {kind.__name__ for module in model.modules() for kind in type(module).__mro__}
        self._shifted = bool(kinds & CAUSAL_MODELS) and not any(
            map(is_encoder_decoder, model.modules())
        )
        self._ctc = any(kind.endswith("ForCTC") for kind in kinds)
        self.summed = self._ctc and getattr(self._config, "ctc_loss_reduction", None) == "sum"

    def of(self, batch: Inputs) -> Any:
        """Return the batch's labels, or None."""
        return batch.get(self._key)

    def count(self, batch: Inputs) -> int:
        """Return the number of terms that the batch's loss is a mean over."""
        labels = batch.get("shift_labels", self.of(batch))
        if not isinstance(labels, Tensor) or self._ctc:  # a term for each example
            return find_batch_size(batch) or 1
        if self._shifted and labels.ndim > 1 and "shift_labels" not in batch:
            labels = labels[..., 1:]  # nothing predicts the first token
        ignored = getattr(self._config, "semantic_loss_ignore_index", IGNORED)
        return int(labels.ne(ignored).sum())

    def classified(self, output: Any, batch: Inputs) -> tuple[Tensor, Tensor] | None:
        """Return the logits and the classes, if the task is to choose one class per example."""
        logits, labels = find_logits(output), self.of(batch)
        if not (isinstance(logits, Tensor) and isinstance(labels, Tensor)):
            return None
        if labels.is_floating_point() or getattr(self._config, "problem_type", "") == "regression":
            return None
        if logits.ndim != 2 or labels.shape not in ((len(logits),), (len(logits), 1)):
            return None
        return logits_of(logits), labels.flatten().to(logits.device, torch.long)
