"""Decodes text files as editors and spreadsheets save them."""

from __future__ import annotations

import codecs


def decoded(raw: bytes) -> str:
    """Read UTF-8, UTF-16 or UTF-32, with or without a mark; raise `UnicodeDecodeError` if not."""
    encoding = "utf-8-sig"
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in raw[:2]:  # UTF-16 without a mark: the first character is ASCII
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return raw.decode(encoding).rstrip("\x1a")


def listed(text: str | None) -> list[str]:
    """Split a key's value that lists several things, as ``a,b`` or ``[a, b]``."""
    parts = (text or "").strip("[]() ").split(",")
    return [part.strip().strip("'\"") for part in parts if part.strip()]
