"""A model as a ``torch.export`` program."""

from __future__ import annotations

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..errors import UsageError, first_line
from ..files import write_atomically
from . import about

TOLERANCE = 1e-3  # of an export's logits, as a share of the largest one or of 1


def write(model: Any, checkpoint: dict[str, Any], path: Path) -> str:
    """Write the program, with the class names inside it, and say how to use it."""
    buffer = io.BytesIO()  # torch's writer aborts the process if the disk is full
    torch.export.save(traced(model), buffer, extra_files=about.metadata(checkpoint))
    write_atomically(path, buffer.getvalue())
    return (
        f"Wrote {path}. To use it:\n"
        '  files = {"classes.json": "", "about.json": ""}\n'
        f"  program = torch.export.load({str(path)!r}, extra_files=files)\n"
        "  model = program.module()\n"
        'For a GPU, first: program = torch.export.passes.move_to_device_pass(program, "cuda")'
    )


def traced(model: Any) -> torch.export.ExportedProgram:
    """Return the model as a program for any batch size."""
    try:
        batch = {0: torch.export.Dim.AUTO}
        program = torch.export.export(
            model, (model.example_inputs(2),), dynamic_shapes=(batch,), strict=False
        )
        _drop_device_checks(program)
        compare(program.module(), model)
    except Exception as error:  # tracing a user's model can fail in any way
        raise UsageError(
            f"Model {model.architecture['name']} cannot be exported for any batch size "
            f"({first_line(error)}). Write x.shape[0] for len(x), and branch on no tensor's value."
        ) from None
    return program


@torch.no_grad()
def compare(exported: Callable[[Tensor], Tensor], model: Any) -> float:
    """Return the largest difference from the model's logits. A large one is a ValueError."""
    largest = 0.0
    for inputs in map(model.example_inputs, (1, 5)):
        found, wanted = exported(inputs), model(inputs)
        if found.shape != wanted.shape:
            raise ValueError(f"its logits have shape {(*found.shape,)}, not {(*wanted.shape,)}")
        difference = float((found - wanted).abs().max())
        if not difference <= TOLERANCE * max(1.0, float(wanted.abs().max())):
            raise ValueError(f"its logits differ from the model's by {difference:.2g}")
        largest = max(largest, difference)
    return largest


def _drop_device_checks(program: torch.export.ExportedProgram) -> None:
    """Tracing asserts that each tensor which the model casts is still on the CPU."""
    for node in program.graph.nodes:
        if "assert_tensor_metadata" in str(node.target) and "device" in node.kwargs:
            node.update_kwarg("device", None)
    program.graph_module.recompile()
