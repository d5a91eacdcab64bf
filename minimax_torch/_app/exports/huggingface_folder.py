"""A Hugging Face model as the folder that ``save_pretrained`` writes, with a model card."""

from __future__ import annotations

import functools
import shutil
import tempfile
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..errors import UsageError, first_line
from ..files import write_atomically
from ..models import huggingface, text, weights
from ..text import encodable
from . import about, image_processor, model_card, program

MARK = "about.json"  # by which an earlier export's folder is known


def write(model: Any, checkpoint: dict[str, Any], path: Path, run: Path) -> str:
    """Write the folder if transformers loads the same model from it, and say how to use it."""
    name = model.architecture["name"]
    if "files" not in model.architecture:
        raise UsageError(
            f"A folder is for a Hugging Face model, and {name} is none. Export to FILE.onnx or "
            "FILE.pt2."
        )
    if path.is_file() or (any(path.glob("*")) and not (path / MARK).is_file()):
        raise UsageError(f"{path} exists, and is no earlier export. Choose a new or empty folder.")
    is_text = isinstance(model, text.TextClassifier)
    task = "text-classification" if is_text else "image-classification"
    with huggingface.quiet_library(name) as library, tempfile.TemporaryDirectory() as draft:
        _save(library, model, checkpoint["classes"], draft)
        try:
            _compare(library, model, draft)
        except ValueError as error:
            raise UsageError(
                f"transformers would not load this run's model from a folder: {first_line(error)}. "
                "Export to FILE.onnx or FILE.pt2."
            ) from None
        card = model_card.of_run(run, checkpoint, task)
        path.mkdir(parents=True, exist_ok=True)
        write_atomically(path / MARK, about.metadata(checkpoint)[MARK].encode())
        write_atomically(path / "README.md", card.encode())
        for file in Path(draft).iterdir():
            with file.open("rb") as source:
                write_atomically(path / file.name, functools.partial(shutil.copyfileobj, source))
    return (
        f"Wrote {path}, with a model card in README.md. To use it:\n"
        f"  classify = transformers.pipeline({task!r}, {str(path)!r})"
    )


def _save(library: Any, model: Any, classes: list[str], folder: str) -> None:
    """Save the network with all that the run's model does around it."""
    network, config = model.network, model.network.config
    config.id2label = dict(enumerate(map(encodable, classes)))
    config.label2id = {label: number for number, label in config.id2label.items()}
    if config.model_type == "timm_wrapper":  # which saves these in place of id2label
        config.label_names, config.num_classes = list(config.id2label.values()), len(classes)
    config.problem_type = "single_label_classification"  # which makes a pipeline take the softmax
    state = dict(network.state_dict())
    if model.logit_shift is not None:
        bias = f"{weights.last_layer(network)}.bias"
        if bias not in state or state[bias].shape != model.logit_shift.shape:
            raise UsageError(
                "This run has a calibrated threshold, but its model's head has no bias that could "
                "hold it, so a folder would predict differently. Export to FILE.onnx or FILE.pt2."
            )
        state[bias] = state[bias] + model.logit_shift
    if isinstance(model, text.TextClassifier):
        _tokenizer(model).save_pretrained(folder)
    else:
        state |= image_processor.for_rgb(model)
        image_processor.save(library, model, folder)
    network.save_pretrained(folder, state_dict=state)


def _tokenizer(model: Any) -> Any:
    """Return the tokenizer, set to cut and pad as the run does."""
    own = text.tokenizer_for(model.architecture)
    tokenizer = own.tokenizer
    tokenizer.model_max_length = min(model.width, own.limit)
    tokenizer.padding_side = tokenizer.init_kwargs["padding_side"] = "right"
    if tokenizer.pad_token is None:
        tokenizer.pad_token = tokenizer.convert_ids_to_tokens(model.network.config.pad_token_id)
    return tokenizer


def _compare(library: Any, model: Any, folder: str) -> None:
    """Load the folder as a user would. A difference from the model is a ValueError."""
    is_text = isinstance(model, text.TextClassifier)
    loaded = huggingface.auto_class(library, is_text).from_pretrained(folder)
    if loaded.config.id2label != model.network.config.id2label:
        raise ValueError("its config does not keep the classes' names")

    def logits(inputs: Tensor) -> Tensor:
        if not is_text:
            return loaded(image_processor.pixel_values(model, inputs)).logits
        mask = (inputs != text.PADDING).to(torch.long)
        return loaded(input_ids=model.padded(inputs), attention_mask=mask).logits

    program.compare(logits, model)
    if not is_text:
        image_processor.check(library, model, folder)
