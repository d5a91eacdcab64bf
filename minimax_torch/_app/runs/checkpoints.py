"""Checkpoint files. Each holds its format, the model's description and its weights."""

from __future__ import annotations

import os
import zipfile
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ..._legacy.run_folder import CHECKPOINT_FORMAT as FORMAT
from ..._legacy.run_folder import migrated_checkpoint
from ..data.raw import remark
from ..errors import UsageError, first_line
from ..files import write_atomically
from ..models import architectures

BEST, LAST, REFERENCE = "best.pt", "last.pt", "reference.pt"


def save(path: Path, content: dict[str, Any]) -> None:
    """Write a checkpoint atomically."""
    content = {"format": FORMAT, **content}
    write_atomically(path, lambda file: torch.save(content, file), "run again with resume=true")


def load(path: Path) -> dict[str, Any]:
    """Read a checkpoint onto the CPU. Only tensors and plain containers are accepted."""
    if not path.is_file():
        raise UsageError(
            f"There is no checkpoint {path}. Give the folder of a `minimax-torch train` run."
        )
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise zipfile.BadZipFile("a checksum is wrong")
        content = torch.load(path, map_location="cpu", weights_only=True)
    except MemoryError:
        raise
    except Exception as error:  # damage can surface as nearly any type
        cause = first_line(error)
        if "eights only" in str(error):
            cause = "it holds objects other than tensors"
        raise UsageError(
            f"The checkpoint {path} is truncated or corrupt ({cause}). Restore it from a copy, or "
            "train again into another folder."
        ) from None
    if not isinstance(content, dict) or not isinstance(content.get("format"), int):
        raise UsageError(f"{path} is not a checkpoint of minimax-torch.")
    if content["format"] > FORMAT:
        raise UsageError(
            f"{path} has format {content['format']}, newer than {FORMAT}. Upgrade minimax_torch."
        )
    return migrated_checkpoint(content)


def from_last(folder: Path, key: str, default: Any) -> Any:
    """Return an entry of the last checkpoint, for a command that can do without it."""
    try:
        return load(folder / LAST).get(key, default) if (folder / LAST).exists() else default
    except UsageError:
        remark(
            f"{folder / LAST} cannot be read, so the run's history is left out. {BEST} is whole."
        )
        return default


def model_of(checkpoint: dict[str, Any]) -> nn.Module:
    """Rebuild a checkpoint's model, in eval mode."""
    with torch.random.fork_rng(devices=[]):
        model = architectures.build(**checkpoint["architecture"])
    restore_weights(model, checkpoint)
    return model.eval()


def restore_weights(model: nn.Module, checkpoint: dict[str, Any]) -> None:
    """Load a checkpoint's weights into its model."""
    try:
        model.load_state_dict(checkpoint["model"])
    except RuntimeError:
        name = checkpoint["architecture"]["name"]
        raise UsageError(
            f"The saved weights do not fit model {name}: its code has changed."
        ) from None


def load_model(run_dir: str | os.PathLike[str]) -> nn.Module:
    """Return a run's chosen model: on the CPU, in eval mode, taking raw inputs.

    Those are in [0, 1]; or, for a table, its numbers as they are and a 0 or 1 for each category;
    or, for text, the token ids that the model's ``tokenize(texts)`` gives.

    If the run's model is a ``module:function``, that function is imported and called.

    Args:
        run_dir: The folder of a ``minimax-torch train`` run.

    Examples:
        >>> model = load_model("runs/digits")  # doctest: +SKIP
    """
    return model_of(load(Path(run_dir).expanduser() / BEST))
