"""Time and memory of reading a table for training, as a ratio to pandas reading the same file.

Each measurement runs in a fresh process on one thread, after the imports. Ours includes all that
precedes training: finding the header, the schema, the splits, the encoding and the fingerprint.
Memory is the rise of the peak resident size, which needs Linux.
"""

from __future__ import annotations

import json
import re
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from common import arguments, print_row, record, recorded

from minimax_torch._app.config.schema import Data
from minimax_torch._app.data import splits

SHAPES = {"long": (1_000_000, 10), "wide": (2_000, 1_000)}
WORKBOOK_SHARE = 0.1  # of the rows: writing a workbook takes minutes otherwise
FORMATS = {
    "csv": (lambda table, path: table.to_csv(path, index=False), pd.read_csv),
    "csv.gz": (lambda table, path: table.to_csv(path, index=False), pd.read_csv),
    "parquet": (pd.DataFrame.to_parquet, pd.read_parquet),
    "jsonl": (
        lambda table, path: table.to_json(path, orient="records", lines=True),
        lambda path: pd.read_json(path, lines=True, engine="pyarrow"),
    ),
    "xlsx": (
        lambda table, path: table.to_excel(path, index=False),
        lambda path: pd.read_excel(path, engine="calamine"),
    ),
}


def generated(rows: int, columns: int) -> pd.DataFrame:
    """Return a table of decimals, whole numbers and categories, with a label."""
    random = np.random.default_rng(0)
    words = np.array(["north", "east", "south", "west", "center"])
    kinds = [
        *[lambda: random.normal(50, 20, rows).round(4)] * 3,
        lambda: random.integers(0, 10_000, rows),
        lambda: random.choice(words, rows),
    ]
    table = {f"x{number}": kinds[number % len(kinds)]() for number in range(columns)}
    return pd.DataFrame(table | {"label": random.choice(["no", "yes"], rows)})


def kibibytes(field: str) -> int:
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def measure(reader: str, kind: str, small: str, path: str) -> None:
    """Print the cost of one reading. A small file first loads the code that is imported late."""
    pa.set_cpu_count(1)
    warnings.simplefilter("ignore")
    read = FORMATS[kind][1] if reader == "pandas" else lambda name: splits.load(Data(name=name))
    read(small)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, start = kibibytes("VmRSS"), time.process_time()
    read(path)
    seconds = time.process_time() - start
    print(json.dumps({"seconds": seconds, "mib": (kibibytes("VmHWM") - before) / 1024}))


def compare(shape: str, kind: str, share: float, repeats: int) -> dict:
    rows, columns = SHAPES[shape]
    rows = max(50, round(rows * share * (WORKBOOK_SHARE if kind == "xlsx" else 1)))
    row = {"shape": shape, "format": kind, "rows": rows, "columns": columns}
    with tempfile.TemporaryDirectory() as folder:
        paths = [f"{folder}/{name}.{kind}" for name in ("small", "table")]
        FORMATS[kind][0](generated(50, 5), paths[0])
        FORMATS[kind][0](generated(rows, columns), paths[1])
        for reader in ("pandas", "ours"):
            command = [sys.executable, __file__, "--measure", reader, kind, *paths]
            runs = [json.loads(subprocess.check_output(command)) for _ in range(repeats)]
            row |= {f"{reader}_{key}": statistics.median(r[key] for r in runs) for key in runs[0]}
    return row


def summarize() -> None:
    print_row("Format", "Rows", "Columns", "Seconds", "Times pandas'", "MiB", "Times pandas'")
    print_row(*["---"] * 7)
    for row in recorded("reading", ("shape", "format")):
        cells = [row["format"], f"{row['rows']:,}", f"{row['columns']:,}"]
        for key, digits in (("seconds", 2), ("mib", 0)):
            ours = row[f"ours_{key}"]
            cells += [f"{ours:.{digits}f}", f"{ours / row[f'pandas_{key}']:.1f}"]
        print_row(*cells)


if __name__ == "__main__":
    options = arguments(
        __doc__,
        shapes={"nargs": "+", "choices": list(SHAPES), "default": list(SHAPES)},
        formats={"nargs": "+", "choices": list(FORMATS), "default": list(FORMATS)},
        repeats={"type": int, "default": 1},
        share={"type": float, "default": 1.0, "help": "of the rows; below 1, nothing is recorded"},
        summarize={"action": "store_true", "help": "print the recorded rows as a table"},
        measure={"nargs": 4, "help": "used by the script itself"},
    )
    if options.measure:
        measure(*options.measure)
    elif options.summarize:
        summarize()
    else:
        for shape in options.shapes:
            for kind in options.formats:
                row = compare(shape, kind, options.share, options.repeats)
                record("reading", row) if options.share == 1 else print(row)
