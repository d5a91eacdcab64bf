"""The reader of ``data.name``, whatever kind of source that is."""

from __future__ import annotations

import dataclasses
import functools
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import user_code
from ..config.schema import Data
from ..errors import UsageError
from . import arrays, folders, images, listings, named, own
from .raw import Raw, remark, split_named
from .tables import files, labels
from .tables.layout import Hints
from .tables.schema import Schema
from .tables.table import Table, is_blank


@dataclasses.dataclass(frozen=True)
class Expected:
    """What a run expects of its data. A new run has only the defaults, and perhaps a tokenizer.

    Attributes:
        shape: That of the model's inputs.
        classes: The names of its outputs.
        schema: How a table becomes its inputs.
        tokenize: Turns texts into rows of token ids of a given width.
    """

    shape: list[int] | None = None
    classes: list[str] | None = None
    schema: Schema | None = None
    tokenize: Callable[[Iterable[str], int | None], np.ndarray] | None = None


def names_a_path(config: Data) -> bool:
    """Say whether ``data.name`` is a file or folder."""
    return config.name not in named.NAMED and not user_code.is_reference(config.name)


class Reader:
    """The reader of a run's data. `_legacy.readers` has those of earlier releases."""

    # For a user's function. Unseeded, `random_split` would put training examples into a later
    # evaluation's test split.
    seed: int | None = 0

    def __init__(self, config: Data, expected: Expected | None = None) -> None:
        self.config, self.expected = config, expected or Expected()

    @functools.cached_property
    def raw(self) -> dict[str, Raw]:
        """The splits that the source itself has."""
        config, path = self.config, Path(self.config.name).expanduser()
        if config.name in named.NAMED:
            return self.read_named(Path(config.root).expanduser())
        if not names_a_path(config):
            return own.read(config, self.seed, self.read_arrays)
        if path.is_dir():
            return self.read_folder(path)
        if path.is_file():
            return self.read_file(path)
        raise UsageError(
            f"data.name must be one of {', '.join(named.NAMED)}, a folder, a table, an .npz or "
            f".npy file, or module:function; {config.name!r} is none of them."
        )

    @property
    def image_scale(self) -> float | None:
        """The white level of image files with more than 8 bits."""
        return self.config.scale

    def read_named(self, root: Path) -> dict[str, Raw]:
        """Read a public dataset."""
        return named.NAMED[self.config.name](root)

    def read_file(self, path: Path) -> dict[str, Raw]:
        """Read arrays or a table, with the files that go with them."""
        if path.suffix.lower() == ".npy":
            return self.read_arrays(arrays.read_npy(arrays.npy_set(path), path))
        if path.suffix.lower() == ".npz" or arrays.is_npz(path):
            return self.read_arrays(arrays.read_npz(path))
        return self.read_tables({"train": path, **self._test_table(path)})

    def read_folder(self, root: Path) -> dict[str, Raw]:
        """Read a folder of tables, of .npy files or of images."""
        found = [child for child in folders.visible(root) if child.is_file()]
        inner = folders.subfolders(root)
        sorted_by_class = any(folders.subfolders(f) for f in inner if split_named(f.name)) or (
            len([folder for folder in inner if not split_named(folder.name)]) > 1
        )
        tables = list(filter(self.is_table, found))
        by_split = {split_named(file.name): file for file in tables[::-1]}
        first = by_split.get("train") or by_split.get(None)
        if first and (self.config.label is not None or not sorted_by_class):
            others = {split: file for split, file in by_split.items() if split and split != "train"}
            if self.config.test_file:
                others |= self._test_table(first)
            for file in tables:
                if file not in (first, *others.values()):
                    remark(f"{file} is left out. To read it, give it as data.name.")
            return self.read_tables({"train": first, **others})
        stored = {file.stem: file for file in found if file.suffix.lower() == ".npy"}
        if stored and not inner:
            return self.read_arrays(arrays.read_npy(stored, root))
        return self.read_images(folders.labelled_files(root), root)

    def is_table(self, file: Path) -> bool:
        """Say whether a file in a folder is a table. Excel's lock files begin with ~$."""
        return bool(files.NAME.fullmatch(file.name)) and not file.name.startswith("~$")

    def read_images(self, listed: dict[str, images.Labelled], source: Path) -> dict[str, Raw]:
        """Read each split's image files."""
        return images.read(listed, source, self.expected.shape, self.config.size, self.image_scale)

    def read_arrays(self, pairs: arrays.Pairs) -> dict[str, Raw]:
        """Check each split's inputs and labels, and settle the scale and layout of all together."""
        config, expected = self.config, self.expected
        given = self.array_inputs(pairs)
        if expected.shape is None:
            as_table = any(arrays.is_table(inputs, config) for inputs in given.values())
        else:
            as_table = expected.schema is not None and all(x.ndim == 2 for x in given.values())
        raw = {}
        for split, inputs in given.items():
            classes = arrays.tidy_labels(np.asarray(pairs[split][1]), config.name)
            if len(inputs) != len(classes):
                raise UsageError(
                    f"{config.name} has {len(inputs)} inputs but {len(classes)} labels."
                )
            if as_table:
                inputs = self.array_table(inputs, config.name)
            else:
                inputs = arrays.in_unit_range(np.asarray(inputs), config.name, config)
            raw[split] = Raw(inputs, classes)
        return raw

    def array_inputs(self, pairs: arrays.Pairs) -> dict[str, Any]:
        """Return each split's inputs. Bytes that are all 0 or 1 are black and white, not dark."""
        given = arrays.inputs_of(pairs)
        if all(map(arrays.holds_only_0_and_1, given.values())):
            return {split: inputs.astype(np.float32) for split, inputs in given.items()}
        return given

    def array_table(self, inputs: np.ndarray | pd.DataFrame, source: str) -> Any:
        """Convert vectors to a table."""
        table = Table.from_frame(arrays.as_frame(inputs), source)
        table = dataclasses.replace(table, has_header=isinstance(inputs, pd.DataFrame))
        return self.expected.schema.aligned(table) if self.expected.schema else table

    def read_table(self, path: Path, schema: Schema | None, every_row: bool = False) -> Table:
        """Read a table. Given a schema, its columns are expected. `Hints` explains `every_row`."""
        config = self.config
        if schema is None:
            names = [name for name in (config.label, config.text) if name]
            table = self.table_file(path, Hints(config.header, names, every_row))
        else:
            hints = Hints(config.header, schema.needed(), every_row, is_later=True)
            table = schema.aligned(self.table_file(path, hints))
        if table.separator and not every_row:
            as_text = functools.cache(lambda: self.read_table(path, schema, every_row=True))
            table = dataclasses.replace(table, as_text=as_text)
        return table

    def table_file(self, path: Path, hints: Hints) -> Table:
        """Read a file's cells."""
        return files.read(path, self.config, hints)

    def read_tables(self, paths: dict[str, Path]) -> dict[str, Raw]:
        """Read a table for each split, and take out their labels."""
        config, schema, known = self.config, self.expected.schema, self.expected.classes
        first, pictures = self.read_table(paths["train"], schema), None
        if not schema and not config.text:
            kept = first.without(first.all_named(config.drop, "data.drop"))
            pictures = listings.file_column(kept, paths["train"])
        label = labels.label_column(first, config, schema, pictures)
        header, raw = list(first.columns), {}
        features = [{"name": name} for name in header if name != label]
        like_first = schema or Schema(features, label, names=header)
        for split, path in paths.items():
            table = first if split == "train" else self.read_table(path, like_first)
            if split != "train":
                column = table.find(label)
                if not config.test_file and (not column or is_blank(table.columns[column]).all()):
                    remark(f"{path} is left out: it has no column {label} of labels.")
                    continue
                remark(f"{path} is the {split} split.")
            own_label = table.named(label, "the labels", by_position=False)
            table, classes = labels.labelled(table, own_label, config, known)
            known = known or list(classes.categories)
            raw[split] = Raw(table, classes, None, label, header, path)
        if pictures is None:
            return raw
        return self.read_images(listings.labelled_files(raw, pictures, paths), paths["train"])

    def _test_table(self, path: Path) -> dict[str, Path]:
        """Find the test file: the stated one, or that of train.csv or of NAME.data."""
        stated = self.config.test_file
        if stated is not None:
            if not Path(stated).expanduser().is_file():
                raise UsageError(f"data.test_file={stated} is not a file.")
            return {"test": Path(stated).expanduser()}
        twin = path.with_name(re.sub(r"(?<![a-z])train(?![a-z])|(?<=\.)data$", "test", path.name))
        return {"test": twin} if twin != path and twin.is_file() else {}
