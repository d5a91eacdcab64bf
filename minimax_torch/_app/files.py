"""Writing a file so that a crash or a full disk leaves the old version whole."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

from .errors import UsageError

PARTIAL = ".partial"


def write_atomically(
    path: Path, content: bytes | Callable[[BinaryIO], object], then: str = "run the command again"
) -> None:
    """Write bytes, or let a function write, beside the file; flush to the disk; then rename.

    `then` tells the user how to go on after a failure.
    """
    partial = path.with_name(path.name + PARTIAL)
    try:
        with partial.open("wb") as file:
            content(file) if callable(content) else file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except (OSError, RuntimeError) as error:  # torch's writer reports a full disk as the latter
        cause = error if isinstance(error, OSError) else error.__context__
        if not isinstance(cause, OSError):
            raise
        raise UsageError(
            f"Cannot write {path}: {cause.strerror}. Earlier files are intact; fix this and {then}."
        ) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
