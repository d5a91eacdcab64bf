"""Writes a run's model as a ``torch.export`` program, which runs without this package."""

from __future__ import annotations

import json
from pathlib import Path

import torch

from ..errors import UsageError, first_line
from ..files import write_atomically
from ..runs import checkpoints
from ..runs.run_data import expected_by

FORMAT = 1


def export(folder: Path, path: Path | None) -> str:
    """Write the program, with the class names inside it, and say how to use it."""
    best, path = checkpoints.load(folder / checkpoints.BEST), path or folder / "model.pt2"
    model, expected = checkpoints.model_of(best), expected_by(best)
    inputs = torch.rand(5, *best["architecture"]["shape"])
    try:
        batch = {0: torch.export.Dim.AUTO}
        program = torch.export.export(model, (inputs[:2].clone(),), dynamic_shapes=(batch,))
        for part in (inputs[:1], inputs):
            torch.testing.assert_close(program.module()(part), model(part), rtol=1e-3, atol=1e-4)
    except Exception as error:  # tracing a user's model can fail in any way
        raise UsageError(
            f"Model {best['architecture']['name']} cannot be exported for any batch size "
            f"({first_line(error)}). Write x.shape[0] for len(x), and branch on no tensor's value."
        ) from None
    about: dict[str, object] = {
        "format": FORMAT,
        "classes": expected.classes,
        "shape": expected.shape,
    }
    if expected.table is not None:
        about |= {"features": expected.table.features(), "columns": expected.table.columns}
    extras = {"classes.json": json.dumps(expected.classes), "about.json": json.dumps(about)}
    write_atomically(path, lambda file: torch.export.save(program, file, extra_files=extras))
    return (
        f"Wrote {path}. To use it:\n"
        '  files = {"classes.json": "", "about.json": ""}\n'
        f"  model = torch.export.load({str(path)!r}, extra_files=files).module()"
    )
