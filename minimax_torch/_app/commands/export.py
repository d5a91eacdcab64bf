"""``minimax-torch export``: a run's model in a form that runs without this package."""

from __future__ import annotations

import os
from pathlib import Path

from ..errors import UsageError
from ..exports import huggingface_folder, onnx_file, program
from ..runs import checkpoints, run_folder

WRITERS = {
    ".onnx": onnx_file.write,
    ".pt2": program.write,
    ".pt": program.write,
    ".pth": program.write,
}


def export(folder: Path, target: str | None) -> str:
    """Write the format that the path's suffix names, or a folder, and say how to use it."""
    best = checkpoints.load(folder / checkpoints.BEST)
    path = Path(target).expanduser() if target else folder / "model.pt2"
    run_folder.check_not_its_own(path, folder)
    if path.is_dir() or not path.suffix or str(target).endswith(("/", os.sep)):
        return huggingface_folder.write(checkpoints.model_of(best), best, path, folder)
    if path.suffix.lower() not in WRITERS:
        raise UsageError(
            f"Cannot export to {path}: the suffix {path.suffix} is unknown. Give FILE.pt2 for "
            "torch.export, FILE.onnx, or a FOLDER for a Hugging Face model. If its name has a dot, "
            "end it with a slash."
        )
    return WRITERS[path.suffix.lower()](checkpoints.model_of(best), best, path)
