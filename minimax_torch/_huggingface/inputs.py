"""Finds what to attack in a batch: a floating-point input, word embeddings or a hidden layer."""

from __future__ import annotations

import contextlib
import difflib
import functools
import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._adversary.examples import Perturb
from .._adversary.hidden_layers import LayerAttack
from .._adversary.perturbation import Perturbation
from .._model.layers import embedding_tables, on_output
from .._model.modes import overridden
from .._model.padding import MASKS, input_mask, token_mask
from .normalization import adopt_normalization

Inputs = dict[str, Any]
# Is given an attack, a clean tensor and its mask. Returns what to do to that tensor.
Perturber = Callable[[Perturbation, Tensor, Tensor | None], Perturb]

TOKENS = "input_ids"


class AttackedModel:
    """Applies each `Perturbation` at its place: None, a key of the batch or a module's name.

    Word embeddings are attacked through a hook, which keeps ``input_ids`` in the call: some models
    find their padding or positions by them.
    """

    def __init__(
        self,
        model: nn.Module,
        attacks: Sequence[tuple[Perturbation, str | None]],
        processor: Any,
        label_names: Sequence[str],
    ) -> None:
        self.model, self.attacks = model, attacks
        self.processor, self._label_names = processor, label_names
        self._tables = embedding_tables(model)
        self._has_decoder = any(map(is_encoder_decoder, model.modules()))
        # In training mode, wav2vec2's encoder sets its input's `requires_grad`, which needs a leaf.
        self._for_input_gradients = [
            (m, "training", False) for m in model.modules() if getattr(m, "_requires_grad", False)
        ]
        self._hooked = False
        self._pass: _Pass | None = None
        # Attacking within a hook splits a compiled graph. So a model that has been seen to embed
        # one text, as it is, gets that text's vectors attacked before the call.
        self._only_lookup: tuple[nn.Module, str] | None = None
        self._ready: Tensor | None = None

    @contextlib.contextmanager
    def hooked(self) -> Iterator[None]:
        """Keep the embeddings' hooks in place. A compiled model recompiles for each new hook."""
        with contextlib.ExitStack() as stack:
            if not self._hooked:
                for table in self._tables:
                    stack.enter_context(on_output(table, functools.partial(self._on_lookup, table)))
                self._hooked = True
                stack.callback(setattr, self, "_hooked", False)
            yield

    @contextlib.contextmanager
    def attacked(self, clean: Inputs, perturber: Perturber) -> Iterator[Inputs]:
        """Yield a copy of the batch. Within the block, the model sees it under attack."""
        batch, state = dict(clean), _Pass(clean, perturber, self._has_decoder)
        with contextlib.ExitStack() as stack:
            for attack, place in self.attacks:
                keys = [place] if place else self.default_keys(clean)
                if keys == [TOKENS] or (keys[0] in clean and not _is_float(clean[keys[0]])):
                    state.on_tokens.append(attack)
                elif keys[0] in clean:
                    for key in keys:
                        if "pixel_values" in key:
                            adopt_normalization(attack, self.processor)
                        perturb = perturber(attack, batch[key], input_mask(clean, key))
                        batch[key] = perturb(batch[key])
                        if batch[key].requires_grad:
                            stack.enter_context(overridden(self._for_input_gradients))
                else:
                    at_layer = functools.partial(state.at_layer, attack)
                    layer = LayerAttack(attack.as_player(), self.layer(keys[0]), at_layer)
                    stack.enter_context(layer.active())
            stack.callback(vars(self).update, _pass=None, _ready=None)
            if self._hooked and self._only_lookup and self._only_lookup[1] in clean:
                table, key = self._only_lookup
                self._ready = state.at_lookup(table, clean[key], table(clean[key]))
            else:
                stack.enter_context(self.hooked())
                self._pass = state
            yield batch
        if state.on_tokens and len(state.texts) == 1:
            self._only_lookup = state.texts[0]
        if state.on_tokens and not state.texts:
            raise ValueError(
                f"Nothing was attacked: the batch ({', '.join(clean)}) has no known floating-point "
                "input, and the model called no word embeddings. Name a key of the batch or a "
                "module in AdversarialTrainer's at=."
            )

    def _on_lookup(self, table: nn.Module, vectors: Tensor, arguments: Any) -> Tensor | None:
        if self._ready is not None:
            ready, self._ready = self._ready, None
            return ready.reshape(vectors.shape)
        if self._pass is None or not arguments or _is_float(arguments[0]):
            return None
        return self._pass.at_lookup(table, arguments[0], vectors)

    def default_keys(self, batch: Inputs) -> list[str]:
        """Return the keys of the batch that are attacked unless `at` names others."""
        floats = [
            key
            for key, value in batch.items()
            if _is_float(value) and key not in self._label_names and "decoder" not in key
        ]
        for name in MASKS:
            keys = [key for key in floats if name in key]  # several for pairs
            if keys:
                return keys
        first = next(iter(inspect.signature(self.model.forward).parameters), None)
        main = getattr(self.model, "main_input_name", first)
        if TOKENS not in batch and main in floats:
            return [main]
        return floats if len(floats) == 1 and not self._tables else [TOKENS]

    def layer(self, name: str) -> nn.Module:
        """Find a module by its name, or by its name's end: PEFT and compiling add prefixes."""
        with contextlib.suppress(AttributeError):
            return self.model.get_submodule(name)
        modules = dict(self.model.named_modules())
        found = [full for full in modules if full.endswith(f".{name}")]
        if len(found) == 1:
            return modules[found[0]]
        near = found[:3] or difflib.get_close_matches(name, modules, cutoff=0.3)
        raise ValueError(
            f"at={name!r} names no key of the batch, and {len(found) or 'none'} of the model's "
            f"modules. Take a name from model.named_modules(), such as {', '.join(near)}."
        )


class _Pass:
    """The hooks' state during one computation of the loss, which may call the model often."""

    def __init__(self, batch: Inputs, perturber: Perturber, has_decoder: bool) -> None:
        self.batch, self.perturber, self.has_decoder = batch, perturber, has_decoder
        self.on_tokens: list[Perturbation] = []
        # For each text embedded so far: its table and key, if the model took it as it is.
        self.texts: list[tuple[nn.Module, str] | None] = []
        self.mask = batch.get("attention_mask")  # of the text that the model is reading

    @torch.compiler.disable
    def at_lookup(self, table: nn.Module, ids: Tensor, vectors: Tensor) -> Tensor:
        """Perturb the embeddings of one text for each example."""
        key, time_first = self._key_of(ids)
        if key is not None:
            self.mask = self.batch.get(key.replace(TOKENS, "attention_mask"))
            shape = self.batch[key].shape  # with a dimension for the choices, if there are any
        elif self.has_decoder and self.texts:  # the decoder's tokens are the targets
            labels = self.batch.get("labels")
            targets = labels != -100 if isinstance(labels, Tensor) else None
            self.mask = self.batch.get("decoder_attention_mask", targets)
            return vectors
        else:  # the caller has joined or padded the batch's texts
            padding = getattr(table, "padding_idx", None)
            self.mask, shape = None if padding is None else ids != padding, ids.shape
        self.texts.append((table, key) if key and not time_first else None)
        if not self.on_tokens:
            return vectors
        texts = vectors.transpose(0, 1) if time_first else vectors.reshape(*shape, -1)
        for attack in self.on_tokens:
            texts = self.perturber(attack, texts, token_mask(self.mask, texts))(texts)
        return texts.transpose(0, 1) if time_first else texts.reshape(vectors.shape)

    def at_layer(self, attack: Perturbation, states: Tensor) -> Perturb:
        """Return the perturbation of a hidden layer's output."""
        ids = self.batch.get(TOKENS)
        # A multiple-choice model runs each choice as a row of its own.
        choices = isinstance(ids, Tensor) and ids.ndim == 3 and len(states) == ids.shape[:2].numel()
        examples = states.unflatten(0, self.batch[TOKENS].shape[:2]) if choices else states
        perturb = self.perturber(attack, examples, token_mask(self.mask, examples))
        return lambda clean: perturb(clean.reshape(examples.shape)).reshape(clean.shape)

    def _key_of(self, ids: Tensor) -> tuple[str | None, bool]:
        """Say which of the batch's texts these ids are, and whether they come transposed."""
        texts = {
            key: value
            for key, value in self.batch.items()
            if TOKENS in key and "decoder" not in key and isinstance(value, Tensor)
            if value.numel() == ids.numel()
        }
        for key, value in texts.items():  # comparing addresses spares a wait for the device
            if value.data_ptr() == ids.data_ptr() and value.shape[-1] == ids.shape[-1]:
                return key, False
        for key, value in texts.items():
            if torch.equal(value.flatten(), ids.flatten().to(value)):
                return key, False
            if ids.ndim == 2 and torch.equal(value, ids.T.to(value)):  # as in XLNet
                return key, True
        return None, False


def is_encoder_decoder(model: nn.Module) -> bool:
    """Say whether the model's config says so."""
    return getattr(getattr(model, "config", None), "is_encoder_decoder", False)


def _is_float(value: Any) -> bool:
    return isinstance(value, Tensor) and value.is_floating_point()
