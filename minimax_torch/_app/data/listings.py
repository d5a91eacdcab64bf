"""Tables that list image files and their labels."""

from __future__ import annotations

import collections
import os
from pathlib import Path

import pyarrow as pa

from ..errors import UsageError
from . import folders
from .images import SUFFIXES, Labelled
from .raw import Raw, remark, split_named
from .tables.table import Table

SAMPLED_ROWS = 200


def file_column(table: Table, path: Path) -> str | None:
    """Return the column that names image files, with or without their suffix, if there is one."""
    for name, column in table.columns.items():
        cells = _cells(column[:SAMPLED_ROWS])
        if sum(cell.lower().endswith(SUFFIXES) for cell in cells) > len(cells) / 2:
            return name
    if len(table.columns) != 2:
        return None
    stems = {
        file.stem
        for folder in folders.subfolders(path.parent)
        if split_named(folder.name) or "im" in folder.name.lower()
        for file in folders.visible(folder)
        if file.suffix.lower() in SUFFIXES
    }
    named = (n for n, column in table.columns.items() if stems and stems >= {*_cells(column)})
    return next(named, None)


def _cells(column: pa.ChunkedArray) -> list[str]:
    return [(cell or "").strip() for cell in column.cast(pa.string()).to_pylist()]


def listed_files(table: Table, column: str, path: Path, strict: bool = True) -> list[str]:
    """Find each listed file below the table's folder, first in one named like the table.

    Unless `strict`, a file that is not there keeps its listed path.
    """
    known = collections.defaultdict(list)
    for file in folders.images_below(path.parent, unreadable=()):
        for name in {os.path.basename(file), Path(file).stem}:
            known[name].append(file)
    split, files = split_named(path.stem) or "train", []
    for line, cell in zip(table.lines, _cells(table.columns[column]), strict=True):
        cell = cell.replace("\\", "/")
        found = known[os.path.basename(cell)]
        found = [file for file in found if Path(file).as_posix().endswith(f"/{cell}")] or found
        if len(found) > 1:
            places = {file: Path(file).relative_to(path.parent).parts[0] for file in found}
            found = [file for file in found if split_named(places[file]) == split] or found
        if not found and not strict:
            found = [str(path.parent / cell)]
        if len(found) != 1:
            problem = f"could be {found[0]} or {found[1]}" if found else f"is not in {path.parent}"
            raise UsageError(f"{path}: the image {cell} of line {line} {problem}. Fix its path.")
        files.append(found[0])
    return files


def labelled_files(raw: dict[str, Raw], column: str, paths: dict[str, Path]) -> dict[str, Labelled]:
    """Return the files that each split's table lists, and name the folders that hold others."""
    files, unlisted = {}, set(folders.images_below(paths["train"].parent))
    for split, part in raw.items():
        name = part.inputs.named(column, "the images", by_position=False)
        found = listed_files(part.inputs, name, paths[split])
        files[split] = list(zip(found, part.labels.tolist(), strict=True))
        unlisted -= set(found)
    for folder, count in sorted(collections.Counter(map(os.path.dirname, unlisted)).items())[:10]:
        remark(f"{count} images in {folder} are left out: no table gives their labels.")
    return files
