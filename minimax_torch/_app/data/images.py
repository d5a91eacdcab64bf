"""Decodes image files into arrays of one size."""

from __future__ import annotations

import collections
import contextlib
import hashlib
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps
from tqdm.auto import tqdm

from ..errors import UsageError, first_line
from .raw import MOST_BYTES_IN_MEMORY, Raw, Stream, remark

# Formats that Pillow decodes itself; some others it hands to outside programs.
FORMATS = ("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "PPM")
SUFFIXES = (
    *(".png", ".jpg", ".jpeg", ".jfif", ".bmp", ".gif"),
    *(".tif", ".tiff", ".webp", ".ppm", ".pgm"),
)
LARGEST_DEFAULT = 512
SAMPLED = 200  # files that decide on size and colour, where there are many
ORIENTATION = 0x0112  # the EXIF tag
TWELVE_BITS = 4095
RESIZING = (
    "Image files are turned upright, put on white, and stretched to the shape without cropping, by "
    "Pillow's resize: Resampling.BOX if they get narrower, else Resampling.BILINEAR. Arrays are "
    "resized by torch's bilinear interpolation with antialias=True. Values are in [0, 1]."
)

Labelled = list[tuple[str, str]]  # paths and classes


class ImageFiles(Stream):
    """Images that are decoded batch by batch."""

    def __init__(self, paths: Sequence[str], shape: Sequence[int], scale: float | None) -> None:
        # One array, since every worker would end up with its own copy of a list's strings.
        self.paths = np.array([os.fsencode(path) for path in paths])
        self.shape, self.scale = (len(paths), *shape), scale

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        channels, height, width = self.shape[1:]
        images = np.stack(
            [_pixels(os.fsdecode(self.paths[row]), (width, height), self.scale) for row in rows]
        )
        if channels == 3 or _is_grey(images):
            return images[:, :channels]
        remark("Some images have colour, unlike the sampled ones, and are turned grey.")
        return images.mean(1, keepdims=True).round().astype(np.uint8)


class LenientImageFiles(ImageFiles):
    """Images in [0, 1], of which those that cannot be read are NaN."""

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        images = np.full((len(rows), *self.shape[1:]), np.nan, np.float32)
        for position in range(len(rows)):
            with contextlib.suppress(UsageError):
                images[position] = super().__getitem__(rows[[position]])[0] / np.float32(255)
        return images

    def problem(self, row: int) -> str | None:
        """Return the reason why an image cannot be read, if there is one."""
        try:
            super().__getitem__(np.array([row]))
        except UsageError as error:
            return str(error)
        return None


def read(
    files: dict[str, Labelled],
    source: Path,
    shape: Sequence[int] | None,
    size: int | None,
    scale: float | None,
) -> dict[str, Raw]:
    """Decode the files, or stream them if they are many. A trained model settles their shape."""
    paths = {split: [path for path, _ in own] for split, own in files.items()}
    everything = [path for own in paths.values() for path in own]
    settled = shape is not None and len(shape) == 3 and shape[0] in (1, 3)
    if shape is None or not settled:
        shape = 3, *((size, size) if size else _usual_size(next(iter(paths.values())), source))
    inputs: dict[str, np.ndarray | Stream] = {}
    if len(everything) * np.prod(shape) > MOST_BYTES_IN_MEMORY:
        sample = _sampled(everything)
        if not settled and all(_is_grey(_pixels(path, (32, 32), scale)[None]) for path in sample):
            shape = 1, *shape[1:]
        inputs |= {split: ImageFiles(own, shape, scale) for split, own in paths.items()}
    else:
        decoded = {
            split: _decoded(ImageFiles(own, shape, scale), split) for split, own in paths.items()
        }
        grey = not settled and all(map(_is_grey, decoded.values()))
        inputs |= {s: images[:, :1].copy() if grey else images for s, images in decoded.items()}
    return {
        split: Raw(inputs[split], np.array([name for _, name in own]), _identity(paths[split]))
        for split, own in files.items()
    }


def _sampled(paths: list[str]) -> list[str]:
    return paths[:: max(1, len(paths) // SAMPLED)]


def _usual_size(paths: list[str], source: Path) -> tuple[int, int]:
    sizes = collections.Counter(_open(path, False).size for path in _sampled(paths))
    width, height = min(sizes, key=lambda s: (-sizes[s], s))
    if max(width, height) > LARGEST_DEFAULT:
        raise UsageError(
            f"{source}: most images are {width}x{height}, which is very large to train on. Set "
            "data.size to the side to resize them to, such as 224."
        )
    return height, width


def _decoded(files: ImageFiles, split: str) -> np.ndarray:
    images = np.empty(files.shape, np.uint8)
    for row in tqdm(
        range(len(images)), f"reading {split}", unit="image", delay=2, leave=False, disable=None
    ):
        images[row] = files[np.array([row])][0]
    return images


def _is_grey(images: np.ndarray) -> bool:
    return all((image == image[:1]).all() for image in images)


def _identity(paths: list[str]) -> bytes:
    digest = hashlib.sha256()
    for path in paths:
        digest.update(os.fsencode(f"{os.path.basename(path)}/{os.path.getsize(path)}/"))
    return digest.digest()


def _open(path: str, decode: bool) -> Image.Image:
    """Return the upright image; without `decode`, perhaps only its header."""
    try:
        with Image.open(path, formats=FORMATS) as image:
            if decode or image.getexif().get(ORIENTATION, 1) != 1:
                image.load()
                return ImageOps.exif_transpose(image) or image
            return image
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise UsageError(
            f"{path} is not a readable image ({first_line(error)}). Remove or replace it."
        ) from None


def _pixels(path: str, size: tuple[int, int], scale: float | None) -> np.ndarray:
    image = _open(path, True)
    if image.mode.startswith(("I", "F")):  # Pillow would clip these to 255, not scale them
        values, full = np.asarray(image, np.float64), scale or (1 if image.mode == "F" else 65535)
        if not 0 <= values.min() <= values.max() <= full:
            raise UsageError(
                f"{path}: its values lie outside [0, {full:g}]. Set data.scale to the full scale."
            )
        if scale is None and 1 < values.max() <= TWELVE_BITS:
            remark(
                f"Some 16-bit images have no value above {TWELVE_BITS}, and are read as nearly "
                f"black. If they have 12 bits, set data.scale={TWELVE_BITS}."
            )
        image = Image.fromarray(np.round(values * 255 / full).astype(np.uint8))
    if image.mode in ("La", "RGBa"):  # the colours are already multiplied by the alpha
        image = image.convert(image.mode.upper())
    if "A" in image.mode.replace("LAB", "") or "transparency" in image.info:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    image = image.convert("RGB")
    if image.size != size:
        image = image.resize(
            size, Image.Resampling.BOX if image.width > size[0] else Image.Resampling.BILINEAR
        )
    return np.asarray(image).transpose(2, 0, 1)
