"""What every benchmark script does around its measurements."""

from __future__ import annotations

import argparse
import json
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import torch

RESULTS = Path(__file__).parent / "results"


def arguments(description: str | None, **options: dict[str, Any]) -> argparse.Namespace:
    """Parse the options, and put torch on one thread so that timings compare like with like."""
    parser = argparse.ArgumentParser(description=description)
    for name, settings in options.items():
        parser.add_argument(f"--{name}", **settings)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    return parser.parse_args()


def record(name: str, row: dict[str, Any]) -> None:
    """Print a row and keep it in results/NAME.jsonl, so that a stopped run loses nothing."""
    line = json.dumps({k: float(f"{v:.5g}") if isinstance(v, float) else v for k, v in row.items()})
    print(line, flush=True)
    RESULTS.mkdir(exist_ok=True)
    with (RESULTS / f"{name}.jsonl").open("a") as file:
        file.write(line + "\n")


def recorded(name: str, keys: Sequence[str]) -> list[dict[str, Any]]:
    """Return the newest row for each value of the keys."""
    rows = map(json.loads, (RESULTS / f"{name}.jsonl").read_text().splitlines())
    return list({json.dumps([row[key] for key in keys]): row for row in rows}.values())


def spread(values: Iterable[float], digits: int = 1) -> str:
    """Write the mean and, if there are several values, their range."""
    values = list(values)
    mean = f"{statistics.mean(values):.{digits}f}"
    return f"{mean} ({min(values):.{digits}f} to {max(values):.{digits}f})" if values[1:] else mean


def by_seed(rows: list[dict[str, Any]], key: str, digits: int = 1) -> str:
    """Write the figure of each row that has it, in the order of their seeds."""
    ordered = sorted(rows, key=lambda row: row["seed"])
    return ", ".join(f"{row[key]:.{digits}f}" for row in ordered if key in row)


def timed_in_turns(
    steps: dict[str, Callable[[], object]], turns: int, calls: int
) -> dict[str, list[float]]:
    """Return the processor seconds of each step's turns, which have this many calls each."""
    seconds: dict[str, list[float]] = {name: [] for name in steps}
    for _ in range(turns):
        for name, step in steps.items():
            start = time.process_time()
            for _ in range(calls):
                step()
            seconds[name].append(time.process_time() - start)
    return seconds


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |")


def grouped(rows: Iterable[dict[str, Any]], *keys: str) -> dict[tuple[Any, ...], list[dict]]:
    groups: dict[tuple[Any, ...], list[dict]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def percent(flags: torch.Tensor) -> float:
    return 100 * flags.float().mean().item()
