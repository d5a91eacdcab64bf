"""An audit as TensorBoard's summaries, and text that it shows as written."""

from __future__ import annotations

import string
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .._problem.verdicts import Audit


def audit_summaries(section: str, result: Audit) -> Iterator[Any]:
    """Yield each bound's figures and its statement."""
    from torch.utils.tensorboard.summary import scalar, text

    for name, finding in result.items():
        low, high = finding.interval
        figures = {"level": finding.level, "lower": low, "upper": high, "bound": finding.bound}
        for key, value in (figures | {"examples": finding.examples}).items():
            yield scalar(f"{section}/{name}/{key}", value)
        yield text(f"{section}/{name}", escaped(str(finding)))


def log_verdicts(folder: Path, result: Audit, step: int) -> None:
    """Append a finished run's final audit to its latest event file, if it has one."""
    from tensorboard.compat.proto.event_pb2 import Event
    from tensorboard.summary.writer.record_writer import RecordWriter

    latest = max(folder.glob("events.out.tfevents.*"), default=None)
    if latest is None:
        return
    with latest.open("ab") as file:
        for summary in audit_summaries("verdict", result):
            event = Event(wall_time=time.time(), step=step, summary=summary)
            RecordWriter(file).write(event.SerializeToString())


def escaped(text: str) -> str:
    """Write punctuation and line breaks as character references: TensorBoard renders Markdown."""
    return "".join(f"&#{ord(c)};" if c in string.punctuation + "\n\r" else c for c in text)
