"""Runs the ``module:function`` that a config names."""

from __future__ import annotations

import importlib
import inspect
import re
import sys
import traceback
from pathlib import Path
from typing import Any

from .errors import UsageError, first_line


def is_reference(name: str) -> bool:
    """Say whether the name has the form ``module:function``."""
    return re.fullmatch(r"[\w.]+:\w+", name) is not None


def call(key: str, reference: str, **offered: Any) -> Any:
    """Call the function with those of the offered arguments that it names."""
    module, name = reference.split(":")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        function = getattr(importlib.import_module(module), name)
        wanted = inspect.signature(function).parameters
        return function(**{k: v for k, v in offered.items() if k in wanted})
    except MemoryError:
        raise
    except Exception as error:
        raise UsageError(
            f"{key}={reference} failed{_place(error, module)}: {type(error).__name__}: "
            f"{first_line(error)}"
        ) from error


def _place(error: Exception, module: str) -> str:
    """Name the last line of the user's own module that ran."""
    frames = traceback.walk_tb(error.__traceback__)
    own = [
        (f.f_code.co_filename, line) for f, line in frames if f.f_globals.get("__name__") == module
    ]
    return f" in {own[-1][0]}, line {own[-1][1]}" if own else ""
