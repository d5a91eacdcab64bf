"""Tables that list image files and their labels."""

from __future__ import annotations

import collections
import os
from pathlib import Path

import pandas as pd

from ..errors import UsageError
from . import folders
from .images import SUFFIXES, Labelled
from .raw import remark, split_named
from .tables import labelled


def file_column(table: pd.DataFrame, path: Path) -> str | None:
    """Return the column that names image files, with or without their suffix, if there is one."""
    for name, column in table.items():
        if column.str.lower().str.endswith(SUFFIXES).mean() > 0.5:
            return str(name)
    if table.shape[1] == 2:
        near = [
            f
            for f in folders.subfolders(path.parent)
            if split_named(f.name) or "im" in f.name.lower()
        ]
        stems = {
            file.stem
            for folder in near
            for file in folders.visible(folder)
            if file.suffix.lower() in SUFFIXES
        }
        return next((str(n) for n, column in table.items() if column.isin(stems).all()), None)
    return None


def labelled_files(table: pd.DataFrame, column: str, label: str, path: Path) -> Labelled:
    """Find each listed file below the table's folder, first in one named like the table."""
    table, labels = labelled(table, label, path)
    known = collections.defaultdict(list)
    for file in folders.images_below(path.parent):
        for name in {os.path.basename(file), Path(file).stem}:
            known[name].append(file)
    split, files = split_named(path.stem) or "train", []
    for line, cell in table[column].str.replace("\\", "/").items():
        found = known[os.path.basename(cell)]
        found = [file for file in found if Path(file).as_posix().endswith(f"/{cell}")] or found
        if len(found) > 1:
            places = {file: Path(file).relative_to(path.parent).parts[0] for file in found}
            found = [file for file in found if split_named(places[file]) == split] or found
        if len(found) != 1:
            problem = f"could be {found[0]} or {found[1]}" if found else f"is not in {path.parent}"
            raise UsageError(f"{path}: the image {cell} of line {line} {problem}. Mend its path.")
        files.append(found[0])
    return list(zip(files, labels.tolist(), strict=True))


def remark_on_unlisted(root: Path, files: dict[str, Labelled]) -> None:
    """Name the folders that hold images which no table lists."""
    unlisted = set(folders.images_below(root)) - {path for own in files.values() for path, _ in own}
    for folder, count in sorted(collections.Counter(map(os.path.dirname, unlisted)).items())[:10]:
        remark(f"{count} images in {folder} are left out: no table gives their labels.")
