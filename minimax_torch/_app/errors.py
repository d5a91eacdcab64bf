"""The error that the command line reports in one line, without a traceback."""


class UsageError(ValueError):
    """Something that the user can fix: a config, a data file or a run folder."""


def first_line(error: BaseException) -> str:
    """Return another library's error in a form that fits into one of our messages."""
    lines = str(error).strip().splitlines()
    return lines[0][:200] if lines else type(error).__name__


def is_out_of_memory(error: BaseException) -> bool:
    """Say whether the error is one of the forms that running out of memory takes."""
    signs = ("out of memory", "allocate memory", "bad_alloc", "failed to map segment")
    return isinstance(error, MemoryError) or any(sign in str(error).lower() for sign in signs)
