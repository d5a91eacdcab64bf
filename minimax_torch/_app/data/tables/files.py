"""Opens a table's file, whatever its format, compression and encoding."""

from __future__ import annotations

import bz2
import codecs
import contextlib
import gzip
import io
import itertools
import json
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.json
import pyarrow.parquet
from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

from ...config.schema import Data
from ...errors import UsageError, first_line
from ...text import encoding_of
from ..raw import remark
from . import delimited, layout
from .table import Table, as_column, cell_text, some

# The files in a folder that are taken for tables.
NAME = re.compile(
    r".*\.((csv|tsv|data|test|jsonl|ndjson)(\.(gz|bz2|xz|zst|zip))?|xlsx|xlsm|xls|ods|parquet)",
    re.IGNORECASE,
)
JSON_START = re.compile(r'\s*((//|#|```).*\s+){0,5}(\[\s*)?\{\s*"')  # perhaps below comments
BLOCK_CHARACTERS = 2**22
LONGEST_LINE = 2**26
BYTES_PER_CELL = 32  # of a workbook in calamine, whether the cell is empty or not
DECOMPRESSORS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda path: io.BufferedReader(pa.input_stream(path, "zstd")),
}
DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException)


def read(path: Path, config: Data, names: list[str], is_later: bool = False) -> Table:
    """Read a table. The contents tell its format. `names` are those of columns it should have.

    A later file need not have the training file's ``data.sheet``.
    """
    hints = layout.Hints(config.header, names)
    with path.open("rb") as file:
        start = file.read(8)
    try:
        if start.startswith(b"PAR1"):
            return _parquet(path)
        if start.startswith(b"\xd0\xcf\x11\xe0") or _is_zipped_workbook(path, start):
            return _workbook(path, config.sheet, hints, is_later)
        with _decompressed(path, start) as stream:
            blocks = _text_blocks(stream, path, config.encoding)
            first = next(blocks, "")
            blocks = itertools.chain([first], blocks)
            if JSON_START.match(first):
                return _json(blocks, path)
            return delimited.read(blocks, str(path), hints, config.decimal)
    except MemoryError:
        raise
    except (*DAMAGE, CalamineError) as error:
        raise UsageError(
            f"{path} is truncated or damaged ({first_line(error)}). Save or copy it again."
        ) from None


def most_bytes() -> int:
    """Return the largest size of a table after decompression: a quarter of the memory."""
    try:
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # Windows
        return 2**32
    with contextlib.suppress(OSError, ValueError):  # a container's own limit
        memory = min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return memory // 4


def _check_size(size: int, path: Path) -> None:
    if size > most_bytes():
        raise UsageError(
            f"{path} unpacks to over {most_bytes() / 2**20:,.0f} MiB, a quarter of the memory, "
            "which is the limit for a table. Use a part of its rows or columns."
        )


@contextlib.contextmanager
def _decompressed(path: Path, start: bytes) -> Iterator[Any]:
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            names = [n for n in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", n)]
            if len(names) != 1 or archive.getinfo(names[0]).flag_bits & 1:
                raise UsageError(f"{path} must hold one table, unencrypted. Unpack it first.")
            _check_size(archive.getinfo(names[0]).file_size, path)
            with archive.open(names[0]) as stream:
                yield stream
        return
    start = re.sub(rb"^BZh\d", b"BZh9", start)  # the digit is the level of compression
    opener = next((o for magic, o in DECOMPRESSORS.items() if start.startswith(magic)), None)
    with opener(path) if opener else path.open("rb") as stream:
        yield stream


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    stray = error.object[error.start : error.end]
    return "\ufffe" + stray.decode("cp1252", "backslashreplace"), error.end


# Decodes what is no UTF-8 as cp1252, after a noncharacter that shows it to have happened.
codecs.register_error("minimax_torch.cp1252", _as_cp1252)


def _text_blocks(stream: Any, path: Path, encoding: str | None) -> Iterator[str]:
    """Yield the text in blocks that end with a row, so that it is never in memory whole."""
    start, size, is_unicode = stream.peek(8)[:8], 0, True
    if start.startswith(
        (b"PK\x03\x04", b"PAR1", b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")
    ):
        raise UsageError(f"{path} is a pickle, or a packed binary file. Save the table as CSV.")
    errors = "strict" if encoding else "minimax_torch.cp1252"
    try:
        with io.TextIOWrapper(stream, encoding or encoding_of(start), errors) as text:
            while block := _block(text, path):
                size += len(block)
                _check_size(size, path)
                if "\ufffe" in block and is_unicode:
                    is_unicode = False  # a wrong code page garbles names, but tells them apart
                    remark(
                        f"{path} is not Unicode, and is read as cp1252. If names look wrong, set "
                        "data.encoding."
                    )
                for stray in ("\ufffe", "\ufeff", "\0", "\x1a"):
                    block = block.replace(stray, "")
                yield block
    except (UnicodeError, LookupError) as error:
        raise UsageError(f"{path}: data.encoding={encoding} fails: {error}.") from None


def _block(text: IO[str], path: Path) -> str:
    parts = [text.read(BLOCK_CHARACTERS), text.readline(LONGEST_LINE)]
    if len(parts[1]) == LONGEST_LINE:
        raise UsageError(f"{path} is no table: a line has over {LONGEST_LINE:,} characters.")
    quotes, size = parts[0].count('"') + parts[1].count('"'), 0
    while quotes % 2 and parts[-1] and size < BLOCK_CHARACTERS:  # within a quoted cell
        parts.append(text.readline(LONGEST_LINE))
        quotes, size = quotes + parts[-1].count('"'), size + len(parts[-1])
    return "".join(parts)


def _from_arrow(cells: pa.Table, path: Path) -> Table:
    while any(pa.types.is_struct(field.type) for field in cells.schema):
        cells = cells.flatten()
    columns = list(map(as_column, cells.columns))
    return layout.assembled(cells.column_names, columns, np.arange(1, len(cells) + 1), str(path))


def _parquet(path: Path) -> Table:
    with pyarrow.parquet.ParquetFile(path) as file:
        about = file.metadata
        stored = sum(about.row_group(n).total_byte_size for n in range(about.num_row_groups))
        _check_size(max(stored, 4 * about.num_rows * about.num_columns), path)
        cells = file.read(use_threads=False)
    # pandas stores its index last, where the label is looked for.
    index = (cells.schema.pandas_metadata or {}).get("index_columns", [])
    return _from_arrow(cells.select(sorted(cells.column_names, key=lambda n: n not in index)), path)


def _json(blocks: Iterator[str], path: Path) -> Table:
    """Read JSON Lines, or one array of records."""
    data = b"".join(block.encode() for block in blocks)
    with contextlib.suppress(pa.ArrowInvalid):  # as when a column mixes numbers and text
        options = pyarrow.json.ReadOptions(use_threads=False)
        return _from_arrow(pyarrow.json.read_json(pa.BufferReader(data), options), path)
    records: list[Any] = []
    is_array = data.lstrip().startswith(b"[")
    for number, line in enumerate([data] if is_array else data.split(b"\n")):
        try:
            value = (
                json.loads(line)
                if line.strip() and not line.startswith((b"//", b"#", b"```"))
                else []
            )
        except (ValueError, RecursionError) as error:
            raise UsageError(
                f"{path}: line {number + getattr(error, 'lineno', 1)} is not valid JSON "
                f"({getattr(error, 'msg', 'it is nested too deeply')}). Mend or remove it."
            ) from None
        records += value if isinstance(value, list) else [value]
    if not all(isinstance(record, dict) for record in records):
        raise UsageError(f"{path} must hold a JSON object for each example.")
    names = list(dict.fromkeys(name for record in records for name in record))
    columns = {name: as_column([record.get(name) for record in records]) for name in names}
    return _from_arrow(pa.table(columns), path)


def _is_zipped_workbook(path: Path, start: bytes) -> bool:
    """Say whether the file is one. If so, check its size before calamine unpacks it."""
    if not start.startswith(b"PK\x03\x04"):
        return False
    with zipfile.ZipFile(path) as archive:
        if not {"[Content_Types].xml", "content.xml"} & set(archive.namelist()):
            return False
        _check_size(sum(entry.file_size for entry in archive.infolist()), path)
        for name in (n for n in archive.namelist() if n.startswith("xl/worksheets/")):
            with archive.open(name) as sheet:
                corner = re.search(rb'dimension ref="\w+:([A-Z]+)(\d+)"', sheet.read(4096))
            if corner:
                width = sum((letter - 64) * 26**n for n, letter in enumerate(corner[1][::-1]))
                _check_size(BYTES_PER_CELL * width * int(corner[2]), path)
    return True


def _workbook(path: Path, wanted: str | None, hints: layout.Hints, is_later: bool) -> Table:
    with path.open("rb") as file:  # by name, calamine would trust the suffix
        book = CalamineWorkbook.from_filelike(file)
    names = [name for name in book.sheet_names if name.casefold() == (wanted or "").casefold()]
    if names:
        sheet = book.get_sheet_by_name(names[0])
    elif wanted is not None and not is_later:
        raise UsageError(f"data.sheet={wanted} is none of {path}'s: {some(book.sheet_names)}.")
    else:
        shown = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
        sheets = [sheet for sheet in map(book.get_sheet_by_name, shown) if sheet.height]
        if not sheets:
            raise UsageError(f"{path} holds no table: its sheets are empty.")
        sheet = max(sheets, key=lambda sheet: sheet.height * sheet.width)
        if sheets[1:]:
            remark(
                f"{path} has the sheets {some([s.name for s in sheets])}. The largest, "
                f"{sheet.name}, is read; data.sheet names another."
            )
    cells = sheet.to_python(skip_empty_area=False)
    rows = [(line, row) for line, row in enumerate(cells, 1) if row.count("") < len(row)]
    head = [(line, list(map(cell_text, row))) for line, row in rows[: layout.HEAD_ROWS]]
    header, start = layout.split_head(head, hints, str(path))
    by_column = zip(*(row for _, row in rows[start:]), strict=True)
    columns = [as_column([None if cell == "" else cell for cell in own]) for own in by_column]
    lines = np.array([line for line, _ in rows[start:]])
    return layout.assembled(header, columns, lines, str(path))
