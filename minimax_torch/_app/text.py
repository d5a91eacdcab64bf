"""Text as it comes from files and keys, and as it goes to the terminal."""

from __future__ import annotations

import re


def listed(text: str | None) -> list[str]:
    """Split a key's value that lists several things, as ``a,b`` or ``[a, "b, c"]``."""
    text = (text or "").strip()
    if re.fullmatch(r"\[[^]]*\]|\([^)]*\)|\[.*(\[.*\]).*\]", text):
        text = text[1:-1]
    # A comma within quotes or brackets, as in "income (EUR, net)", is part of the name.
    items = re.findall(r"""\s*("[^"]*"|'[^']*'|(?:\([^)]*\)|[^,])+)""", text)
    return [item.strip().strip("'\"") for item in items if item.strip()]


def encodable(name: str) -> str:
    """Escape the bytes of a file's or folder's name that are not UTF-8, which no format takes."""
    return name.encode(errors="surrogateescape").decode(errors="backslashreplace")


def printable(text: str) -> str:
    """Escape the control characters in a file's text, which a terminal would obey."""
    return re.sub(r"[\0-\t\v-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)
