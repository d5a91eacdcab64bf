"""Opens a table's file, whatever its format, compression and encoding."""

from __future__ import annotations

import bz2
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
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.json
import pyarrow.parquet
from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

from ...config.schema import Data
from ...errors import UsageError, first_line
from ..raw import remark
from . import delimited, layout
from .table import Table, as_column, cell_text, some

# The files in a folder that are taken for tables.
NAME = re.compile(
    r".*\.((csv|tsv|data|test|jsonl|ndjson)(\.(gz|bz2|xz|zst|zip))?|xlsx|xlsm|xls|ods|parquet)",
    re.IGNORECASE,
)
JSON_START = re.compile(r'\s*((//|#|```).*\s+){0,5}(\[\s*)?\{\s*"')  # perhaps below comments
FILLED_CELL = re.compile(rb'[<:]c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>(?!</)')  # in a sheet's XML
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


def as_text(stream: IO[bytes], encoding: str | None) -> IO[str]:
    """Decode a stream, by default as UTF-8."""
    return io.TextIOWrapper(stream, encoding or "utf-8-sig")


def read(
    path: Path, config: Data, hints: layout.Hints, decode: Callable[..., IO[str]] = as_text
) -> Table:
    """Read a table. The contents tell its format."""
    check_size(path.stat().st_size, path)
    with path.open("rb") as file:
        start = file.read(8)
    try:
        if start.startswith(b"PAR1"):
            return _parquet(path, hints)
        if start.startswith(b"\xd0\xcf\x11\xe0") or _is_zipped_workbook(path, start):
            return _workbook(path, config.sheet, hints)
        with _decompressed(path, start) as stream:
            blocks = _text_blocks(stream, path, config.encoding, decode)
            first = next(blocks, "")
            blocks = itertools.chain([first], blocks)
            if JSON_START.match(first):
                return _json(blocks, path, hints)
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


def check_size(size: int, path: Path) -> None:
    """Refuse a table of too many bytes."""
    if size > most_bytes():
        raise UsageError(
            f"{path} takes over {most_bytes() / 2**20:,.0f} MiB, a quarter of the memory, "
            "which is the limit for a table. Use a part of its rows or columns."
        )


@contextlib.contextmanager
def _decompressed(path: Path, start: bytes) -> Iterator[Any]:
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            names = [n for n in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", n)]
            if len(names) != 1 or archive.getinfo(names[0]).flag_bits & 1:
                raise UsageError(f"{path} must hold one table, unencrypted. Unpack it first.")
            check_size(archive.getinfo(names[0]).file_size, path)
            with archive.open(names[0]) as stream:
                yield stream
        return
    start = re.sub(rb"^BZh\d", b"BZh9", start)  # the digit is the level of compression
    opener = next((o for magic, o in DECOMPRESSORS.items() if start.startswith(magic)), None)
    with opener(path) if opener else path.open("rb") as stream:
        yield stream


def _text_blocks(
    stream: Any, path: Path, encoding: str | None, decode: Callable[..., IO[str]]
) -> Iterator[str]:
    """Yield the text in blocks that end with a row, so that it is never in memory whole."""
    start, size = stream.peek(8)[:8], 0
    if start.startswith(
        (b"PK\x03\x04", b"PAR1", b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")
    ):
        raise UsageError(f"{path} is a pickle, or a packed binary file. Save the table as CSV.")
    try:
        with decode(stream, encoding) as text:
            while block := _block(text, path):
                size += len(block)
                check_size(size, path)
                for stray in ("\ufeff", "\0", "\x1a"):
                    block = block.replace(stray, "")
                yield block
    except LookupError:
        raise UsageError(f"data.encoding={encoding} is no known encoding.") from None
    except UnicodeError as error:
        raise UsageError(
            f"{path} is not in the encoding {encoding or 'UTF-8'} ({error}). Set data.encoding to "
            "its own: cp1252 for Excel's CSV in western Europe and America, utf-16 for its "
            '"Unicode Text", or utf-8.'
        ) from None


def _block(text: IO[str], path: Path) -> str:
    parts = [text.read(BLOCK_CHARACTERS), text.readline(LONGEST_LINE)]
    if len(parts[1]) == LONGEST_LINE:
        raise UsageError(f"{path} is no table: a line has over {LONGEST_LINE:,} characters.")
    quotes, size = parts[0].count('"') + parts[1].count('"'), 0
    while quotes % 2 and parts[-1] and size < BLOCK_CHARACTERS:  # within a quoted cell
        parts.append(text.readline(LONGEST_LINE))
        quotes, size = quotes + parts[-1].count('"'), size + len(parts[-1])
    return "".join(parts)


def _from_arrow(cells: pa.Table, path: Path, hints: layout.Hints) -> Table:
    while any(pa.types.is_struct(field.type) for field in cells.schema):
        cells = cells.flatten()
    columns = list(map(as_column, cells.columns))
    lines = np.arange(1, len(cells) + 1)
    return layout.assembled(cells.column_names, columns, lines, str(path), hints)


def _parquet(path: Path, hints: layout.Hints) -> Table:
    with pyarrow.parquet.ParquetFile(path) as file:
        about = file.metadata
        stored = sum(about.row_group(n).total_byte_size for n in range(about.num_row_groups))
        check_size(max(stored, 4 * about.num_rows * about.num_columns), path)
        cells = file.read(use_threads=False)
    # pandas stores its index last, where the label is looked for.
    index = (cells.schema.pandas_metadata or {}).get("index_columns", [])
    names = sorted(cells.column_names, key=lambda name: name not in index)
    return _from_arrow(cells.select(names), path, hints)


def _json(blocks: Iterator[str], path: Path, hints: layout.Hints) -> Table:
    """Read JSON Lines, or one array of records."""
    data = b"".join(block.encode() for block in blocks)
    with contextlib.suppress(pa.ArrowInvalid):  # as when a column mixes numbers and text
        options = pyarrow.json.ReadOptions(use_threads=False)
        return _from_arrow(pyarrow.json.read_json(pa.BufferReader(data), options), path, hints)
    records: list[Any] = []
    is_array = data.lstrip().startswith(b"[")
    for number, line in enumerate([data] if is_array else data.split(b"\n")):
        if not line.strip() or line.startswith((b"//", b"#", b"```")):
            continue
        try:
            value = json.loads(line)
        except (ValueError, RecursionError) as error:
            raise UsageError(
                f"{path}: line {number + getattr(error, 'lineno', 1)} is not valid JSON "
                f"({getattr(error, 'msg', 'it is nested too deeply')}). Fix or remove it."
            ) from None
        records += value if isinstance(value, list) else [value]
    if not all(isinstance(record, dict) for record in records):
        raise UsageError(f"{path} must hold a JSON object for each example.")
    names = list(dict.fromkeys(name for record in records for name in record))
    columns = {name: as_column([record.get(name) for record in records]) for name in names}
    return _from_arrow(pa.table(columns), path, hints)


def _is_zipped_workbook(path: Path, start: bytes) -> bool:
    """Say whether the file is one. If so, check its size before calamine unpacks it."""
    if not start.startswith(b"PK\x03\x04"):
        return False
    with zipfile.ZipFile(path) as archive:
        if not {"[Content_Types].xml", "content.xml"} & set(archive.namelist()):
            return False
        check_size(sum(entry.file_size for entry in archive.infolist()), path)
        for name in (n for n in archive.namelist() if n.startswith("xl/worksheets/")):
            with archive.open(name) as sheet:
                stated = re.findall(rb'dimension ref="\w+:([A-Z]+)(\d+)"', sheet.read(4096))
            # The stated size counts cells that are only formatted, which calamine passes over.
            if _sheet_bytes(stated) > most_bytes():
                check_size(_sheet_bytes(FILLED_CELL.findall(archive.read(name))), path)
    return True


def _sheet_bytes(cells: list[tuple[bytes, bytes]]) -> int:
    """Return the size of a sheet that reaches to these cells, each a column's letters and a row."""
    letters = max((own for own, _ in cells), key=lambda own: (len(own), own), default=b"")
    width = sum((letter - 64) * 26**n for n, letter in enumerate(letters[::-1]))
    return BYTES_PER_CELL * width * max((int(row) for _, row in cells), default=0)


def _workbook(path: Path, wanted: str | None, hints: layout.Hints) -> Table:
    with path.open("rb") as file:  # by name, calamine would trust the suffix
        book = CalamineWorkbook.from_filelike(file)
    names = [name for name in book.sheet_names if name.casefold() == (wanted or "").casefold()]
    if names:
        sheet = book.get_sheet_by_name(names[0])
    elif wanted is not None and not hints.is_later:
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
    return layout.assembled(header, columns, lines, str(path), hints)
