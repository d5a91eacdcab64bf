"""The values of ``attack.ramp``."""

from __future__ import annotations

import contextlib

from ..errors import UsageError
from ..text import listed
from .schema import Attack

OFF = ("off", "none", "false", "no")


def is_automatic(attack: Attack) -> bool:
    """Say whether the run chooses its own ramp."""
    return (attack.ramp or "").lower() == "auto" and not attack.ramp_epochs


def stated(attack: Attack) -> tuple[float, float] | None:
    """Return the shares of the run that the key states, if it states any."""
    if attack.ramp is None or attack.ramp.lower() in ("auto", *OFF):
        return None
    if attack.ramp_epochs:
        raise UsageError("attack.ramp does not go with attack.ramp_epochs; unset one.")
    with contextlib.suppress(ValueError):
        start, end = map(float, listed(attack.ramp))
        if 0 <= start <= end <= 1:
            return start, end
    raise UsageError(
        f"attack.ramp must be auto, off, or START,END with 0 <= START <= END <= 1, such as "
        f"0.25,0.75; got {attack.ramp!r}."
    )
