"""Writes a run's model as a ``torch.export`` program, which runs without this package."""

from __future__ import annotations

import io
import json
from pathlib import Path
from typing import Any

import torch

from ..data.images import RESIZING
from ..errors import UsageError, first_line
from ..files import write_atomically
from ..runs import checkpoints, run_folder
from ..runs.run_data import expected_by

FORMAT = 1


def export(folder: Path, path: Path | None) -> str:
    """Write the program, with the class names inside it, and say how to use it."""
    best, path = checkpoints.load(folder / checkpoints.BEST), path or folder / "model.pt2"
    run_folder.check_not_its_own(path, folder)
    model: Any = checkpoints.model_of(best)
    expected, inputs = expected_by(best), model.example_inputs(5)
    try:
        batch = {0: torch.export.Dim.AUTO}
        program = torch.export.export(model, (inputs[:2].clone(),), dynamic_shapes=(batch,))
        _drop_device_checks(program)
        for part in (inputs[:1], inputs):
            torch.testing.assert_close(program.module()(part), model(part), rtol=1e-3, atol=1e-4)
    except Exception as error:  # tracing a user's model can fail in any way
        raise UsageError(
            f"Model {best['architecture']['name']} cannot be exported for any batch size "
            f"({first_line(error)}). Write x.shape[0] for len(x), and branch on no tensor's value."
        ) from None
    about: dict[str, Any] = {"format": FORMAT, "classes": expected.classes, "shape": expected.shape}
    if expected.schema and expected.schema.text:
        about |= {"tokenizer": best["architecture"]["name"].removeprefix("hf:"), "padding": -1}
    elif expected.schema:
        about |= {"features": expected.schema.features(), "columns": expected.schema.columns}
    elif inputs.ndim == 4:
        about["resizing"] = RESIZING
    extras = {"classes.json": json.dumps(expected.classes), "about.json": json.dumps(about)}
    buffer = io.BytesIO()  # torch's writer aborts the process if the disk is full
    torch.export.save(program, buffer, extra_files=extras)
    write_atomically(path, buffer.getvalue())
    return (
        f"Wrote {path}. To use it:\n"
        '  files = {"classes.json": "", "about.json": ""}\n'
        f"  program = torch.export.load({str(path)!r}, extra_files=files)\n"
        "  model = program.module()\n"
        'For a GPU, first: program = torch.export.passes.move_to_device_pass(program, "cuda")'
    )


def _drop_device_checks(program: torch.export.ExportedProgram) -> None:
    """Tracing asserts that each tensor which the model casts is still on the CPU."""
    for node in program.graph.nodes:
        if "assert_tensor_metadata" in str(node.target) and "device" in node.kwargs:
            node.update_kwarg("device", None)
    program.graph_module.recompile()
