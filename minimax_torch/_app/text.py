"""Text as it comes from files and keys, and as it goes to the terminal."""

from __future__ import annotations

import codecs
import re


def encoding_of(start: bytes) -> str:
    """Tell UTF-8, UTF-16 and UTF-32 apart by a file's first bytes."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if 0 in start[:2]:  # UTF-16 without a byte-order mark: the first character is ASCII
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def decoded(raw: bytes) -> str:
    """Decode a Unicode file, or raise `UnicodeDecodeError`."""
    return raw.decode(encoding_of(raw)).rstrip("\x1a")  # DOS's end-of-file mark


def listed(text: str | None) -> list[str]:
    """Split a key's value that lists several things, as ``a,b`` or ``[a, "b, c"]``."""
    text = (text or "").strip()
    if re.fullmatch(r"\[[^]]*\]|\([^)]*\)|\[.*(\[.*\]).*\]", text):
        text = text[1:-1]
    # A comma within quotes or brackets, as in "income (EUR, net)", is part of the name.
    items = re.findall(r"""\s*("[^"]*"|'[^']*'|(?:\([^)]*\)|[^,])+)""", text)
    return [item.strip().strip("'\"") for item in items if item.strip()]


def printable(text: str) -> str:
    """Escape the control characters in a file's text, which a terminal would obey."""
    return re.sub(r"[\0-\t\v-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)
