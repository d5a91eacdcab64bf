"""A model as one ONNX file, checked with onnxruntime."""

from __future__ import annotations

import contextlib
import importlib.util
import logging
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from ..errors import UsageError, first_line, is_out_of_memory
from ..files import write_atomically
from . import about, program

PACKAGES = ("onnx", "onnxscript", "onnxruntime")
INPUT, OUTPUT, BATCH = "inputs", "logits", "batch"
MOST_BYTES = 2**31  # of a protobuf message


def write(model: Any, checkpoint: dict[str, Any], path: Path) -> str:
    """Write the file if it gives the model's logits, and say how to use it."""
    if not all(map(importlib.util.find_spec, PACKAGES)):
        raise UsageError(f"ONNX needs {', '.join(PACKAGES)}: install the `onnx` extra.")
    if sum(tensor.nbytes for tensor in model.state_dict().values()) >= MOST_BYTES:
        raise UsageError("One ONNX file holds less than 2 GiB of weights. Export to FILE.pt2.")
    traced = program.traced(model)
    try:
        content = _converted(traced, about.metadata(checkpoint))
        difference = _compare(content, model)
    except Exception as error:  # the converter and the runtime have many types of their own
        if is_out_of_memory(error):
            raise
        raise UsageError(
            f"Model {model.architecture['name']} has no faithful ONNX form "
            f"({first_line(_root(error))}), so nothing was written. Export to FILE.pt2."
        ) from None
    write_atomically(path, content)
    return (
        f"Wrote {path}. Under onnxruntime, its logits are within {difference:.1g} of the model's. "
        "To use it:\n"
        f"  session = onnxruntime.InferenceSession({str(path)!r})\n"
        '  about = json.loads(session.get_modelmeta().custom_metadata_map["about.json"])\n'
        f'  (logits,) = session.run(None, {{"{INPUT}": batch}})'
    )


def _converted(traced: torch.export.ExportedProgram, metadata: dict[str, str]) -> bytes:
    with _quiet_converter():
        converted: Any = torch.onnx.export(
            traced, input_names=[INPUT], output_names=[OUTPUT], dynamo=True, verbose=False
        )
    proto = converted.model_proto
    for value in (*proto.graph.input, *proto.graph.output):
        value.type.tensor_type.shape.dim[0].dim_param = BATCH
    for node in proto.graph.node:
        del node.metadata_props[:]  # stack traces, with the paths of this machine
    for key, text in metadata.items():
        proto.metadata_props.add(key=key, value=text)
    return proto.SerializeToString()


def _compare(content: bytes, model: Any) -> float:
    import onnxruntime

    session = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])
    return program.compare(
        lambda inputs: torch.from_numpy(session.run(None, {INPUT: inputs.numpy()})[0]), model
    )


def _root(error: BaseException) -> BaseException:
    """Return the first cause, which names the operation where the converter names only its step."""
    return error if error.__cause__ is None else _root(error.__cause__)


@contextlib.contextmanager
def _quiet_converter() -> Iterator[None]:
    """Hide the converter's notes on its own internals. Its result is checked instead."""
    with warnings.catch_warnings(), contextlib.ExitStack() as stack:
        warnings.simplefilter("ignore")
        for logger in map(logging.getLogger, ("torch.onnx", "onnxscript", "onnx_ir")):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.ERROR)
        yield
