"""Names as a picture can show them: short, legible in any script, and still apart."""

from __future__ import annotations

import contextlib
import itertools
import textwrap
from collections.abc import Iterable

from matplotlib import font_manager

DEFAULT_FONT = "DejaVu Sans"
LONGEST = 24
CAPTION_WIDTH, CAPTION_LINES = 48, 3


class TickLabels:
    """`fonts` covers the texts as far as installed fonts can; other letters become their codes."""

    def __init__(self, texts: Iterable[str]) -> None:
        self.fonts = [DEFAULT_FONT]
        self._lacking = set("".join(texts)) - _letters(font_manager.findfont(DEFAULT_FONT))
        for font in font_manager.fontManager.ttflist:
            if not self._lacking:
                break
            if font.style != "normal" or font.weight != 400 or "Last Resort" in font.name:
                continue
            covered = self._lacking & _letters(font.fname)
            if covered:
                self.fonts.append(font.name)
                self._lacking -= covered

    def plain(self, text: str) -> str:
        """Return the text with nothing that would be drawn as a box or as mathematics."""
        letters = (f"<{ord(letter):X}>" if letter in self._lacking else letter for letter in text)
        return "".join(letters).replace("$", r"\$")

    def caption(self, text: str) -> str:
        """Return a text in lines that fit above one panel."""
        return self.plain(textwrap.fill(text, CAPTION_WIDTH, max_lines=CAPTION_LINES))

    def short(self, names: Iterable[str]) -> dict[str, str]:
        """Shorten long names, in the middle or by what they all begin with, and keep them apart."""
        names = list(dict.fromkeys(names))
        shared = (
            sum(1 for _ in itertools.takewhile(_all_alike, zip(*names, strict=False)))
            if max(map(len, names)) > LONGEST and names[1:]
            else 0
        )
        cut = {
            name: _elided(f"\u2026{name[shared - 3 :]}" if shared > 8 else name) for name in names
        }
        shown = list(cut.values())
        return {
            name: self.plain(text if shown.count(text) == 1 else f"{text} #{number}")
            for number, (name, text) in enumerate(cut.items())
        }


def _all_alike(letters: tuple[str, ...]) -> bool:
    return len(set(letters)) == 1


def _elided(text: str) -> str:
    return (
        text if len(text) <= LONGEST else f"{text[: LONGEST // 3]}\u2026{text[-2 * LONGEST // 3 :]}"
    )


def _letters(path: str) -> set[str]:
    with contextlib.suppress(OSError, RuntimeError):
        return set(map(chr, font_manager.get_font(path).get_charmap()))
    return set()
