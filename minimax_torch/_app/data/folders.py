"""Reads a folder of images by class."""

from __future__ import annotations

import collections
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from ..errors import UsageError, first_line
from .arrays import SPLIT_NAMES, Raw

# Formats that Pillow decodes itself; some others it hands to outside programs.
FORMATS = ("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "PPM")
SUFFIXES = {
    ".png", ".jpg", ".jpeg", ".jfif", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".ppm", ".pgm",
}  # fmt: skip
UNREADABLE = {".heic", ".heif", ".avif", ".dng", ".svg"}
LARGEST_DEFAULT = 256
ORIENTATION = 0x0112


def read(root: Path, size: int | None) -> dict[str, Raw]:
    """Read root/class/image, or root/train/class/image with test and val folders beside train."""
    children = {child.name.lower(): child for child in _visible(root) if child.is_dir()}
    folders = {"train": root}
    if "train" in children and any(child.is_dir() for child in _visible(children["train"])):
        folders = {
            s: children[n] for s, names in SPLIT_NAMES.items() for n in names if n in children
        }
    files = {split: _labelled_files(folder) for split, folder in folders.items()}
    if size is None:
        sizes = collections.Counter(_open(path, False).size for path, _ in files["train"])
        width, height = min(sizes, key=lambda s: (-sizes[s], s))
        if max(width, height) > LARGEST_DEFAULT:
            raise UsageError(
                f"{root}: most images are {width}x{height}, and all are held in memory. Set "
                "data.size to the side to resize them to, such as 64."
            )
    target = (width, height) if size is None else (size, size)
    pixels = {
        split: np.stack([_pixels(path, target) for path, _ in files[split]]) for split in files
    }
    grey = all((images == images[:, :1]).all() for images in pixels.values())
    return {
        split: Raw(images[:, :1].copy() if grey else images, np.array([c for _, c in files[split]]))
        for split, images in pixels.items()
    }


def _visible(folder: Path) -> list[Path]:
    children = (child for child in folder.iterdir() if not child.name.startswith((".", "__MACOSX")))
    return sorted(children, key=lambda child: (child.stem.lower(), child.name))


def _images_below(folder: Path) -> list[Path]:
    found = []
    for child in _visible(folder):
        if child.is_dir():
            found += _images_below(child)
        elif child.suffix.lower() in UNREADABLE:
            raise UsageError(f"{child}: this format cannot be read. Convert it to PNG or JPEG.")
        elif child.suffix.lower() in SUFFIXES:
            found.append(child)
    return found


def _labelled_files(folder: Path) -> list[tuple[Path, str]]:
    files = []
    for child in _visible(folder):
        if child.is_dir():
            images = _images_below(child)
            if not images:
                raise UsageError(f"{child} holds no images. Fill or remove this class's folder.")
            files += [(path, child.name) for path in images]
        elif child.suffix.lower() in SUFFIXES:
            raise UsageError(
                f"{child} belongs to no class. Put each image into its class's folder."
            )
    if not files:
        raise UsageError(f"{folder} holds no images. It needs one folder of images for each class.")
    return files


def _open(path: Path, decode: bool) -> Image.Image:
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


def _pixels(path: Path, size: tuple[int, int]) -> np.ndarray:
    image = _open(path, True)
    if image.mode.startswith(("I", "F")):  # Pillow would clip these to 255, not scale them
        values, full = np.asarray(image, np.float64), 1 if image.mode == "F" else 65535
        if not 0 <= values.min() <= values.max() <= full:
            raise UsageError(
                f"{path}: its values lie outside [0, {full}]. Save it with 8 or 16 bits."
            )
        image = Image.fromarray(np.round(values * 255 / full).astype(np.uint8))
    if "A" in image.mode.replace("LAB", "") or "transparency" in image.info:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    image = image.convert("RGB")
    if image.size != size:
        image = image.resize(
            size, Image.Resampling.BOX if image.width > size[0] else Image.Resampling.BILINEAR
        )
    return np.asarray(image).transpose(2, 0, 1)
