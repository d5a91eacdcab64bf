"""Ready-made `candidates` for `Edits`. Each lists what is one edit away from an example."""

from __future__ import annotations

import functools
import itertools
import math
import re
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from . import _checks

__all__ = ["rotations", "typos", "word_swaps"]

_LONG_WORD = re.compile(r"[^\W\d_]{4,}")
_WORD = re.compile(r"\w+(?:['\u2019]\w+)*")
_ANGLE_STEP = 5  # the most degrees between neighbouring angles
_Substitutes = Mapping[str, Iterable[str]] | Callable[[str], Iterable[str] | None]


def typos() -> Callable[[str], list[str]]:
    """Return the texts with one typo: an inner letter is deleted, doubled or swapped with the next.

    Words of four or more letters are edited, and keep their first and last letter.

    Examples:
        >>> typos()("a fine day")
        ['a fne day', 'a fiine day', 'a fnie day', 'a fie day', 'a finne day']
    """
    return _Typos()


def word_swaps(substitutes: _Substitutes) -> Callable[[str], list[str]]:
    """Return the texts with one word replaced by a substitute.

    A word without substitutes is looked up again in lower case, and passes its capitals on.

    Args:
        substitutes: Maps a word to a list of words or phrases, as a dict or a function.

    Examples:
        >>> word_swaps({"good": ["fine", "great"]})("Good, not goodish")
        ['Fine, not goodish', 'Great, not goodish']
    """
    if not isinstance(substitutes, Mapping):
        if not callable(substitutes):
            raise TypeError(
                "substitutes must be a dict such as {'good': ['fine', 'great']}, or a function of "
                f"a word; got {type(substitutes).__name__}."
            )
        return functools.partial(_swapped, substitutes)
    if unused := [key for key in substitutes if not _WORD.fullmatch(str(key))]:
        warnings.warn(
            f"word_swaps replaces single words, so it leaves out {len(unused)} of the keys, such "
            f"as {unused[0]!r}. For phrases, give Edits a function of your own.",
            stacklevel=2,
        )
    return functools.partial(_swapped, dict(substitutes).get)


def rotations(
    degrees: float | Sequence[float], pixels: int | Sequence[float] = 0
) -> Callable[[Tensor], Sequence[Tensor]]:
    """Return an image's rotations about its centre, each with each shift (Engstrom et al., 2019).

    Images have the shape (channels, height, width) or (height, width). Interpolation is bilinear,
    and what comes in from outside is zero.

    Args:
        degrees: The largest angle, to either side, in steps of at most 5; or a list of angles.
        pixels: The largest shift along each axis, in whole pixels; or a list of shifts.

    Examples:
        >>> len(rotations(10, 1)(torch.rand(3, 8, 8)))  # 5 angles by 9 shifts, less the image
        44
    """
    if isinstance(degrees, Iterable):
        angles = [float(angle) for angle in degrees]
    else:
        largest = _checks.positive("degrees", degrees, or_zero=True)
        steps = math.ceil(largest / _ANGLE_STEP)
        angles = [largest * step / max(steps, 1) for step in range(-steps, steps + 1)]
    if isinstance(pixels, Iterable):
        shifts = [float(shift) for shift in pixels]
    else:
        most = _checks.count("pixels", pixels, least=0)
        shifts = [float(shift) for shift in range(-most, most + 1)]
    if not (angles and shifts and all(map(math.isfinite, angles + shifts))):
        raise ValueError("degrees and pixels must each hold finite numbers. For none, pass 0.")
    moves = [move for move in itertools.product(angles, shifts, shifts) if any(move)]
    return functools.partial(_Moved, moves)


class _Typos:
    # A word's typos do much the same to a model, so that a few of them speak for the rest.
    alike_within_a_word = True

    def __call__(self, text: str) -> list[str]:
        found = []
        for word in _LONG_WORD.finditer(_checked_text("typos", text)):
            for i in range(word.start() + 1, word.end() - 1):
                found.append(text[:i] + text[i + 1 :])
                found.append(text[: i + 1] + text[i:])
                if i < word.end() - 2 and text[i] != text[i + 1]:
                    found.append(text[:i] + text[i + 1] + text[i] + text[i + 2 :])
        return list(dict.fromkeys(found))


def _swapped(lookup: Callable[[str], Any], text: str) -> list[str]:
    def listed(word: str) -> list[str]:
        found = lookup(word)
        if found is None:
            return []
        return [found] if isinstance(found, str) else list(found)

    swapped = []
    for match in _WORD.finditer(_checked_text("word_swaps", text)):
        word = match.group()
        others = listed(word)
        if not others and word != word.lower():
            others = [_with_capitals_of(word, other) for other in listed(word.lower())]
        before, after = text[: match.start()], text[match.end() :]
        swapped += [before + other + after for other in others if other != word]
    return list(dict.fromkeys(swapped))


def _with_capitals_of(word: str, other: str) -> str:
    if len(word) > 1 and word.isupper():
        return other.upper()
    return other[:1].upper() + other[1:] if word[0].isupper() else other


def _checked_text(name: str, text: Any) -> str:
    if not isinstance(text, str):
        raise TypeError(
            f"{name} edits strings, got {type(text).__name__}. Pass a list of strings as the "
            "inputs, and let the model tokenize them."
        )
    return text


class _Moved(Sequence[Tensor]):
    """An image's rotations and shifts. Each is computed when it is read: training reads few."""

    def __init__(self, moves: Sequence[tuple[float, float, float]], image: Tensor) -> None:
        if not (isinstance(image, Tensor) and image.ndim in (2, 3)):
            got = tuple(image.shape) if isinstance(image, Tensor) else type(image).__name__
            raise ValueError(
                f"rotations needs images of shape (channels, height, width), got {got}."
            )
        self._moves, self._image = moves, image

    def __len__(self) -> int:
        return len(self._moves)

    def __getitem__(self, number: Any) -> Any:
        from torchvision.transforms import InterpolationMode
        from torchvision.transforms.v2.functional import affine

        if isinstance(number, slice):
            return _Moved(self._moves[number], self._image)
        (angle, right, down), image = self._moves[number], self._image
        planes = image.reshape(-1, *image.shape[-2:])
        with torch.autocast(image.device.type, enabled=False):  # which would round the grid
            moved = affine(planes, angle, [right, down], 1.0, [0.0], InterpolationMode.BILINEAR)
        return moved.reshape(image.shape)
