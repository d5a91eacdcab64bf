"""Finds the splits, the classes and the image files in a folder."""

from __future__ import annotations

from pathlib import Path

from ..errors import UsageError
from .images import SUFFIXES, Labelled
from .raw import remark, split_named

UNREADABLE = (".heic", ".heif", ".avif", ".dng", ".svg")


def labelled_files(root: Path) -> dict[str, Labelled]:
    """List root/class/image, or root/split/class/image."""
    return {split: by_class(folder) for split, folder in _splits(_unwrapped(root)).items()}


def visible(folder: Path) -> list[Path]:
    """Return a folder's entries in a fixed order, without hidden ones."""
    children = (child for child in folder.iterdir() if not child.name.startswith((".", "__MACOSX")))
    return sorted(children, key=lambda child: (child.stem.lower(), child.name))


def images_below(folder: Path, unreadable: tuple[str, ...] = UNREADABLE) -> list[str]:
    """Return the image files in a folder and in all folders within it, even `unreadable` ones."""
    found = []
    for child in visible(folder):
        if child.is_dir():
            found += images_below(child, unreadable)
        elif child.suffix.lower() in (*SUFFIXES, *unreadable):
            found.append(str(child))
    return found


def subfolders(folder: Path) -> list[Path]:
    """Return the visible folders within a folder."""
    return [child for child in visible(folder) if child.is_dir()]


def _unwrapped(folder: Path) -> Path:
    """Go down through folders that only hold one other, as unpacking an archive leaves them."""
    while len(inner := subfolders(folder)) == 1 and subfolders(inner[0]):
        if any(child.suffix.lower() in SUFFIXES for child in visible(folder)):
            break
        folder = inner[0]
    return folder


def _splits(root: Path) -> dict[str, Path]:
    children = subfolders(root)
    named = [child for child in children if split_named(child.name)]
    usable = [child for child in named if subfolders(_unwrapped(child))]
    if not usable:  # a class may well be called "train", but not every class is named like a split
        if len(children) > 1 and len({split_named(child.name) for child in named}) > 1:
            raise UsageError(
                f"{root}: {' and '.join(child.name for child in named)} look like splits, but hold "
                "no folders of classes. Sort the images into those, or put a CSV file of names and "
                "labels, such as train.csv, beside them."
            )
        return {"train": root}
    folders: dict[str, Path] = {}
    for child in sorted(usable, key=lambda child: len(child.name)):
        if len(subfolders(_unwrapped(child))) > 1 or split_named(child.name) == "train":
            folders.setdefault(str(split_named(child.name)), child)
    if "train" not in folders and len(usable) < len(children) - len(named) + 1:
        return {"train": root}  # one class among many has a name such as "test_tube"
    for child in children:
        if child not in folders.values():
            why = (
                "it holds no folders of classes"
                if child in named and len(subfolders(_unwrapped(child))) < 2
                else "it is none of the splits"
            )
            remark(f"The folder {child} is left out: {why}.")
    return {split: _unwrapped(folder) for split, folder in folders.items()}


def by_class(folder: Path) -> Labelled:
    """List class/image."""
    files = []
    for child in visible(folder):
        if child.is_dir():
            images = images_below(child)
            if not images:
                raise UsageError(f"{child} holds no images. Fill or remove this class's folder.")
            for path in images:
                if path.lower().endswith(UNREADABLE):
                    raise UsageError(
                        f"{path}: this format cannot be read. Convert it to PNG or JPEG."
                    )
                files.append((path, child.name))
        elif child.suffix.lower() in SUFFIXES:
            raise UsageError(
                f"{child} belongs to no class. Put each image into its class's folder."
            )
    if not files:
        raise UsageError(f"{folder} holds no images. It needs one folder of images for each class.")
    return files
